package federation_test

import (
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

const wantsEmail = `<samlp:NameIDPolicy Format="` + string(saml.Email) + `"/>`

func TestAnAddressThatIsNotReleasedHasAStandIn(t *testing.T) {
	r := newRig(t)
	a, b := samltest.SP{Host: "a.example.org", NameIDFormat: string(saml.Email)}, samltest.SP{Host: "b.example.org", NameIDFormat: string(saml.Email)}
	if result := got(r.SAML.Import(t.Context(), strings.NewReader(a.Metadata()), nil, change{})); !strings.Contains(result.Warnings[0].Reason, "made-up") {
		t.Errorf("%+v", result)
	}
	r.register(b, change{})
	name := func(sp samltest.SP, release ...string) string {
		return got(r.respond(r.ask(sp, "", wantsEmail), choice{Release: release})).Text("//NameID")
	}
	if first := name(a, "mail"); !strings.HasSuffix(first, "@example.org.invalid") || first != name(a) || first == name(b) {
		t.Errorf("%q, %q and %q", first, name(a), name(b))
	}
	// Someone who declines does not become another person.
	if r.register(a, releasing("mail")); name(a, "mail") != "ada@example.org" || name(a) != "" {
		t.Errorf("%q and %q", name(a, "mail"), name(a))
	}
}

func TestAPreviewShowsWhatARequestForAnAddressGets(t *testing.T) {
	r := newRig(t)
	for format, policy := range map[saml.NameIDFormat]change{saml.Email: {}, saml.Persistent: releasing("mail")} {
		sp := r.register(samltest.SP{Host: "sp.example.org", NameIDFormat: string(format)}, change{Release: &[]string{}})
		r.set(sp.EntityID(), policy)
		sent := got(r.respond(r.ask(sp, "", wantsEmail), choice{Release: []string{"mail"}})).Text("//NameID")
		p := got(r.Preview(t.Context(), sp.EntityID(), "ada"))
		notes := strings.Join(p.Notes, "\n")
		if p.Format != string(format) || (p.Subject == sent) != (format == saml.Email) ||
			!strings.Contains(p.Subject+notes, sent) || !strings.Contains(notes, "another NameID format") {
			t.Errorf("a login sends %q: %+v", sent, p)
		}
	}
}

func TestALogoutAtTheSignOnAddressIsToldWhereToGo(t *testing.T) {
	r := newRig(t)
	sp := r.register(samltest.SP{Host: "sp.example.org"}, change{})
	m := r.dated(sp.Message("LogoutRequest", r.idp.SignOnURL, "", "<saml:NameID>x</saml:NameID>"))
	if _, err := r.SAML.Accept(t.Context(), saml.Redirect, m.SignedQuery("", rsaKey())); err == nil || !strings.Contains(err.Error(), "/saml/slo") {
		t.Errorf("got %v", err)
	}
}

func TestAHintIsConfirmedOnlyAsFarAsPolicyAndThePersonAllow(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		hint, policy string
		agreed       []string
		want         string
	}{
		{"ada", "uid", []string{"uid"}, "Success"},
		{"Ada", "uid", nil, "Success"},
		{"ada@example.org", "mail", []string{"mail"}, "Success"},
		{"ada", "uid", []string{}, "AuthnFailed"},
		{"bob", "uid", []string{"uid"}, "AuthnFailed"},
		{"ada", "mail", []string{"uid", "mail"}, "AuthnFailed"},
		{"ada@example.org", "uid", []string{"uid", "mail"}, "AuthnFailed"},
	} {
		sp := r.register(samltest.SP{Host: "sp.example.org", Optional: []string{"sn"}}, releasing(c.policy))
		doc := got(r.respond(r.ask(sp, "", "<saml:Subject><saml:NameID>"+c.hint+"</saml:NameID></saml:Subject>"), choice{Release: c.agreed}))
		if doc.Status() != c.want || len(doc.Attributes()) > 0 {
			t.Errorf("%+v: %s", c, doc)
		}
	}
}

func TestALogoutWithoutAnIndexEndsOnlyTheBrowsersSession(t *testing.T) {
	r := newRig(t)
	keyless := r.register(samltest.SP{Host: "a.example.org", LogoutBinding: samltest.Redirect}, releasing("mail"))
	signing := r.register(samltest.SP{Host: "b.example.org", LogoutBinding: samltest.Redirect, SigningKeys: []*samltest.Key{rsaKey()}}, releasing("mail"))
	named := r.register(samltest.SP{Host: "c.example.org", LogoutBinding: samltest.Redirect},
		change{Release: &[]string{"mail"}, DisclosureChange: federation.DisclosureChange{Subject: new("mail")}})
	for _, c := range []struct {
		name        string
		sp          samltest.SP
		policy, as  string
		token, ends bool
	}{
		{"a NameID that nobody can guess", keyless, "", "", true, true},
		{"no browser", keyless, "", "", false, false},
		{"an address, which any site could send", keyless, wantsEmail, "", true, false},
		{"an attribute, which any site could send", named, "", "", true, false},
		{"an address under a signature", signing, wantsEmail, "", true, true},
		{"somebody else", signing, wantsEmail, "bob@example.org", true, false},
	} {
		elsewhere := r.ada.LogIn(t, 1)
		r.session = r.ada.LogIn(t, 1)
		name := got(r.respond(r.ask(c.sp, "", c.policy), choice{Release: []string{"mail"}})).Text("//NameID")
		if c.as != "" {
			name = c.as
		}
		token := r.session
		if !c.token {
			token = nil
		}
		m := r.dated(c.sp.Message("LogoutRequest", r.idp.LogoutURL, "", "<saml:NameID>"+name+"</saml:NameID>"))
		step := got(r.SAML.ReceiveLogoutIn(t.Context(), token, saml.Redirect, m.SignedQuery("", rsaKey())))
		if status := sent(step).Status(); (status == "Success") != c.ends || step.Unmatched == c.ends {
			t.Errorf("%s: %s", c.name, status)
		}
		r.wantLive(!c.ends)
		r.session = elsewhere
		r.wantLive(true)
	}
}
