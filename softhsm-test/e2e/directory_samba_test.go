package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/ldapdir"
	"github.com/keyward/keyward/internal/testkit/ldaptest"
)

// readActiveDirectory is the test of ldapdir on Samba.
func readActiveDirectory(t *testing.T, s *ldaptest.Server) {
	s.Set(t, ldaptest.Base, "lockoutThreshold", "3")
	s.AddPerson(t, "plain")
	s.Shut(t, s.AddPerson(t, "disabled"), true)
	s.AddPerson(t, "expired", "accountExpires: 133485408000000000")
	s.Set(t, s.AddPerson(t, "temporary"), "pwdLastSet", "0")
	s.AddPerson(t, "kiosk", "userWorkstations: pc1")
	s.Add(t, "cn=pc1,"+ldaptest.People, "objectClass: computer", "sAMAccountName: pc1$")
	s.Add(t, "cn=contact,"+ldaptest.People, "objectClass: contact", "sn: Contact")
	guessed := s.AddPerson(t, "guessed")
	for range 3 {
		if s.Bind(guessed, "wrong") == nil {
			t.Fatal("a wrong password binds")
		}
	}

	// From the domain's root, the results end in referrals.
	d, err := ldapdir.Load(s.Config(t, fmt.Sprintf("servers = [%q]", s.StartTLSURL), "people.bases = []", "connect_timeout = '1m'",
		"people.filter = '(&(objectClass=person)(!(sn=Crowd)))'"))
	must(t, err)
	reading, err := d.Read(t.Context())
	must(t, err)
	people := map[string]importer.Person{}
	for _, p := range reading.People {
		people[p.Username] = p
	}
	for _, name := range []string{"pc1$", "DC1$", "krbtgt", ""} {
		if _, found := people[name]; found {
			t.Errorf("%q is a person", name)
		}
	}
	primary := []string{"CN=Domain Users,CN=Users,DC=example,DC=test", "CN=Users,CN=Builtin,DC=example,DC=test"}
	if p := people["plain"]; !slices.Equal(p.Attributes["memberOf"], primary) || p.EntryCreated.IsZero() || len(reading.Problems) != 1 {
		t.Errorf("got %+v, and the problems %q", p, reading.Problems)
	}
	// The server finds an entry by the usual spelling of its GUID.
	if got := s.Get(t, "<GUID="+people["plain"].Entry+">", "sAMAccountName"); !slices.Equal(got, []string{"plain"}) {
		t.Errorf("the identifier is that of %q", got)
	}

	for name, shut := range map[string]accounts.Shut{
		"plain": "", "temporary": "", "disabled": accounts.ShutDisabled, "expired": accounts.ShutExpired,
		"guessed": accounts.ShutLockedOut, "kiosk": accounts.ShutUnusable,
	} {
		if people[name].Shut != shut {
			t.Errorf("%s is %q, want %q", name, people[name].Shut, shut)
		}
		for _, password := range []string{"", "wrong", ldaptest.Password} {
			var got ldapdir.Check
			eventually(t, func() (err error) {
				got, err = d.CheckPassword(t.Context(), people[name].Entry, hsm.Secret(password))
				return err
			})
			right := shut == "" && password == ldaptest.Password
			known := time.Since(got.Changed) < time.Hour
			if got.Right != right || got.MustChange != (right && name == "temporary") || known != (right && name == "plain") {
				t.Errorf("%s with %q: got %+v", name, password, got)
			}
		}
	}
}
