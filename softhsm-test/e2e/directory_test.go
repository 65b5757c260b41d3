package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/ldaptest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

// directoryCrowd is more than Active Directory sends of a group at once, and more than three pages.
const directoryCrowd = 1600

func TestFollowingSlapd(t *testing.T) {
	t.Parallel()
	followDirectory(t, ldaptest.Slapd(t, ldaptest.SlapdOptions{Crowd: directoryCrowd}))
}

// Samba takes seconds to provision, so everything that needs it is here.
func TestFollowingSamba(t *testing.T) {
	t.Parallel()
	s := ldaptest.Samba(t, directoryCrowd)
	followDirectory(t, s)
	t.Run("its marks and its answers to a bind", func(t *testing.T) { readActiveDirectory(t, s) })
}

// A followingSite is an appliance, the directory that it follows and a service provider.
type followingSite struct {
	*appliance
	ldap *ldaptest.Server
	sp   provider
	// config leaves out the crowd, but for one.
	config []string
}

func (f *followingSite) pass(t *testing.T, flags ...string) string {
	t.Helper()
	return f.run(t, append([]string{"directory", "run", f.ldap.Config(t, f.config...), "--once"}, flags...)...).ok(t)
}

// follow runs the process until the test ends or stop is called.
func (f *followingSite) follow(t *testing.T, interval string) (stop func()) {
	t.Helper()
	var log bytes.Buffer
	cmd := command(context.Background(), "keyward", "directory", "run", f.ldap.Config(t, append(f.config, "interval = '"+interval+"'")...))
	cmd.Env, cmd.Stderr = append(cmd.Env, "KEYWARD_CONFIG="+f.path("keyward.toml")), &log
	must(t, cmd.Start())
	stop = sync.OnceFunc(func() {
		err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait())
		if text := log.String(); err != nil || t.Failed() || strings.Contains(text, ldaptest.Password) || strings.Contains(text, ldaptest.BindPassword) {
			t.Errorf("keyward directory ended with %v, and logged:\n%s", err, text)
		}
	})
	t.Cleanup(stop)
	return stop
}

// try waits for a verdict, which a busy machine or a process that is starting may not give at once.
func (f *followingSite) try(t *testing.T, claim client.Claim) (session client.Session, err error) {
	t.Helper()
	eventually(t, func() error {
		session, err = f.signer.Authenticate(t.Context(), "", claim)
		if problem, ok := errors.AsType[*rpc.Problem](err); ok && problem.Status == http.StatusServiceUnavailable {
			return err
		}
		return nil
	})
	return session, err
}

func (f *followingSite) session(t *testing.T, username, password string) string {
	t.Helper()
	session, err := f.try(t, client.Claim{Username: username, Password: password})
	must(t, err)
	return session.Token
}

func (f *followingSite) denies(t *testing.T, username, password string) {
	t.Helper()
	_, err := f.try(t, client.Claim{Username: username, Password: password})
	// A claim with an empty password is no claim at all.
	if problem, ok := errors.AsType[*rpc.Problem](err); !ok || problem.Code != "authentication_failed" && password != "" {
		t.Fatalf("%s with %q: got %v, want a refusal", username, password, err)
	}
}

// asserts checks that a signed assertion has exactly these values, and returns its NameID.
func (f *followingSite) asserts(t *testing.T, session string, values ...string) string {
	t.Helper()
	assertion := f.sp.signOn(t, session, "uid", "sn", "memberOf")
	got := slices.DeleteFunc(assertion.Texts("//AttributeValue"), func(value string) bool {
		return strings.Contains(value, "CN=Users,") || strings.Contains(value, "CN=Builtin,")
	})
	fold := func(values []string) []string {
		return slices.Sorted(strings.SplitSeq(strings.ToLower(strings.Join(values, "\n")), "\n"))
	}
	if !slices.Equal(fold(got), fold(values)) {
		t.Errorf("the assertion has %q, want %q", got, values)
	}
	return assertion.nameID
}

