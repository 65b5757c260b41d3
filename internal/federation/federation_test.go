package federation_test

import (
	"crypto/elliptic"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

const (
	aal1, aal2, aal3 = "http://idmanagement.gov/ns/assurance/aal/1", "http://idmanagement.gov/ns/assurance/aal/2", "http://idmanagement.gov/ns/assurance/aal/3"
	mfa              = "https://refeds.org/profile/mfa"
	byPassword       = "urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport"
	mailOID, nameOID = "urn:oid:0.9.2342.19200300.100.1.3", "urn:oid:2.16.840.1.113730.3.1.241"
)

var (
	rsaKey = sync.OnceValue(func() *samltest.Key { return samltest.RSAKey(2048) })
	ecKey  = sync.OnceValue(func() *samltest.Key { return samltest.ECKey(elliptic.P256()) })
)

type (
	change = federation.PolicyChange
	choice = federation.Choice
)

// got ends the test, by panicking, at an error that no test expects.
func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantCode(t testing.TB, err error, code string) {
	t.Helper()
	if refusal.Code(err) != code || code == "" && err != nil {
		t.Errorf("got %q (%v), want %q", refusal.Code(err), err, code)
	}
}

// A rig is an appliance with one person, Ada, logged in by password.
type rig struct {
	*logintest.Rig
	*protocols.Set
	t       testing.TB
	idp     samltest.IdP
	ada     *logintest.Person
	session login.SessionToken
}

func newRig(t testing.TB) *rig { return rigOn(t, appliancetest.New(t)) }

func rigOn(t testing.TB, a *appliancetest.Appliance) *rig {
	r := &rig{Rig: logintest.On(t, a), t: t}
	r.Set = protocols.New(r.Core, r.Accounts, r.Login, approval.New(r.Core), federation.Names{Scope: "example.org"})
	r.idp = got(samltest.ReadIdP(got(r.SAML.Metadata(t.Context()))))
	r.ada = r.Enrol(t, "ada")
	r.session = r.ada.LogIn(t, 1)
	return r
}

func releasing(names ...string) change { return change{Release: &names} }

func (r *rig) register(sp samltest.SP, c change) samltest.SP {
	r.t.Helper()
	if result := got(r.SAML.Import(r.t.Context(), strings.NewReader(sp.Metadata()), nil, c)); len(result.Imported) != 1 {
		r.t.Fatalf("%+v", result)
	}
	return sp
}

func (r *rig) parties() (ids []string) {
	wantCode(r.t, r.EachParty(r.t.Context(), func(party *federation.RelyingParty) error { ids = append(ids, party.ID); return nil }), "")
	return ids
}

// dated moves a message to the appliance's clock.
func (r *rig) dated(m samltest.Message) samltest.Message {
	m.XML = regexp.MustCompile(`IssueInstant="[^"]*"`).ReplaceAllString(m.XML, `IssueInstant="`+r.Now().Format(time.RFC3339)+`"`)
	return m
}

func (r *rig) try(sp samltest.SP, attributes, content string) (federation.Accepted, error) {
	return r.SAML.Accept(r.t.Context(), saml.POST, r.dated(sp.Request(r.idp, attributes, content)).Form("state"))
}

func (r *rig) ask(sp samltest.SP, attributes, content string) string {
	return got(r.try(sp, attributes, content)).Handle
}

func (r *rig) respond(handle string, c choice) (samltest.Document, error) {
	delivery, err := r.SAML.Respond(r.t.Context(), r.session, handle, c)
	return delivery.Response, err
}

// signOn answers a plain request, agreeing to these attributes.
func (r *rig) signOn(sp samltest.SP, release ...string) samltest.Document {
	return got(r.respond(r.ask(sp, "", ""), choice{Release: release}))
}

func TestNamesAreChecked(t *testing.T) {
	for names, valid := range map[federation.Names]bool{
		{}: true, {EntityID: "urn:mace:example.org", Scope: "example.org"}: true,
		{EntityID: "idp"}: false, {Scope: "@example.org"}: false,
		{About: federation.About{DisplayName: "Universität", LogoURL: "https://example.org/l.png", TechnicalContact: "idp@example.org"}}: true,
		{About: federation.About{ErrorURL: "javascript:x"}}: false, {About: federation.About{SupportContact: "Help <h@example.org>"}}: false,
		{About: federation.About{DisplayName: "a\x00"}}: false, {About: federation.About{LogoWidth: -1}}: false,
	} {
		if err := names.Check(); (err == nil) != valid {
			t.Errorf("%+v: %v", names, err)
		}
	}
}
