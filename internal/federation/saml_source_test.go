package federation_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/custodian"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

const day = 24 * time.Hour

func entity(name string) samltest.SP { return samltest.SP{Host: name + ".example.org"} }

// edition is an aggregate that lasts some days. Its signature is still to be made.
func (r *rig) edition(days int, key *samltest.Key, extensions string, entities ...samltest.SP) string {
	parts := []string{extensions}
	if key != nil {
		parts = []string{key.Template("#all"), extensions}
	}
	for _, sp := range entities {
		parts = append(parts, sp.Metadata())
	}
	attributes := `ID="all" Name="urn:example:federation"`
	if days > 0 {
		attributes += ` validUntil="` + r.Now().Add(time.Duration(days)*day).Format(time.RFC3339) + `"`
	}
	return samltest.Aggregate(attributes, parts...)
}

func (r *rig) signedEdition(days int, entities ...samltest.SP) string {
	testenv.Tool(r.t, "xmlsec1")
	return got(ecKey().Sign(r.edition(days, ecKey(), "", entities...)))
}

func pinned(source string) samlidp.Origin {
	return samlidp.Origin{Signers: [][]byte{ecKey().Certificate}, Source: source}
}

func (r *rig) load(file string, from samlidp.Origin, c change) (samlidp.Import, error) {
	return r.SAML.ImportFrom(r.t.Context(), strings.NewReader(file), from, c)
}

func (r *rig) refresh(file string) (samlidp.Import, error) {
	return r.SAML.Refresh(r.t.Context(), "fed", strings.NewReader(file), true)
}

func (r *rig) wantParties(names string) {
	r.t.Helper()
	var want []string
	for name := range strings.FieldsSeq(names) {
		want = append(want, entity(name).EntityID())
	}
	if !slices.Equal(r.parties(), want) {
		r.t.Errorf("got %v, want %s", r.parties(), names)
	}
}

func TestAnOlderAggregateIsRefused(t *testing.T) {
	r, a := newRig(t), entity("a")
	older, newer := r.signedEdition(5, a, entity("b")), r.signedEdition(6, a)
	got(r.load(older, pinned(""), change{}))
	got(r.load(newer, pinned(""), change{}))
	got(r.load(newer, pinned(""), change{}))
	rollover := samlidp.Origin{Signers: [][]byte{rsaKey().Certificate, ecKey().Certificate}}
	for _, from := range []samlidp.Origin{pinned(""), pinned("fed"), rollover} {
		_, err := r.load(older, from, change{})
		wantCode(t, err, "metadata_rollback")
	}
	_, err := r.load(r.signedEdition(0, a), pinned(""), change{})
	wantCode(t, err, "metadata_rollback")
	r.wantParties("a")

	// The date of publication outranks validUntil, which a publisher may shorten.
	published := func(at string, days int) string {
		return got(ecKey().Sign(r.edition(days, ecKey(), `<md:Extensions><PublicationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" `+
			`publisher="p" creationInstant="`+at+`T00:00:00Z"/></md:Extensions>`, a)))
	}
	got(r.load(published("2020-01-02", 9), pinned("fed"), change{}))
	got(r.refresh(published("2020-01-03", 2)))
	for _, file := range []string{published("2020-01-02", 9), newer} {
		_, err = r.refresh(file)
		wantCode(t, err, "metadata_rollback")
	}
	wantCode(t, r.SAML.RemoveSource(t.Context(), "fed"), "")
	got(r.load(older, pinned(""), change{}))
}

func TestARefreshTouchesOnlyWhatItsSourceBrought(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	a, b, c, d, hand := entity("a"), entity("b"), entity("c"), entity("d"), r.register(entity("hand"), change{})
	hand.LogoutBinding = samltest.POST
	first := r.signedEdition(5, a, b, c, hand)
	_, err := r.refresh(first)
	wantCode(t, err, "no_such_source")
	if result := got(r.load(first, pinned("fed"), change{MinAAL: new(2)})); len(result.Skipped) != 1 {
		t.Errorf("%+v", result)
	}
	got(r.SetPolicy(ctx, a.EntityID(), change{MinAAL: new(3)}))
	if result := got(r.refresh(r.signedEdition(6, a, c, d, hand))); !slices.Equal(result.Removed, []string{b.EntityID()}) || len(result.Skipped) != 1 {
		t.Errorf("%+v", result)
	}
	level := func(sp samltest.SP) int { return int(got(r.Party(ctx, sp.EntityID())).Policy.MinAAL) }
	if level(a) != 3 || level(d) != 2 || level(hand) != 1 || !got(r.Outline(got(r.Party(ctx, hand.EntityID())))).ValidUntil.IsZero() {
		t.Errorf("the levels are %d, %d and %d, or the metadata that came by hand was replaced", level(a), level(d), level(hand))
	}

	// Leavers come back, and a does not shed its level by leaving. What an officer removed stays out.
	wantCode(t, r.Remove(ctx, c.EntityID()), "")
	got(r.refresh(r.signedEdition(7, c, d)))
	r.wantParties("d hand")
	last := r.signedEdition(8, a, b, c, d, hand)
	got(r.refresh(last))
	for _, from := range []samlidp.Origin{{Source: "fed", RemoveMany: true}, {Source: "fed", Adopt: true}, pinned("")} {
		got(r.load(last, from, change{}))
		r.wantParties("a b d hand")
	}
	if level(a) != 3 {
		t.Errorf("it came back with level %d", level(a))
	}

	// An officer can bring it back by name, and take one from the source.
	_, err = r.load(last, samlidp.Origin{Source: "fed", BringBack: []string{"urn:misspelt"}}, change{})
	wantCode(t, err, "invalid_request")
	result := got(r.load(last, samlidp.Origin{Source: "fed", BringBack: []string{c.EntityID()}}, change{}))
	if level(c) != 2 || !strings.Contains(fmt.Sprint(result.Warnings), c.EntityID()+" it had been removed") {
		t.Errorf("it lacks the source's policy, or a warning: %+v", result)
	}
	r.register(b, change{})
	got(r.refresh(r.signedEdition(9, a, c, d)))
	r.wantParties("a b c d")
}

