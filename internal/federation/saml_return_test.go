package federation_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/testkit/samltest"
)

func TestALeaverComesBackWithItsOwnPolicy(t *testing.T) {
	r, a, pay := newRig(t), entity("a"), entity("pay")
	first := r.signedEdition(5, a, pay)
	got(r.load(first, pinned(""), change{MinAAL: new(2), Allow: &[]string{"ou=pay"}}))
	got(r.load(first, pinned("fed"), change{}))
	before := got(r.Party(t.Context(), pay.EntityID())).Policy
	wantBack := func() {
		t.Helper()
		if after := got(r.Party(t.Context(), pay.EntityID())).Policy; !reflect.DeepEqual(after, before) {
			t.Errorf("it left with %+v, and came back with %+v", before, after)
		}
	}
	approve := r.underApproval()
	got(r.refresh(r.signedEdition(6, a)))
	r.wantParties("a")
	got(r.refresh(r.signedEdition(7, a, pay)))
	wantBack()
	if events := r.Events(t, "relying_party.create"); events[0].Cause != "" || events[len(events)-1].Cause != federation.CauseRefresh {
		t.Errorf("%+v", events)
	}

	// It misses a change to the source's policy, so an officer must look.
	without := r.signedEdition(8, a)
	got(r.refresh(without))
	for range 2 {
		approve(failure(r.load(without, pinned("fed"), change{MinAAL: new(3)})))
	}
	got(r.load(without, pinned("fed"), change{MinAAL: new(3)}))
	with := r.signedEdition(9, a, pay)
	if result := got(r.refresh(with)); result.Held == "" {
		t.Errorf("%+v", result)
	}
	r.wantParties("a")
	approve(failure(r.load(with, pinned("fed"), change{})), "Add "+pay.EntityID(), "ou=pay")
	got(r.load(with, pinned("fed"), change{}))
	wantBack()
}

func TestALeaverThatCannotComeBackIsAnnounced(t *testing.T) {
	r, a, b := newRig(t), entity("a"), entity("b")
	b.SigningKeys = []*samltest.Key{ecKey()}
	got(r.load(r.signedEdition(5, a, b), pinned("fed"), change{}))
	r.set(b.EntityID(), change{SignedRequests: new(true)})
	got(r.refresh(r.signedEdition(6, a)))
	if result := got(r.refresh(r.signedEdition(7, a, entity("b")))); !strings.Contains(result.Held, b.EntityID()) {
		t.Errorf("%+v", result)
	}
	// Nor does another source inherit what it was allowed.
	got(r.load(r.edition(5, nil, "", entity("c")), samlidp.Origin{Source: "other"}, change{}))
	got(r.load(r.signedEdition(5, entity("c")), pinned("other"), change{}))
	if result := got(r.SAML.Refresh(t.Context(), "other", strings.NewReader(r.signedEdition(6, b, entity("c"))), true)); result.Held == "" {
		t.Errorf("%+v", result)
	}
	r.wantParties("a c")
}

func TestOnlyASourcesOwnKeyMakesAnEdition(t *testing.T) {
	r, a, b := newRig(t), entity("a"), entity("b")
	got(r.load(r.signedEdition(5, a, b), pinned("fed"), change{}))
	mine := got(rsaKey().Sign(r.edition(9000, rsaKey(), "", a)))
	both := samlidp.Origin{Signers: [][]byte{ecKey().Certificate, rsaKey().Certificate}}
	for range 2 {
		if result := got(r.load(mine, both, change{})); result.Source == "fed" || !strings.Contains(fmt.Sprint(result.Warnings), "not an edition") {
			t.Errorf("%+v", result)
		}
	}
	r.wantParties("a b")
	got(r.refresh(r.signedEdition(6, a, b)))
	if result := got(r.load(r.signedEdition(7, a, b), both, change{})); result.Source != "fed" {
		t.Errorf("%+v", result)
	}
}
