package ldapdir

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/testkit/ldaptest"
)

// load gives a busy machine all the time it needs.
func load(t *testing.T, s *ldaptest.Server, lines ...string) *Directory {
	t.Helper()
	d, err := Load(s.Config(t, append(lines, `connect_timeout = "1m"`)...))
	must(t, err)
	d.limits.check, d.limits.attempt = time.Minute, time.Minute
	return d
}

func read(t *testing.T, d *Directory) (map[string]importer.Person, Reading) {
	t.Helper()
	reading, err := d.Read(t.Context())
	must(t, err)
	people := map[string]importer.Person{}
	for _, p := range reading.People {
		people[p.Username] = p
	}
	return people, reading
}

func wantNoReading(t *testing.T, d *Directory, words string) {
	t.Helper()
	reading, err := d.Read(t.Context())
	if wantError(t, err, words); len(reading.People) > 0 {
		t.Errorf("%d people came with the error", len(reading.People))
	}
}

// wantCheck leaves out Changed.
func wantCheck(t *testing.T, d *Directory, p importer.Person, password string, want Check) {
	t.Helper()
	got, err := d.CheckPassword(t.Context(), p.Entry, hsm.Secret(password))
	if got.Changed = (time.Time{}); err != nil || got != want {
		t.Errorf("%s with %q: got %+v, %v; want %+v", p.Username, password, got, err, want)
	}
}

func ago(d time.Duration) string { return time.Now().Add(-d).UTC().Format("20060102150405Z") }

func TestPeopleAndGroups(t *testing.T) {
	for name, overlays := range map[string][]string{"plain": nil, "memberof": {"memberof"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := ldaptest.Slapd(t, ldaptest.SlapdOptions{Overlays: overlays})
			ann := s.AddPerson(t, "ann", "title: b", "title: a", "title: bell\a", "uid: alias", "roomNumber: 7",
				"objectClass: posixAccount", "uidNumber: 1", "gidNumber: 100", "homeDirectory: /")
			inner := s.AddGroup(t, "inner", strings.ToUpper(ann))
			outer := s.AddGroup(t, "outer", inner)
			s.Join(t, inner, outer)
			s.AddGroup(t, "unwanted", ann)
			primary := s.Add(t, "cn=primary,"+ldaptest.Groups, "objectClass: posixGroup", "gidNumber: 100")
			posix := s.Add(t, "cn=posix,"+ldaptest.Groups, "objectClass: posixGroup", "gidNumber: 101", "memberUid: ann")
			s.AddPerson(t, "bob")
			s.AddPerson(t, "pc1$")

			d := load(t, s, fmt.Sprintf("servers = [%q]", s.StartTLSURL), `people.attributes = ["uid", "title", "roomNumber=room"]`,
				fmt.Sprintf("people.bases = [%q, %q]", ldaptest.People, ldaptest.Base), `groups.filter = "(&(cn=*)(!(cn=unwanted)))"`)
			people, reading := read(t, d)
			want := importer.Person{
				Username: "ann", Entry: s.Get(t, ann, "entryUUID")[0], EntryCreated: people["ann"].EntryCreated,
				Attributes: accounts.Attributes{
					"uid": {"alias", "ann"}, "title": {"a", "b"}, "room": {"7"}, "memberOf": {inner, outer, posix, primary},
				},
			}
			if len(reading.People) != 2 || !reflect.DeepEqual(people["ann"], want) || want.EntryCreated.IsZero() || len(people["bob"].Attributes) > 0 {
				t.Errorf("got %+v", reading.People)
			}
			if len(reading.Problems) != 1 || reading.Problems[0].DN != ann || !strings.Contains(reading.Problems[0].Reason, "title") {
				t.Errorf("got the problems %q", reading.Problems)
			}
			if people, _ = read(t, load(t, s, "groups.follow = false")); people["ann"].Attributes["memberOf"] != nil {
				t.Error("groups are followed unasked")
			}
		})
	}
}