func TestABadEditionRemovesNobody(t *testing.T) {
	r := newRig(t)
	var all []samltest.SP
	for i := range 30 {
		all = append(all, entity(fmt.Sprint("e", i)))
	}
	got(r.load(r.signedEdition(5, all...), pinned("fed"), change{}))
	few := r.signedEdition(6, all[:2]...)
	for name, file := range map[string]string{
		"nothing": "", "cut short": few[:len(few)-30], "empty": r.signedEdition(6), "unsigned": r.edition(6, nil, "", all[:29]...),
		"another's":         got(rsaKey().Sign(r.edition(6, rsaKey(), "", all[:29]...))),
		"another aggregate": got(ecKey().Sign(strings.Replace(r.edition(6, ecKey(), "", all[:29]...), ":federation", ":test", 1))),
	} {
		_, err := r.refresh(file)
		if wantCode(t, err, "invalid_metadata"); len(r.parties()) != 30 {
			t.Fatalf("%s: %d are left", name, len(r.parties()))
		}
	}
	many := samlidp.Origin{Source: "fed", RemoveMany: true}
	got(r.load(r.signedEdition(6), many, change{}))
	if result := got(r.refresh(few)); !strings.Contains(result.Held, "28 of its 30") || len(r.parties()) != 30 {
		t.Errorf("%+v", result)
	}
	r.wantAlerts("saml_metadata_not_refreshed")
	got(r.load(few, many, change{}))
	r.wantAlerts()
	if result := got(r.refresh(r.signedEdition(7, entity("other")))); result.Held == "" {
		t.Errorf("%+v", result)
	}
	// One that is there but unusable has not left.
	all[1].RoleAttributes = `validUntil="soon"`
	got(r.refresh(r.signedEdition(8, all[:2]...)))
	r.wantParties("e0 e1")
}

func TestASourceWithoutASignerIsBelievedLittle(t *testing.T) {
	r, a := newRig(t), entity("a")
	got(r.load(r.edition(2, nil, "", a), samlidp.Origin{Source: "fed"}, change{}))
	_, err := r.SAML.Refresh(t.Context(), "fed", strings.NewReader(r.edition(3, nil, "", a)), false)
	wantCode(t, err, "invalid_request")
	a.LogoutBinding = samltest.POST
	if result := got(r.refresh(r.edition(3, nil, "", a, entity("b")))); len(result.Imported) != 1 || result.Held == "" {
		t.Errorf("%+v", result)
	}
	r.wantParties("a")

	r.underApproval()
	if result := got(r.refresh(r.edition(4, nil, "", a))); len(result.Imported) != 1 || result.Held != "" {
		t.Errorf("new dates: %+v", result)
	}
	for _, days := range []int{0, 400} {
		if result := got(r.refresh(r.edition(days, nil, "", a))); len(result.Imported) != 0 || result.Held == "" {
			t.Errorf("a date that is %d days off: %+v", days, result)
		}
	}
	a.SigningKeys = []*samltest.Key{ecKey()}
	if result := got(r.refresh(r.edition(5, nil, "", a))); len(result.Imported) != 0 || result.Held == "" {
		t.Errorf("a new key: %+v", result)
	}
}

// underApproval returns a function that approves the proposal which a refusal names, if that shows all of these.
func (r *rig) underApproval() func(err error, showing ...string) {
	key, _, err := custodian.Generate("custodian", nil)
	wantCode(r.t, err, "")
	roster := custodian.Roster{Threshold: 1, Recovery: r.Recovery.Public(), Commitments: [][]byte{{1}},
		Custodians: []custodian.Custodian{{Name: "custodian", SigningKey: key.Public(), ShareKey: key.Public()}}}
	ctx, proposals := r.t.Context(), approval.New(r.Core)
	wantCode(r.t, errors.Join(r.Store.Update(ctx, roster.Write), proposals.RequireAgain(ctx, approval.RelyingParties)), "")
	return func(err error, showing ...string) {
		r.t.Helper()
		e, _ := errors.AsType[*refusal.Error](err)
		if e == nil || e.Code != "approval_required" {
			r.t.Fatalf("got %v, want a proposal", err)
		}
		p := got(proposals.Get(ctx, e.Subject))
		if slices.ContainsFunc(showing, func(part string) bool { return !strings.Contains(strings.Join(strings.Fields(p.Statement), " "), part) }) {
			r.t.Errorf("want %q in:\n%s", showing, p.Statement)
		}
		got(proposals.Approve(ctx, p.ID, got(key.Sign(approval.Namespace, []byte(p.Statement)))))
	}
}

