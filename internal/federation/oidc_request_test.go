package federation_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/signer/saml"
)

func TestOIDCRequestsAreChecked(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{Policy: releasing("mail")})
	for _, uri := range []string{"", callback + "/", callback + "?tenant=2", strings.ToUpper(callback), "https://other.example.org/callback"} {
		wantCode(t, failure(a.request(fields{"redirect_uri": uri})), "invalid_request")
	}
	sp := a.register(samltest.SP{Host: "sp.example.org"}, change{})
	wantCode(t, failure(a.request(fields{"client_id": sp.EntityID()})), "no_such_relying_party")
	for _, raw := range []string{"", "client_id=app&client_id=app&redirect_uri=" + callback, "client_id=app&state=%ff&redirect_uri=" + callback,
		"client_id=app&redirect_uri=" + callback + "&state=" + strings.Repeat("s", 16<<10)} {
		wantCode(t, failure(a.OIDC.Accept(t.Context(), raw)), "invalid_request")
	}
	for _, c := range []struct{ name, value, want string }{
		{"response_type", "code id_token", "unsupported_response_type"},
		{"response_type", "", "invalid_request"},
		{"response_mode", "fragment", "invalid_request"},
		{"scope", "email", "invalid_scope"},
		{"code_challenge", "", "invalid_request"},
		{"code_challenge_method", "plain", "invalid_request"},
		{"code_challenge_method", "", "invalid_request"},
		{"dpop_jkt", "short", "invalid_request"},
		{"nonce", strings.Repeat("n", 513), "invalid_request"},
		{"request", "x", "request_not_supported"},
		{"request_uri", "urn:x", "request_uri_not_supported"},
		{"max_age", "-1", "invalid_request"},
		{"prompt", "none login", "invalid_request"},
		{"prompt", "create", "invalid_request"},
		{"prompt", "none", "consent_required"},
		{"claims", "[", "invalid_request"},
		{"claims", `{"id_token":{"acr":{"value":2}}}`, "invalid_request"},
		{"claims", `{"id_token":{"acr":{"essential":true,"values":["urn:unknown"]}}}`, "unmet_authentication_requirements"},
		{"claims", `{"id_token":{"sub":{"value":"somebody else"}}}`, "login_required"},
		{"id_token_hint", signJWT(newKey(), nil, claims{"sub": "x"}, nil), "invalid_request"},
	} {
		handle := got(a.request(fields{c.name: c.value})).Handle
		if q := got(a.answer(handle, choice{})); q.Get("error") != c.want || q.Has("code") || q.Get("state") != "a b&c" || q.Get("iss") != a.Issuer {
			t.Errorf("%s=%.40s: %v", c.name, c.value, q)
		}
		wantCode(t, failure(a.answer(handle, choice{})), "no_such_request")
	}

	q := got(a.answer(got(a.request(fields{"redirect_uri": callback + "?tenant=1"})).Handle, choice{}))
	posted := got(a.OIDC.Refuse(t.Context(), got(a.request(fields{"response_mode": "form_post"})).Handle, oidc.AccessDenied))
	if q.Get("tenant") != "1" || !q.Has("code") || posted.URL != callback || posted.Form.Get("error") != "access_denied" {
		t.Errorf("%v, %+v", q, posted)
	}
	handle := got(a.request(nil)).Handle
	wantCode(t, failure(a.OIDC.Refuse(t.Context(), handle, "server_error")), "invalid_request")
	wantCode(t, failure(a.SAML.Refuse(t.Context(), handle, saml.RequestDenied)), "no_such_request")
	wantCode(t, failure(a.answer(a.ask(sp, "", ""), choice{})), "no_such_request")
	got(a.change(clientChange{RedirectURIs: &[]string{callback + "2"}}))
	wantCode(t, failure(a.answer(handle, choice{})), "policy_unmet")
}