func TestMarksAndPasswordsOnSlapd(t *testing.T) {
	t.Parallel()
	s := ldaptest.Slapd(t, ldaptest.SlapdOptions{Overlays: []string{"otp"}})
	ann := s.AddPerson(t, "ann")
	s.Shut(t, s.AddPerson(t, "locked"), true)
	s.AddPerson(t, "lockedout", "pwdAccountLockedTime: "+ago(time.Minute))
	s.AddPerson(t, "lapsed", "pwdAccountLockedTime: "+ago(time.Hour))
	s.AddPerson(t, "ended", "pwdEndTime: "+ago(time.Hour))
	s.AddPerson(t, "ending", "pwdEndTime: "+ago(-time.Hour))
	s.AddPerson(t, "shadow", "objectClass: shadowAccount", "shadowExpire: 1")
	s.AddPerson(t, "large", "title: "+strings.Repeat("x", accounts.MaxAttributes))
	s.AddPerson(t, "odd", "pwdEndTime: 2020010100.5Z")
	s.AddPerson(t, "reset", "pwdReset: TRUE")
	s.AddPerson(t, "outside", "description: outside")
	s.Add(t, "cn=nameless,"+ldaptest.People, "objectClass: inetOrgPerson", "sn: x", "uid: one", "uid: two")
	brief := s.Add(t, "cn=brief,"+ldaptest.Base, "objectClass: organizationalRole", "objectClass: pwdPolicy", "pwdAttribute: userPassword", "pwdMaxAge: 60")
	s.AddPerson(t, "aged", "pwdPolicySubentry: "+brief, "pwdChangedTime: "+ago(time.Hour))
	// The seed and the code of RFC 4226, appendix D.
	parameters := s.Add(t, "cn=hotp,"+ldaptest.Base, "objectClass: organizationalRole", "objectClass: oathHOTPParams",
		"oathOTPLength: 6", "oathHOTPLookAhead: 3", "oathHMACAlgorithm: 1.2.840.113549.2.7")
	s.AddPerson(t, "coded", "objectClass: oathHOTPUser", "objectClass: oathHOTPToken", "oathHOTPToken: "+s.DN("coded"),
		"oathHOTPParams: "+parameters, "oathSecret: 12345678901234567890", "oathHOTPCounter: 0")

	d := load(t, s)
	people, reading := read(t, d)
	shut := map[string]accounts.Shut{
		"locked": accounts.ShutLocked, "lockedout": accounts.ShutLockedOut, "ended": accounts.ShutExpired, "shadow": accounts.ShutExpired,
		"large": accounts.ShutUnusable, "odd": accounts.ShutUnusable, "": accounts.ShutUnusable,
	}
	for name, p := range people {
		if p.Shut != shut[name] || !p.Until.IsZero() || p.Entry == "" || p.PasswordHash != "" || p.Attributes.Check() != nil {
			t.Errorf("got %+.99v", p)
		}
	}
	if !people["reset"].MustChangePassword || !people["coded"].MustAddFactor || people["ann"].Demands() != (accounts.Demands{}) {
		t.Error("what the directory demands was not carried")
	}
	if len(people) != 14 || len(reading.Problems) != 3 {
		t.Errorf("got %d people, and the problems %q", len(people), reading.Problems)
	}
	if lenient, _ := read(t, load(t, s, `people.ignore_marks = ["SHADOWEXPIRE"]`)); lenient["shadow"].Shut != "" {
		t.Error("a mark that is to be ignored shuts")
	}
	s.Set(t, ldaptest.Policy, "pwdLockoutDuration", "0")
	if strict, _ := read(t, d); strict["lapsed"].Shut != accounts.ShutLockedOut {
		t.Error("a lock-out without an end has ended")
	}
	s.Set(t, ldaptest.Policy, "pwdLockoutDuration", "600")

	right, mustChange := Check{Right: true}, Check{Right: true, MustChange: true}
	for name, want := range map[string]Check{
		"ann": right, "lapsed": right, "ending": right, "reset": mustChange, "aged": mustChange,
		"locked": {}, "lockedout": {}, "ended": {}, "shadow": {}, "odd": {}, "coded": {},
	} {
		wantCheck(t, d, people[name], "wrong", Check{})
		wantCheck(t, d, people[name], ldaptest.Password, want)
	}
	wantCheck(t, d, people["coded"], ldaptest.Password+"287082", Check{Right: true, OneTime: true})
	wantCheck(t, load(t, s, `people.filter = "(!(description=outside))"`), people["outside"], ldaptest.Password, Check{})
	wantCheck(t, load(t, s, fmt.Sprintf("people.bases = [%q]", ldaptest.Groups)), people["ann"], ldaptest.Password, Check{})
	for _, entry := range []string{"", "*", "*)(uid=ann", "00000000-0000-0000-0000-000000000001"} {
		wantCheck(t, d, importer.Person{Entry: entry}, ldaptest.Password, Check{})
	}
	for _, password := range []string{"", "\x00", ldaptest.Password + "\x00"} {
		wantCheck(t, d, people["ann"], password, Check{})
	}
	if failures := s.Get(t, ann, "pwdFailureTime"); len(failures) > 0 {
		t.Errorf("slapd saw binds at %q", failures)
	}
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			if got, err := d.CheckPassword(t.Context(), people["aged"].Entry, hsm.Secret(ldaptest.Password)); err != nil || got.Changed.IsZero() {
				t.Errorf("got %+v, %v", got, err)
			}
		})
	}
	all.Wait()
}