func TestCustodiansApproveASourceAndNotItsEditions(t *testing.T) {
	r, a := newRig(t), entity("a")
	payroll, approve := r.register(entity("payroll"), change{}), r.underApproval()
	file, from := r.signedEdition(5, a), pinned("fed")
	load := func(c change) error {
		_, err := r.load(file, from, c)
		return err
	}
	approve(load(releasing("mail")), "without further approval", `"release":["mail"]`)
	_, err := r.refresh(file)
	wantCode(t, err, "no_such_source")
	approve(load(releasing("mail")), "Add "+a.EntityID())
	wantCode(t, load(releasing("mail")), "")
	file = r.signedEdition(6, a, entity("b"), payroll)
	got(r.refresh(file))
	r.wantParties("a b payroll")

	approve(load(releasing("mail", "cn")), `"cn"`)
	from.Signers = append(from.Signers, rsaKey().Certificate)
	approve(load(change{}), " or ")
	from = samlidp.Origin{Source: "fed", Adopt: true}
	approve(load(change{}), "will belong to the source: "+payroll.EntityID())
	_, err = r.SetPolicy(t.Context(), a.EntityID(), change{IDPInitiated: new(true)})
	approve(err, "idp_initiated true")
}

func TestARestoreRevivesNoEditionAndNoTerms(t *testing.T) {
	r, a := newRig(t), entity("a")
	file := r.signedEdition(5, a)
	got(r.load(file, pinned("fed"), change{}))
	var later audit.Event
	wantCode(t, r.Audit.Search(t.Context(), audit.Query{Kinds: []string{samlidp.EventSourceUpdate}}, func(line []byte) error { return json.Unmarshal(line, &later) }), "")
	if got(r.SAML.NarrowSource(t.Context(), later)) {
		t.Error("its own event changed it")
	}
	later.Details["valid_until"] = r.Now().Add(6 * day).Format(time.RFC3339)
	got(r.SAML.NarrowSource(t.Context(), later))
	_, err := r.refresh(file)
	wantCode(t, err, "metadata_rollback")
	later.Details["terms"] = "another signer"
	got(r.SAML.NarrowSource(t.Context(), later))
	_, err = r.refresh(r.signedEdition(7, a))
	wantCode(t, err, "no_such_source")
}

func (r *rig) wantAlerts(kinds ...string) {
	r.t.Helper()
	wantCode(r.t, r.SAML.Watch(r.t.Context()), "")
	var open []string
	for _, alert := range got(alerts.List(r.t.Context(), r.Core)) {
		open = append(open, alert.Kind)
	}
	if slices.Sort(open); !slices.Equal(open, kinds) {
		r.t.Errorf("got the alerts %v, want %v", open, kinds)
	}
}

func TestMetadataThatWillExpireIsAnnouncedInTime(t *testing.T) {
	r, sp := newRig(t), entity("a")
	sp.RoleAttributes = `validUntil="` + r.Now().Add(20*day).Format(time.RFC3339) + `"`
	if result := got(r.load(sp.Metadata(), samlidp.Origin{}, change{})); len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0].Reason, "expires") {
		t.Errorf("%+v", result)
	}
	r.wantAlerts()
	r.Advance(7 * day)
	r.wantAlerts("saml_metadata_expiring")
	r.Advance(14 * day)
	_, err := r.try(sp, "", "")
	if wantCode(t, err, "invalid_saml_message"); len(got(r.load(sp.Metadata(), samlidp.Origin{}, change{})).Skipped) != 1 {
		t.Error("expired metadata was imported")
	}
	r.register(r.register(sp, change{IgnoreExpiry: new(true)}), change{})
	r.wantAlerts()
	if r.session = r.ada.LogIn(t, 1); r.signOn(sp).Status() != "Success" {
		t.Error("it is not served")
	}

	// Dates that a refresher keeps near are no news until it stops.
	if result := got(r.load(r.edition(4, nil, "", entity("b"), entity("c")), samlidp.Origin{Source: "fed"}, change{})); len(result.Warnings) != 1 {
		t.Errorf("%+v", result)
	}
	r.wantAlerts()
	r.Advance(30 * time.Hour)
	r.wantAlerts("saml_metadata_not_refreshed")
	r.Advance(day)
	r.wantAlerts("saml_metadata_expiring", "saml_metadata_not_refreshed")
	got(r.refresh(r.edition(4, nil, "", entity("b"), entity("c"))))
	r.wantAlerts()
}
