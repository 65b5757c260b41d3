package federation

import (
	"reflect"
	"testing"

	"github.com/keyward/keyward/authenticators"
)

func TestALaterPolicyOnlyNarrows(t *testing.T) {
	lax, strict := DefaultPolicy(), DefaultPolicy()
	lax.Release, lax.NameID = []string{Mail, "displayName"}, "email"
	strict.MinAAL, strict.Release, strict.NameID = authenticators.AAL3, []string{"displayName"}, "persistent"
	strict.Encryption, strict.SignedRequests, strict.HolderOfKey = EncryptionRequired, true, true
	if got, err := lax.stricter(strict.details()).apply(lax); err != nil || !reflect.DeepEqual(got, strict) {
		t.Errorf("narrowing gave %+v: %v", got, err)
	}
	if change := strict.stricter(lax.details()); change != (PolicyChange{}) {
		t.Errorf("a laxer policy changed %+v", change)
	}
}

func TestARestoreGivesBackNoAccessAndNoDisclosure(t *testing.T) {
	list := func(entries ...string) *[]string { return &entries }
	allow := func(rules ...string) PolicyChange { return PolicyChange{Allow: &rules} }
	release := func(entries ...string) PolicyChange { return PolicyChange{Release: &entries} }
	shaped := func(d DisclosureChange) PolicyChange {
		return PolicyChange{Release: list("mail", "memberOf"), DisclosureChange: d}
	}
	filter := func(patterns ...string) PolicyChange { return shaped(DisclosureChange{GroupFilter: &patterns}) }
	const staff, quoted = "memberOf=" + staffDN, `title=a" "ou=b`
	for name, c := range map[string]struct{ backup, later, want PolicyChange }{
		"a first rule":       {allow(), allow(staff, quoted), allow(staff, quoted)},
		"a rule less":        {allow(staff, "ou=a"), allow("ou=A"), allow("ou=a")},
		"a rule more":        {allow(staff), allow(staff, "ou=a"), allow(staff)},
		"opened":             {allow(staff), allow(anyone), allow(staff)},
		"a DN for a name":    {allow("memberOf=staff"), allow(staff), allow(staff)},
		"a name for a DN":    {allow(staff), allow("memberOf=staff"), allow(staff)},
		"another rule":       {allow(staff), allow("ou=a"), allow(nobody)},
		"closed":             {allow(), allow(nobody), allow(nobody)},
		"a rename less":      {release("mail=a", "mail=b", "cn=c"), release("mail=a"), release("mail=a")},
		"another rename":     {release("mail=a"), release("mail=b"), release("mail")},
		"a rename more":      {release("mail"), release("mail", "mail=b"), release("mail")},
		"a first filter":     {filter(), filter("a*"), filter("a*")},
		"a shorter filter":   {filter("a", "b"), filter("b", "c"), filter("b")},
		"no filter":          {filter("a"), filter(), filter("a")},
		"another filter":     {filter("a"), filter("b"), PolicyChange{Release: list("mail"), DisclosureChange: DisclosureChange{GroupFilter: list("a")}}},
		"a fixed value less": {shaped(DisclosureChange{Fixed: list("r=a,b", "r=c")}), shaped(DisclosureChange{Fixed: list("r=c", "r=d")}), shaped(DisclosureChange{Fixed: list("r=c")})},
		"everything else":    {shaped(DisclosureChange{Require: list("mail"), ShortGroups: new(true), Subject: new("uid"), WaiveConsent: new(true)}), filter(), filter()},
		"nothing else":       {filter(), shaped(DisclosureChange{Require: list("mail"), ShortGroups: new(true), Subject: new("uid"), WaiveConsent: new(true)}), filter()},
		"an address's source": {
			PolicyChange{NameID: new(EmailNameID), DisclosureChange: DisclosureChange{Subject: new("upn")}},
			PolicyChange{NameID: new(EmailNameID), Release: list("mail")}, PolicyChange{},
		},
	} {
		policy := func(c PolicyChange) Policy {
			p, err := c.apply(DefaultPolicy())
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			return p
		}
		backup, later := policy(c.backup), policy(c.later)
		details := later.details()
		later.describe(details)
		got, err := backup.stricter(details).apply(backup)
		if err != nil || !reflect.DeepEqual(got, policy(c.want)) || got.stricter(details) != (PolicyChange{}) {
			t.Errorf("%s: %+v: %v", name, got, err)
		}
	}
}
