package federation

import (
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

const staffDN = "cn=staff,ou=groups,dc=example,dc=org"

func TestAGroupIsMatchedAsADirectoryWould(t *testing.T) {
	for _, c := range []struct {
		written, stored string
		want            bool
	}{
		{staffDN, "CN=Staff, OU = Groups,DC=example,DC=org", true},
		{staffDN, `cn=st\61ff,ou=groups,dc=example,dc=org`, true},
		{`cn=Pay\, and  rations,dc=org`, `cn=pay\2C and rations,dc=org`, true},
		{"cn=a+ou=b,dc=org", "ou=b+cn=a,dc=org", true},
		{"cn=Ärzte,dc=org", `cn=\C3\A4rzte,dc=org`, true},
		{"staff", staffDN, true},
		{"Staff", "staff", true},
		{"Pay, and rations", `cn=Pay\, and rations,dc=org`, true},
		{staffDN, "cn=staff,ou=guests,dc=example,dc=org", false},
		{staffDN, "staff", false},
		{staffDN, "cn=x," + staffDN, false},
		{staffDN, staffDN + ",dc=uk", false},
		{staffDN, `cn=staff\,ou=groups,dc=example,dc=org`, false},
		{"cn=staff", staffDN, false},
		{"staff", "cn=guests,ou=staff,dc=org", false},
		{"staff", "cn=staff-old,dc=org", false},
		{"staff", "/guests/staff", false},
		{"staff", "cn=guests+ou=staff,dc=org", false},
		{"staff", "ou=staff+cn=guests,dc=org", false},
		{"kings", "cn=\u212aings,dc=org", false},
		{"cn=kings,dc=org", "cn=\u212aings,dc=org", false},
	} {
		if got := covers("memberOf", c.written, c.stored); got != c.want {
			t.Errorf("%q covers %q: %t", c.written, c.stored, got)
		}
	}
}

func TestGroupsAreFilteredAndShortened(t *testing.T) {
	const guests, nested = "cn=staff,ou=guests,dc=example,dc=org", "cn=admins,ou=mine,ou=groups,dc=example,dc=org"
	groups := []string{staffDN, guests, nested, `CN=App\, One,OU=Groups,DC=example,DC=org`, "app-two"}
	for _, c := range []struct {
		Disclosure
		want []string
	}{
		{Disclosure{}, groups},
		{Disclosure{ShortGroups: true}, []string{"staff", "admins", "App, One", "app-two"}},
		{Disclosure{GroupFilter: []string{staffDN}}, groups[:1]},
		{Disclosure{GroupFilter: []string{"staff"}}, groups[:2]},
		{Disclosure{GroupFilter: []string{"app*"}}, groups[3:]},
		{Disclosure{GroupFilter: []string{"*,ou=groups, dc=example,dc=org"}, ShortGroups: true}, []string{"staff", "App, One"}},
	} {
		if got := c.groupsToSend(groups); !slices.Equal(got, c.want) {
			t.Errorf("%+v sends %q", c.Disclosure, got)
		}
	}
}

// FuzzGroup holds that two DNs are one group only if go-ldap's parser finds so too.
func FuzzGroup(f *testing.F) {
	f.Add(staffDN, "CN=Staff, OU = Groups,DC=example,DC=org")
	f.Add(`cn=a\,b+ou=c\ ,dc=d`, `ou=c+cn=a\2cb,dc=d`)
	f.Add(`cn=#61,dc=d`, `cn=\`)
	f.Fuzz(func(t *testing.T, a, b string) {
		for _, b := range []string{b, strings.ToUpper(a), strings.ReplaceAll(a, ",", " , ")} {
			if g := readGroup(a); g.dn != "" && g.covers(readGroup(b)) && ldapentry.FoldDN(a) != ldapentry.FoldDN(b) {
				t.Errorf("%q covers %q", a, b)
			}
		}
	})
}