func TestOIDCHonoursLevelsAgeAndPrompts(t *testing.T) {
	a := newRig(t).addApp("app", set(settings{ACRValues: new("required")}))
	began, first := a.Now(), a.tokens(fields{"acr_values": "urn:unknown"})
	if c := payloadOf(first); c["acr"] != aal1 || fmt.Sprint(c["amr"]) != "[pwd]" || c["auth_time"] != float64(began.Unix()) || c["nonce"] != "n" || c["aud"] != "app" {
		t.Errorf("%v", c)
	}
	a.Advance(2 * time.Minute)
	a.tokens(fields{"max_age": "121", "prompt": "none", "id_token_hint": first.IDToken})
	var waiting []string
	for _, asked := range []fields{{"acr_values": aal3 + " " + mfa}, {"max_age": "119"}, {"max_age": "0"}, {"prompt": "login"}, {"prompt": "select_account"}} {
		accepted := got(a.request(asked))
		wantCode(t, failure(a.answer(accepted.Handle, choice{})), "step_up_required")
		if waiting = append(waiting, accepted.Handle); accepted.Fresh != (asked["max_age"] == "0" || asked["prompt"] != "") {
			t.Errorf("%v: fresh is %t", asked, accepted.Fresh)
		}
	}
	if q := got(a.answer(got(a.request(fields{"prompt": "none", "acr_values": aal2})).Handle, choice{})); q.Get("error") != "login_required" {
		t.Errorf("%v", q)
	}
	a.session = a.ada.LogIn(t, 2)
	for i, handle := range waiting {
		c := payloadOf(got(a.redeem(got(a.answer(handle, choice{})).Get("code"), "", nil)))
		if (c["acr"] == mfa) != (i == 0) || fmt.Sprint(c["amr"]) != "[mfa otp pwd]" || c["auth_time"] != float64(a.Now().Unix()) {
			t.Errorf("%v", c)
		}
	}
	a.session = a.Enrol(t, "bob").LogIn(t, 1)
	if q := got(a.answer(got(a.request(fields{"id_token_hint": first.IDToken})).Handle, choice{})); q.Get("error") != "login_required" {
		t.Errorf("another person answered a hint: %v", q)
	}
}

func TestOIDCReleasesWhatIsAskedAllowedAndAgreed(t *testing.T) {
	r := newRig(t)
	a := r.addApp("app", clientChange{Policy: releasing("mail", "displayName", "sn", "eduPersonAffiliation", "sub", "title")})
	wantCode(t, r.Accounts.SetAttributes(t.Context(), r.ada.ID, accounts.Attributes{
		"displayName": {"Ада \"L\"\r\n<&>"}, "sn": {"L"}, "givenName": {"Ada"}, "eduPersonAffiliation": {"staff"}, "sub": {"root"}, "title": {"Dr"},
	}), "")
	tokens := a.tokens(fields{"scope": "openid profile phone eduperson_affiliation sub", "claims": `{"userinfo":{"title":null}}`},
		"mail", "displayName", "givenName", "eduPersonAffiliation", "sub", "title")
	sub := payloadOf(tokens)["sub"]
	want := fmt.Sprintf(`{"eduperson_affiliation":["staff"],"name":"Ада \"L\"\r\n\u003c\u0026\u003e","sub":%q,"title":["Dr"]}`, sub)
	if info := got(a.info(tokens)); info != want || sub == "root" || fmt.Sprint(tokens.Scopes) != "[openid profile eduperson_affiliation]" {
		t.Errorf("%s for %v", info, tokens.Scopes)
	}
	wantCode(t, r.Accounts.SetAttributes(t.Context(), r.ada.ID, accounts.Attributes{"displayName": {"Unseen"}}), "")
	got(r.SetPolicy(t.Context(), "app", releasing("mail", "displayName", "title")))
	if info := got(a.info(tokens)); info != fmt.Sprintf(`{"sub":%q,"title":["Dr"]}`, sub) {
		t.Errorf("after a change of value and of policy: %s", info)
	}

	got(a.answer(got(a.request(nil)).Handle, choice{Release: []string{"mail"}, Remember: true}))
	tokens = a.tokens(fields{"prompt": "none"})
	if c := payloadOf(tokens); c["email"] != "ada@example.org" || c["email_verified"] != false {
		t.Errorf("%v", c)
	}
	if got(r.Prompt(t.Context(), r.session, got(a.request(fields{"prompt": "consent"})).Handle)).Decided {
		t.Error("prompt=consent asks nothing")
	}
	wantCode(t, r.Withdraw(t.Context(), r.session, got(r.Consents(t.Context(), r.session))[0].ID), "")
	if info := got(a.info(tokens)); strings.Contains(info, "email") {
		t.Errorf("after the consent was withdrawn: %s", info)
	}

	sector := clientChange{Policy: change{Sector: new("library")}}
	alone, one, two := payloadOf(r.addApp("alone", clientChange{}).tokens(nil))["sub"],
		payloadOf(r.addApp("one", sector).tokens(nil))["sub"], payloadOf(r.addApp("two", sector).tokens(nil))["sub"]
	if alone == sub || one == sub || one != two || payloadOf(tokens)["sub"] != sub {
		t.Errorf("identifiers %v, %v, %v, %v", sub, alone, one, two)
	}
}
