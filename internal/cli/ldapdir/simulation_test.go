package ldapdir

import (
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/testkit/ldaptest"
)

const annID = "d4cbb528-93fc-1041-85a7-3d8c7171ac30"

// A simulation stands for FreeIPA, which Debian does not have, and for faults that no real server shows on demand.
type simulation struct {
	// entries answer every search whose base is the key. Each is a DN, then "name: value" lines.
	entries map[string][][]string
	// silent reads and never answers. unpaged ignores the paging control.
	silent, unpaged bool
	// code, message and controls answer a person's bind, unless it hangs up.
	code     int
	message  string
	controls []*ber.Packet
	hangsUp  bool

	connections, binds atomic.Int32
}

func ann(lines ...string) map[string][][]string {
	return map[string][][]string{"ou=people": {append([]string{"uid=ann,ou=people", "uid: ann", "entryUUID: " + annID}, lines...)}}
}

// simulate returns a directory of some simulations, in their order.
func simulate(t *testing.T, k kind, servers ...*simulation) *Directory {
	d, err := loadWith(t, fmt.Sprintf("kind = %q\n", k)+
		`people = {bases = ["ou=people"], identifier = "entryUUID", username = "uid", ignore_marks = ["nsAccountLock"]}`+
		"\ngroups.bases = ['ou=groups']\nconnect_timeout = '1m'", "secret")
	must(t, err)
	d.servers, d.limits.check, d.limits.attempt = nil, time.Minute, time.Minute
	_, settings := ldaptest.Certify(t, t.TempDir())
	for _, s := range servers {
		listener, err := tls.Listen("tcp", "127.0.0.1:0", settings)
		must(t, err)
		t.Cleanup(func() { listener.Close() })
		parsed, err := parseServer("ldaps://"+listener.Addr().String(), settings.RootCAs)
		must(t, err)
		d.servers = append(d.servers, parsed)
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				s.connections.Add(1)
				go s.serve(conn)
			}
		}()
	}
	return d
}

func holding(p *ber.Packet, children ...*ber.Packet) *ber.Packet {
	for _, child := range children {
		p.AppendChild(child)
	}
	return p
}

func text(s string) *ber.Packet {
	return ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, s, "")
}

func (s *simulation) serve(conn net.Conn) {
	defer conn.Close()
	for {
		request, err := ber.ReadPacket(conn)
		if err != nil {
			return
		} else if s.silent {
			continue
		}
		send := func(tag ber.Tag, controls []*ber.Packet, parts ...*ber.Packet) {
			_, _ = conn.Write(holding(ber.NewSequence(""), request.Children[0], // the next read fails too
				holding(ber.Encode(ber.ClassApplication, ber.TypeConstructed, tag, nil, ""), parts...),
				holding(ber.Encode(ber.ClassContext, ber.TypeConstructed, 0, nil, ""), controls...)).Bytes())
		}
		result := func(tag ber.Tag, code int, message string, controls ...*ber.Packet) {
			send(tag, controls, ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagEnumerated, code, ""), text(""), text(message))
		}
		switch op := request.Children[1]; {
		case op.Tag == ldap.ApplicationCompareRequest:
			result(op.Tag+1, ldap.LDAPResultNoSuchAttribute, "")
		case op.Tag == ldap.ApplicationBindRequest && op.Children[1].Value == "cn=reader":
			result(op.Tag+1, 0, "")
		case op.Tag == ldap.ApplicationBindRequest:
			if s.binds.Add(1); s.hangsUp {
				return
			}
			result(op.Tag+1, s.code, s.message, s.controls...)
		default:
			for _, lines := range s.entries[op.Children[0].Data.String()] {
				attributes := ber.NewSequence("")
				for _, line := range lines[1:] {
					name, value, _ := strings.Cut(line, ": ")
					attributes.AppendChild(holding(ber.NewSequence(""), text(name), holding(ber.NewSequence(""), text(value))))
				}
				send(ldap.ApplicationSearchResultEntry, nil, text(lines[0]), attributes)
			}
			if s.unpaged {
				result(ldap.ApplicationSearchResultDone, 0, "")
			} else {
				result(ldap.ApplicationSearchResultDone, 0, "", ldap.NewControlPaging(0).Encode())
			}
		}
	}
}

func TestAServerThatDoesNotPageIsPassedOverAndLeft(t *testing.T) {
	wantNoReading(t, simulate(t, openLDAP, &simulation{entries: ann(), unpaged: true}), "does not page")
	first := &simulation{entries: ann("title: stale"), unpaged: true}
	d := simulate(t, openLDAP, first, &simulation{entries: ann()})
	for range 2 {
		if people, reading := read(t, d); reading.Server != d.servers[1].url || len(people["ann"].Attributes) > 0 || first.connections.Load() != 1 {
			t.Errorf("got %+v, after %d connections to the first", reading, first.connections.Load())
		}
	}
}

func TestAGroupWhoseRestIsMissingIsAnError(t *testing.T) {
	for _, rest := range [][][]string{nil, {{"cn=g"}}, {{"cn=g", "member;range=0-0: uid=a"}}, {{"cn=g", "member;range=2-*: uid=a"}}} {
		entries := ann()
		entries["ou=groups"], entries["cn=g"] = [][]string{{"cn=g", "member;range=0-0: uid=a"}}, rest
		wantNoReading(t, simulate(t, openLDAP, &simulation{entries: entries}), "do not fit together")
	}
}

