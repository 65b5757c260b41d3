package federation_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/custodian"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/samltest"
)

func TestCustodiansApproveExactlyWhatIsRegistered(t *testing.T) {
	r := newRig(t)
	key, _, err := custodian.Generate("custodian", nil)
	wantCode(t, err, "")
	roster := custodian.Roster{Threshold: 1, Recovery: r.Recovery.Public(), Commitments: [][]byte{{1}},
		Custodians: []custodian.Custodian{{Name: "custodian", SigningKey: key.Public(), ShareKey: key.Public()}}}
	wantCode(t, r.Store.Update(t.Context(), roster.Write), "")
	proposals := approval.New(r.Core)
	approve := func(p approval.Proposal) {
		got(proposals.Approve(t.Context(), p.ID, got(key.Sign(approval.Namespace, []byte(p.Statement)))))
	}
	proposed := func(err error, showing ...string) approval.Proposal {
		t.Helper()
		e, _ := errors.AsType[*refusal.Error](err)
		if e == nil || e.Code != "approval_required" {
			t.Fatalf("got %v, want a proposal", err)
		}
		p := got(proposals.Get(t.Context(), e.Subject))
		for _, part := range showing {
			if !strings.Contains(p.Statement, part) {
				t.Errorf("%q is not in:\n%s", part, p.Statement)
			}
		}
		return p
	}
	load := func(metadata string, c change) error {
		_, err := r.SAML.Import(t.Context(), strings.NewReader(metadata), nil, c)
		return err
	}
	approve(got(proposals.ProposeRule(t.Context(), approval.Rule{Topic: approval.RelyingParties, Required: true})))

	sp := samltest.SP{Host: "sp.example.org"}
	approve(proposed(load(sp.Metadata(), releasing("mail")), "Add "+sp.EntityID(), "release mail", sp.ACS()))
	proposed(load(sp.Metadata(), releasing("mail", "cn")))
	proposed(load(strings.Replace(sp.Metadata(), "/acs", "/other", 1), releasing("mail")))
	if all := r.parties(); len(all) != 0 {
		t.Fatalf("registered without approval: %+v", all)
	}
	r.register(sp, releasing("mail"))
	r.register(sp, change{})

	_, err = r.SetPolicy(t.Context(), sp.EntityID(), change{Sector: new("library")})
	approve(proposed(err, "Change "+sp.EntityID(), "sector library"))
	if party := got(r.SetPolicy(t.Context(), sp.EntityID(), change{Sector: new("library")})); party.Policy.Sector != "library" {
		t.Errorf("%+v", party)
	}
	approve(proposed(failure(r.SetPolicy(t.Context(), sp.EntityID(), allowing("memberOf="+payroll))), `allow "memberOf=`+payroll+`"`))
	r.set(sp.EntityID(), allowing("memberOf="+payroll))
	proposed(failure(r.SetPolicy(t.Context(), sp.EntityID(), allowing("anyone"))), "allow anyone")
	shaped := shaping(shape{Fixed: &[]string{"role=admin"}, Subject: new("uid"), WaiveConsent: new(true)}, "mail=email")
	proposed(failure(r.SetPolicy(t.Context(), sp.EntityID(), shaped)), "release mail=email", `fixed "role=admin"`, "subject uid", "waive_consent true")
	wantCode(t, r.Remove(t.Context(), sp.EntityID()), "")
	proposed(load(sp.Metadata(), releasing("mail")))

	client := clientChange{RedirectURIs: &[]string{callback}}
	_, _, err = r.OIDC.AddClient(t.Context(), "app", client)
	approve(proposed(err, "Add app"))
	a, overlapping := r.addApp("app", client), clientChange{NewSecret: true, KeepOldSecret: 3600}
	approve(proposed(failure(a.change(clientChange{NewSecret: true})), "old_secret_kept_seconds 0"))
	approve(proposed(failure(a.change(overlapping)), "old_secret_kept_seconds 3600"))
	got(a.change(overlapping))

	entities := make([]string, 150)
	for i := range entities {
		entities[i] = samltest.SP{Host: fmt.Sprintf("sp%d.example.org", i)}.Metadata()
	}
	proposed(load(samltest.Aggregate("", entities...), change{}), "add 150", "no room to show")
}
