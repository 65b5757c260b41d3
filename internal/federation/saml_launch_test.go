package federation_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

func (r *rig) services() (ids []string) {
	for _, party := range got(r.SAML.Services(r.t.Context(), r.session)) {
		ids = append(ids, party.ID)
	}
	return ids
}

func TestALoginBeginsHereOnlyWhereAnOfficerAllowsIt(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	sp := r.register(samltest.SP{Host: "aws.example.org"}, change{})
	launch := func() string { return got(r.SAML.Launch(ctx, r.session, sp.EntityID())).Handle }
	_, err := r.SAML.Launch(ctx, r.session, sp.EntityID())
	if wantCode(t, err, "idp_initiated_off"); len(r.services()) > 0 {
		t.Error("it is listed")
	}

	got(r.SetPolicy(ctx, sp.EntityID(), change{IDPInitiated: new(true)}))
	_, err = r.SAML.Launch(ctx, nil, sp.EntityID())
	wantCode(t, err, "authentication_failed")
	handle := launch()
	_, err = r.SAML.Refuse(ctx, handle, saml.RequestDenied)
	wantCode(t, err, "launch_failed")
	doc := got(r.respond(handle, choice{}))
	if doc.Status() != "Success" || strings.Contains(string(doc), "InResponseTo") || doc.Attr("/Response", "Destination") != sp.ACS() {
		t.Errorf("%s", doc)
	}
	_, err = r.respond(handle, choice{})
	wantCode(t, err, "no_such_request")

	// What an officer takes away holds for a login that is under way.
	for code, stricter := range map[string]change{
		"idp_initiated_off": {IDPInitiated: new(false)}, "step_up_required": {MinAAL: new(2)}, "not_allowed": {Allow: &[]string{"memberOf=payroll"}},
	} {
		got(r.SetPolicy(ctx, sp.EntityID(), change{IDPInitiated: new(true), MinAAL: new(1), Allow: &[]string{"anyone"}}))
		handle := launch()
		got(r.SetPolicy(ctx, sp.EntityID(), stricter))
		_, err = r.respond(handle, choice{})
		wantCode(t, err, code)
	}
}

func TestOnlyServicesThatThePersonMayUseAreListed(t *testing.T) {
	r, on := newRig(t), new(true)
	soon := `validUntil="` + r.Now().Add(time.Minute).Format(time.RFC3339) + `"`
	open := r.register(samltest.SP{Host: "open.example.org"}, change{IDPInitiated: on, Allow: &[]string{"uid=ada"}})
	r.register(samltest.SP{Host: "payroll.example.org"}, change{IDPInitiated: on, Allow: &[]string{"memberOf=payroll"}})
	r.register(samltest.SP{Host: "off.example.org"}, change{})
	r.register(samltest.SP{Host: "expired.example.org", RoleAttributes: soon}, change{IDPInitiated: on})
	wantCode(t, r.Remove(t.Context(), r.register(samltest.SP{Host: "gone.example.org"}, change{IDPInitiated: on}).EntityID()), "")
	if r.Advance(2 * time.Minute); !slices.Equal(r.services(), []string{open.EntityID()}) {
		t.Error(r.services())
	}
	r.addApp("app", clientChange{})
	_, err := r.SetPolicy(t.Context(), "app", change{IDPInitiated: on})
	wantCode(t, err, "invalid_request")

	var many []string
	for i := range 200 {
		many = append(many, samltest.SP{Host: fmt.Sprint(i, ".example.org")}.Metadata())
	}
	if result := got(r.SAML.Import(t.Context(), strings.NewReader(samltest.Aggregate("", many...)), nil, change{IDPInitiated: on})); len(result.Skipped) != 3 {
		t.Errorf("%+v", result.Skipped)
	}
}

func TestARestoreTurnsOffWhatWasTurnedOff(t *testing.T) {
	r := newRig(t)
	sp := r.register(samltest.SP{Host: "aws.example.org"}, change{IDPInitiated: new(true), IgnoreExpiry: new(true)})
	narrow := func(value string) federation.Policy {
		got(r.NarrowPolicy(t.Context(), audit.Event{Subject: sp.EntityID(), Details: map[string]string{
			"encryption": "auto", "allow": "anyone", "idp_initiated": value, "ignore_expiry": value,
		}}))
		return got(r.Party(t.Context(), sp.EntityID())).Policy
	}
	for _, step := range []struct {
		value string
		want  bool
	}{{"true", true}, {"false", false}, {"true", false}} {
		if p := narrow(step.value); p.IDPInitiated != step.want || p.IgnoreExpiry != step.want {
			t.Errorf("after %s: %+v", step.value, p)
		}
	}
}