func TestEntriesThatCannotBeToldApart(t *testing.T) {
	entries := ann()
	entries["ou=people"] = append(entries["ou=people"], []string{"uid=twin", "uid: twin", "entryUUID: " + annID}, []string{"uid=\x1b", "uid: none"})
	d := simulate(t, openLDAP, &simulation{entries: entries})
	people, reading := read(t, d)
	if len(people) != 1 || people["ann"].Shut != accounts.ShutUnusable || len(reading.Problems) != 2 || strings.Contains(fmt.Sprint(reading), "\x1b") {
		t.Errorf("got %+v", reading)
	}
	wantCheck(t, d, people["ann"], "any", Check{})
}

func TestASilentServerIsLeft(t *testing.T) {
	d := simulate(t, openLDAP, &simulation{silent: true}, &simulation{entries: ann()})
	d.limits.check = 10 * time.Millisecond
	_, err := d.CheckPassword(t.Context(), annID, hsm.Secret("any"))
	wantError(t, err, d.servers[0].url)
	d.limits.check = time.Minute
	wantCheck(t, d, importer.Person{Entry: annID}, "any", Check{Right: true})

	// Within one call, too. The last server has all the time that is left.
	d.checker.Store(0)
	d.limits.attempt = 10 * time.Millisecond
	wantCheck(t, d, importer.Person{Entry: annID}, "any", Check{Right: true})

	d = simulate(t, openLDAP, &simulation{silent: true})
	d.connectTimeout = 10 * time.Millisecond
	wantNoReading(t, d, d.servers[0].url)
}

func TestABindWithoutAVerdictIsAnErrorAndIsNotRepeated(t *testing.T) {
	const password = "hunter2"
	for _, first := range []*simulation{
		{hangsUp: true}, {code: ldap.LDAPResultBusy, message: password}, {code: ldap.LDAPResultUnwillingToPerform}, {code: ldap.LDAPResultReferral},
	} {
		second := &simulation{entries: ann()}
		first.entries = ann()
		d := simulate(t, openLDAP, first, second)
		got, err := d.CheckPassword(t.Context(), annID, hsm.Secret(password))
		if err == nil || strings.Contains(err.Error(), password) || got.Right || first.binds.Load() != 1 || second.binds.Load() != 0 {
			t.Errorf("got %+v, %v after %d and %d binds", got, err, first.binds.Load(), second.binds.Load())
		}
		wantCheck(t, d, importer.Person{Entry: annID}, password, Check{Right: true})
	}
}

func TestFreeIPA(t *testing.T) {
	check := func(s *simulation, usual string, want Check) {
		t.Helper()
		s.entries["cn=ipaConfig,cn=etc,dc=x"] = [][]string{{"cn=ipaConfig", "ipaUserAuthType: " + usual}}
		wantCheck(t, simulate(t, freeIPA, s), importer.Person{Entry: annID}, "any", want)
	}
	check(&simulation{entries: ann()}, "", Check{Right: true})
	check(&simulation{entries: ann()}, "otp", Check{Right: true, OneTime: true})
	check(&simulation{entries: ann("ipaUserAuthType: password")}, "otp", Check{Right: true})
	check(&simulation{entries: ann("ipaUserAuthType: pkinit")}, "", Check{})
	check(&simulation{entries: ann("krbPasswordExpiration: 20200101000000Z")}, "", Check{Right: true, MustChange: true})
	_, err := simulate(t, freeIPA, &simulation{entries: ann()}).CheckPassword(t.Context(), annID, hsm.Secret("any"))
	wantError(t, err, "cn=ipaConfig")

	// Its ipa_graceperiod plug-in answers so before the password has been compared.
	expired := []*ber.Packet{holding(ber.NewSequence(""), text(ldap.ControlTypeBeheraPasswordPolicy), text("\x30\x03\x81\x01\x00"))}
	check(&simulation{entries: ann(), code: ldap.LDAPResultInvalidCredentials, controls: expired}, "", Check{})
	for class, want := range map[string]Check{"ipaObject": {}, "top": {Right: true, MustChange: true}} {
		s := &simulation{entries: ann("objectClass: person", "objectClass: "+class), code: ldap.LDAPResultInvalidCredentials, controls: expired}
		wantCheck(t, simulate(t, ds389, s), importer.Person{Entry: annID}, "any", want)
	}
}

func TestActiveDirectorysAnswersAndHiddenMarks(t *testing.T) {
	marks := []string{"userAccountControl: 512", "accountExpires: 0", "pwdLastSet: 1"}
	for data, right := range map[string]bool{"532": true, "773": true, "52e": false, "530": false, "533": false, "701": false, "775": false} {
		s := &simulation{entries: ann(marks...), code: ldap.LDAPResultInvalidCredentials, message: "AcceptSecurityContext error, data " + data + ", v1db1"}
		wantCheck(t, simulate(t, activeDirectory, s), importer.Person{Entry: annID}, "any", Check{Right: right, MustChange: right})
	}
	entries := ann(marks[1:]...)
	wantNoReading(t, simulate(t, activeDirectory, &simulation{entries: entries}), "without userAccountControl")
	entries = ann(marks[1:]...)
	entries["ou=people"] = append(entries["ou=people"], append([]string{"cn=bob", "uid: bob", "entryUUID: e" + annID[1:]}, marks...))
	d := simulate(t, activeDirectory, &simulation{entries: entries})
	if people, _ := read(t, d); people["ann"].Shut != accounts.ShutUnusable || people["bob"].Shut != "" {
		t.Errorf("got %+v", people)
	}
	wantCheck(t, d, importer.Person{Entry: annID}, "any", Check{})
}