func (f *followingSite) assertsNothing(t *testing.T, session string) {
	t.Helper()
	_, err := f.sp.trySignOn(t, session)
	refused(t, err, http.StatusUnauthorized, "authentication_failed")
}

func (f *followingSite) subscriber(t *testing.T, username string) admin.Subscriber {
	t.Helper()
	return decode[admin.Subscriber](t, f.run(t, "subscriber", "show", username, "--json").ok(t))
}

func followDirectory(t *testing.T, s *ldaptest.Server) {
	// The server lists this one last, beyond the first range of the group.
	lastDN := s.Get(t, ldaptest.Crowd, "member")[directoryCrowd-1]
	last, _, _ := strings.Cut(lastDN[strings.Index(lastDN, "=")+1:], ",")
	s.SetPassword(t, lastDN, ldaptest.Password)
	ann, bob := s.AddPerson(t, "ann"), s.AddPerson(t, "bob")
	finance := s.AddGroup(t, "finance", ann, bob)
	staff := s.AddGroup(t, "staff", finance)

	f := &followingSite{appliance: create(t), ldap: s}
	f.config = []string{fmt.Sprintf("people.filter = '(&(sn=*)(|(!(sn=Crowd))(mail=%s@example.test)))'", last), "connect_timeout = '1m'"}
	f.set(t, "directory", "enabled = true", "passwords = 'always'", "suspend_count = 100")
	f.serve(t)
	f.sp = f.register(t, samltest.SP{Host: "wiki.example.org"}, "release=uid,sn,memberOf")
	contains(t, f.pass(t, "--dry-run"), "ann", "joins", "nothing changed")
	f.run(t, "subscriber", "show", "ann").fails(t)
	contains(t, f.pass(t), "Read 3 people")
	stop := f.follow(t, "1h")

	var session, nameID string
	var annsApp *app
	step := func(name string, test func(t *testing.T)) {
		if !t.Run(name, test) {
			t.FailNow()
		}
	}
	step("a joiner has their nested groups", func(t *testing.T) {
		f.denies(t, "ann", "not her password")
		f.denies(t, "ann", "")
		session = f.session(t, "ann", ldaptest.Password)
		nameID = f.asserts(t, session, "ann", "Example", finance, staff)
		annsApp = f.bindApp(t, session, f.signer.BeginHOTP, client.OTPOptions{})
		contains(t, f.pass(t), "Subscribers changed: 0")
	})
	step("a member beyond the 1,500th has the group", func(t *testing.T) {
		f.asserts(t, f.session(t, last, ldaptest.Password), last, "Crowd", ldaptest.Crowd)

		// A direct member's own memberOf would hide a lost range. Samba orders members by their random GUIDs.
		dan, far := s.AddPerson(t, "dan"), ""
		for i := 0; far == ""; i++ {
			group := s.AddGroup(t, fmt.Sprint("far", i), s.DN("crowd0"))
			s.Join(t, ldaptest.Crowd, group)
			if slices.IndexFunc(s.Get(t, ldaptest.Crowd, "member"), func(dn string) bool { return strings.EqualFold(dn, group) }) >= 1500 {
				far = group
			}
		}
		s.Set(t, far, "member", dan)
		f.pass(t)
		f.asserts(t, f.session(t, "dan", ldaptest.Password), "dan", "Example", far, ldaptest.Crowd)
	})
	annLogsIn := func(t *testing.T, username string) string {
		t.Helper()
		got, err := f.try(t, client.Claim{Username: username, Password: ldaptest.Password, OTP: annsApp.code(t)})
		if must(t, err); got.AAL != 2 {
			t.Errorf("the login reached %s", got.AAL)
		}
		return got.Token
	}
	var sales string
	step("a mover loses the old groups", func(t *testing.T) {
		session = annLogsIn(t, "ann")
		s.Set(t, finance, "member", bob)
		sales = s.AddGroup(t, "sales", ann)
		s.Set(t, ann, "sn", "Müller")
		f.pass(t)
		f.asserts(t, session, "ann", "Müller", sales)
	})
	step("a rename and a move keep the app and the NameID", func(t *testing.T) {
		ann = s.Rename(t, ann, "anne", s.Add(t, "ou=abroad,"+ldaptest.People, "objectClass: organizationalUnit"))
		s.Set(t, sales, "member", ann) // slapd's refint overlay would do it a moment later
		f.pass(t)
		f.denies(t, "ann", ldaptest.Password)
		session = annLogsIn(t, "anne")
		if got := f.asserts(t, session, "anne", "Müller", sales); got != nameID {
			t.Errorf("the NameID was %s, and is %s", nameID, got)
		}
	})
	step("a leaver's session ends, and a rehire is the same person", func(t *testing.T) {
		s.Shut(t, ann, true)
		f.pass(t)
		f.assertsNothing(t, session)
		f.denies(t, "anne", ldaptest.Password)
		s.Shut(t, ann, false)
		f.pass(t)
		f.assertsNothing(t, session)
		session = annLogsIn(t, "anne")
		if got := f.asserts(t, session, "anne", "Müller", sales); got != nameID {
			t.Errorf("the NameID was %s, and is %s", nameID, got)
		}
	})
	step("a reused name inherits nothing", func(t *testing.T) {
		bobs := f.session(t, "bob", ldaptest.Password)
		s.Delete(t, bob)
		s.AddPerson(t, "bob")
		contains(t, f.pass(t), "nobody inherits")
		f.assertsNothing(t, bobs)
		f.denies(t, "bob", ldaptest.Password)
	})
	step("a server killed half-way suspends nobody", func(t *testing.T) {
		before := s.Sent()
		f.pass(t)
		// A pass with the crowd goes on for pages after one without it has ended.
		s.KillAfter(s.Sent() - before + 200_000)
		f.run(t, "directory", "run", s.Config(t, "connect_timeout = '1m'"), "--once").fails(t, "reading people")
		contains(t, f.run(t, "directory", "status").stdout, "the latest pass failed")
		f.asserts(t, session, "anne", "Müller", sales)
		f.run(t, "subscriber", "show", cmp.Or(map[string]string{"crowd0": "crowd1"}[last], "crowd0")).fails(t)
	})
	step("a directory that is down gives 503 and counts against nobody", func(t *testing.T) {
		for _, claim := range []client.Claim{
			{Username: last, Password: ldaptest.Password}, {Username: last, Password: "not the password"}, {Username: "nobody", Password: "any at all"},
		} {
			_, err := f.signer.Authenticate(t.Context(), "", claim)
			refused(t, err, http.StatusServiceUnavailable, "directory_unavailable")
		}
		if failures := f.subscriber(t, last).Failures; len(failures) > 0 {
			t.Errorf("the failures are %v", failures)
		}
		s.Start(t)
		f.session(t, last, ldaptest.Password)
	})
	const changed = "Another harbour 62 lantern"
	step("always follows a change of password", func(t *testing.T) {
		s.SetPassword(t, lastDN, changed)
		f.denies(t, last, ldaptest.Password)
		f.session(t, last, changed)
	})
	step("once keeps its own hash, and the running process follows by itself", func(t *testing.T) {
		stop()
		f.stop(t)
		f.set(t, "directory", "passwords = 'once'")
		f.serve(t)
		cleo := s.AddPerson(t, "cleo")
		stop := f.follow(t, "1s")
		eventually(t, func() error {
			if out := f.run(t, "subscriber", "show", "cleo"); out.code != 0 {
				return errors.New(out.stderr)
			}
			return nil
		})
		f.denies(t, "cleo", "")
		f.denies(t, "cleo", changed)
		f.session(t, "cleo", ldaptest.Password)
		stop()
		s.SetPassword(t, cleo, changed)
		session := f.session(t, "cleo", ldaptest.Password)
		f.asserts(t, session, "cleo", "Example")

		s.Delete(t, cleo)
		f.pass(t)
		f.assertsNothing(t, session)
		f.denies(t, "cleo", ldaptest.Password)
	})
}
