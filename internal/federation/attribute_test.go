package federation_test

import (
	"fmt"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/testkit/samltest"
)

func TestGroupsAndTheUsernameLeaveUnderAnyNameThatIsReleased(t *testing.T) {
	const groupsOID, uidOID = "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "urn:oid:0.9.2342.19200300.100.1.1"
	r := newRig(t)
	r.describe(accounts.Attributes{"memberOf": {"cn=b", "cn=c"}, "isMemberOf": {"cn=a", "cn=b"}})
	all, groups := []string{"memberOf", "uid"}, []string{"cn=a", "cn=b", "cn=c"}
	sp := r.register(samltest.SP{Host: "a.example.org"}, releasing("isMemberOf", "uid"))
	r.wantReleased(r.signOn(sp, all...), values{groupsOID: groups, uidOID: {"ada"}})
	both := r.register(samltest.SP{Host: "b.example.org"}, releasing("memberOf", "isMemberOf"))
	r.wantReleased(r.signOn(both, all...), values{"memberOf": groups, groupsOID: groups})
	none := r.register(samltest.SP{Host: "c.example.org", Optional: []string{groupsOID, "memberOf", uidOID}}, releasing("mail"))
	r.wantReleased(r.signOn(none, all...), values{})

	a := r.addApp("app", clientChange{Policy: releasing(all...)})
	c := payloadOf(a.tokens(fields{"scope": "openid profile groups"}, all...))
	if fmt.Sprint(c["groups"]) != fmt.Sprint(groups) || c["preferred_username"] != "ada" {
		t.Errorf("%v", c)
	}
	r.describe(accounts.Attributes{"UID": {"al"}})
	r.wantReleased(r.signOn(sp, "uid"), values{uidOID: {"al"}})
}

func TestASharedAddressNamesOnlyItsFirstHolder(t *testing.T) {
	r := newRig(t)
	r.Invite(t, "bob")
	c := releasing("mail")
	c.NameID = new("email")
	sp := r.register(samltest.SP{Host: "sp.example.org"}, c)
	if doc := r.signOn(sp, "mail"); doc.Text("//NameID") != "ada@example.org" {
		t.Errorf("%s", doc)
	}
	r.describe(accounts.Attributes{"mail": {"bob@example.org"}})
	if doc := r.signOn(sp, "mail"); doc.Text("//NameID") == "bob@example.org" {
		t.Errorf("%s", doc)
	}
}