func TestWhatIsCutShortIsAnError(t *testing.T) {
	t.Parallel()
	const crowd = 1200
	s := ldaptest.Slapd(t, ldaptest.SlapdOptions{Crowd: crowd})
	before := s.Sent()
	people, _ := read(t, load(t, s))
	whole := s.Sent() - before
	if len(people) != crowd || !slices.Equal(people["crowd1199"].Attributes["memberOf"], []string{ldaptest.Crowd}) {
		t.Fatalf("got %d people", len(people))
	}

	limited := s.Add(t, "cn=limited,"+ldaptest.Base, "objectClass: person", "sn: x", "userPassword: "+ldaptest.BindPassword)
	otherCA, _ := ldaptest.Certify(t, t.TempDir())
	for line, words := range map[string]string{
		fmt.Sprintf("bind_dn = %q", limited):                                               "size=unlimited",
		`bind_dn = "cn=nobody,dc=example,dc=test"`:                                         "refuses bind_dn",
		fmt.Sprintf("people.bases = [%q, %q]", ldaptest.Groups, "ou=gone,dc=x"):            "people.bases",
		fmt.Sprintf("groups.bases = [%q]", "ou=gone,"+ldaptest.Base):                       "groups.bases",
		`people.filter = "(uid=nobody)"`:                                                   "finds nobody",
		`kind = "389-ds"`:                                                                  "without nsUniqueId",
		`people.username = "employeeNumber"`:                                               "without employeeNumber",
		fmt.Sprintf("ca_file = %q", otherCA):                                               "unknown authority",
		`ca_file = ""`:                                                                     "ca_file",
		fmt.Sprintf("servers = [%q]\nca_file = %q", s.StartTLSURL, otherCA):                "unknown authority",
		fmt.Sprintf("servers = [%q]", strings.Replace(s.URL, "127.0.0.1", "localhost", 1)): "certificate",
	} {
		wantNoReading(t, load(t, s, line), words)
	}
	for words, lower := range map[string]func(*limits){
		"narrow people.filter": func(l *limits) { l.people = 10 },
		"over 0 groups":        func(l *limits) { l.groups = 0 },
		"or 10 memberships":    func(l *limits) { l.memberships = 10 },
		"in a page":            func(l *limits) { l.answer = 20_000 },
		"in a pass":            func(l *limits) { l.total = 20_000 },
	} {
		d := load(t, s)
		lower(&d.limits)
		wantNoReading(t, d, words)
	}
	s.AddGroup(t, "above", ldaptest.Crowd)
	nested := load(t, s)
	nested.limits.memberships = crowd + 1
	wantNoReading(t, nested, "with nested groups")

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := load(t, s).Read(cancelled)
	wantError(t, err, "canceled")

	s.KillAfter(whole * 3 / 4)
	wantNoReading(t, load(t, s), "reading people")
	for _, password := range []string{ldaptest.Password, ""} {
		_, err = load(t, s).CheckPassword(t.Context(), people["crowd1"].Entry, hsm.Secret(password))
		wantError(t, err, s.URL)
	}
}

func TestAHiddenMarkIsNotAnOpenAccount(t *testing.T) {
	t.Parallel()
	s := ldaptest.Slapd(t, ldaptest.SlapdOptions{Crowd: 2, Access: []string{"access to attrs=pwdAccountLockedTime by * none"}})
	wantNoReading(t, load(t, s), "may not read pwdAccountLockedTime")
	read(t, load(t, s, `people.ignore_marks = ["pwdAccountLockedTime"]`))
}
