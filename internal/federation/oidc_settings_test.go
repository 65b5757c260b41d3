package federation_test

import (
	"encoding/base64"
	"encoding/json"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/store"
)

func noPKCE() fields { return fields{"code_challenge": "", "code_challenge_method": ""} }

func (a *app) errorOf(asked fields) string {
	return got(a.answer(got(a.request(asked)).Handle, choice{})).Get("error")
}

func TestPKCEIsAChoiceAndIsNeverDowngraded(t *testing.T) {
	r := newRig(t)
	a, bare := r.addApp("app", clientChange{}), fields{"code_verifier": ""}
	wantCode(t, failure(a.redeem(a.code(noPKCE()), "", bare)), "")
	wantCode(t, failure(a.redeem(a.code(noPKCE()), "", nil)), "invalid_grant")
	wantCode(t, failure(a.redeem(a.code(nil), "", bare)), "invalid_grant")
	for _, require := range []func(){
		func() { got(a.change(set(settings{PKCE: new("required")}))) },
		func() { r.Policy.Federation.RequirePKCE = true },
	} {
		got(a.change(set(settings{PKCE: new("optional")})))
		underWay := a.code(noPKCE())
		if require(); a.errorOf(noPKCE()) != "invalid_request" {
			t.Error("a request without PKCE was accepted")
		}
		wantCode(t, failure(a.redeem(underWay, "", bare)), "invalid_grant")
	}
	wantCode(t, failure(a.change(set(settings{PKCE: new("optional")}))), "policy_unmet")
}

func TestAClientOfTheLastReleaseKeepsItsBehaviour(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{Policy: releasing("mail")})
	const stored = `{"redirect_uris":["` + callback + `"],"secrets":1,"algorithm":"auto","require_dpop":false}`
	var old openid.Client
	wantCode(t, json.Unmarshal([]byte(stored), &old), "")
	wantCode(t, a.Store.Update(t.Context(), func(tx *store.Tx) error {
		return a.Register(t.Context(), tx, federation.RelyingParty{ID: "app", Registration: &old}, change{}, nil)
	}), "")
	got(a.change(clientChange{Name: new("Renamed")}))
	if now := string(got(json.Marshal(got(a.Party(t.Context(), "app")).Registration))); now != stored {
		t.Errorf("it became %s", now)
	}
	tokens := a.tokens(nil, "mail")
	if c := payloadOf(tokens); len(tokens.Refresh) > 0 || c["email"] == nil || c["email_verified"] != nil || c["sid"] != nil || a.errorOf(noPKCE()) != "invalid_request" {
		t.Errorf("%v", c)
	}
	wantCode(t, failure(a.answer(got(a.request(fields{"acr_values": aal3})).Handle, choice{})), "step_up_required")
}

func TestPublicAndNativeClients(t *testing.T) {
	r := newRig(t)
	const own = "org.example.app:/done"
	uris := []string{callback, "http://127.0.0.1/cb", "http://[::1]:80/cb", "http://localhost:8000"}
	confidential := r.addApp("web", clientChange{RedirectURIs: &uris})
	a := r.addApp("app", clientChange{RedirectURIs: new(append(uris, own)), SettingsChange: settings{Public: true}})
	if a.secret != "" || a.errorOf(noPKCE()) != "invalid_request" || a.errorOf(fields{"redirect_uri": own, "prompt": "none"}) != "consent_required" {
		t.Error("a public client has a secret, needs no PKCE, or gets a code at its own scheme unasked")
	}
	for _, uri := range []string{"http://127.0.0.1:50123/cb", "http://[::1]:1/cb", "http://localhost:18000", own} {
		at := fields{"redirect_uri": uri}
		got(a.refresh(got(a.redeem(a.code(at), "", at)), ""))
		wantCode(t, failure(confidential.request(at)), "invalid_request")
	}
	for _, uri := range []string{
		"http://127.0.0.1:1/other", "http://127.0.0.1:70000/cb", "http://127.0.0.1:1@other.example.org/cb", "http://localhost:1.example.org",
		"http://localhost:1/cb", "https://app.example.org:8443/callback", "org.example.app:/other",
	} {
		wantCode(t, failure(a.request(fields{"redirect_uri": uri})), "invalid_request")
	}
	wantCode(t, failure(a.redeem(a.code(fields{"redirect_uri": "http://127.0.0.1:1/cb"}), "", fields{"redirect_uri": "http://127.0.0.1:2/cb"})), "invalid_grant")
	wantCode(t, failure(a.redeem(a.code(nil), "", fields{"client_secret": "any"})), "invalid_client")

	// Someone who has only seen the code can neither end its tokens nor have a proof stored.
	key, code := newKey(), a.code(nil)
	bound, proof := got(a.redeem(code, a.proof(key, nil), nil)), a.proof(key, nil)
	wantCode(t, failure(a.redeem(code, proof, fields{"code_verifier": strings.Repeat("w", 43)})), "invalid_grant")
	wantCode(t, failure(a.refresh(bound, "")), "invalid_dpop_proof")
	wantCode(t, failure(a.refresh(bound, a.proof(newKey(), nil))), "invalid_dpop_proof")
	wantCode(t, failure(a.refresh(got(a.refresh(bound, proof)), proof)), "invalid_dpop_proof")

	for _, c := range []clientChange{
		{NewSecret: true}, {Keys: publicJWK(key)}, set(settings{PKCE: new("optional")}), set(settings{BackChannelURI: new(own)}),
		{RedirectURIs: &[]string{"javascript:alert(1)"}}, {RedirectURIs: &[]string{"app://done"}}, {RedirectURIs: &[]string{"http://app.example.org/"}},
	} {
		wantCode(t, failure(a.change(c)), "invalid_request")
	}
	for _, s := range []settings{
		{Public: true}, {PKCE: new("off")}, {ACRValues: new("yes")}, {PostLogoutURIs: &[]string{own}}, {VerifiedDomains: &[]string{"@example.org"}},
		{BackChannelURI: new("http://app.example.org/")},
	} {
		wantCode(t, failure(confidential.change(set(s))), "invalid_request")
	}
}

func TestTwoSecretsDuringARollover(t *testing.T) {
	old := newRig(t).addApp("app", clientChange{})
	for _, end := range []func(){
		func() { old.Advance(time.Hour) },
		func() { got(old.change(clientChange{EndOldSecret: true})) },
		func() { got(old.change(clientChange{NewSecret: true, KeepOldSecret: 3600})) },
	} {
		old.secret = got(old.change(clientChange{NewSecret: true}))
		tokens := old.tokens(nil)
		next := &app{old.rig, "app", got(old.change(clientChange{NewSecret: true, KeepOldSecret: 3600}))}
		tokens = got(old.refresh(got(next.refresh(tokens, "")), ""))
		end()
		wantCode(t, failure(old.refresh(tokens, "")), "invalid_client")
		wantCode(t, failure(next.refresh(tokens, "")), "")
	}
	wantCode(t, failure(old.change(clientChange{KeepOldSecret: 1})), "invalid_request")
	wantCode(t, failure(old.change(clientChange{NewSecret: true, KeepOldSecret: 31 * 24 * 3600})), "invalid_request")
}

func TestABasicSecretWorksWithOrWithoutFormEncoding(t *testing.T) {
	r := newRig(t)
	for id, secret := range map[string]string{"a+b": "one+two/three+four+five+six+seven=", "c": "100%-of-thirty-two-characters-or-more", "d": "looks%41encoded+and-is-not-0123456789"} {
		a := r.addApp(id, clientChange{Secret: secret})
		for pair, want := range map[string]string{
			id + ":" + secret: "", url.QueryEscape(id) + ":" + url.QueryEscape(secret): "", id + ":" + secret[1:]: "invalid_client", id + ":": "invalid_client",
		} {
			call := a.call("", fields{"token": "any", "client_id": ""})
			call.Authorization = "Basic " + base64.StdEncoding.EncodeToString([]byte(pair))
			wantCode(t, r.OIDC.Revoke(t.Context(), call), want)
		}
	}
}

func TestVoluntaryACRValuesAreVoluntary(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{})
	for _, asked := range []fields{{"acr_values": aal3}, {"acr_values": aal2, "prompt": "none"}, {"claims": `{"id_token":{"acr":{"value":"` + aal3 + `"}}}`}} {
		if c := payloadOf(a.tokens(asked)); c["acr"] != aal1 || got(a.request(asked)).MinAAL != 1 {
			t.Errorf("%v: %v", asked, c)
		}
	}
	for _, asked := range []fields{{"acr_values": aal2}, {"claims": `{"id_token":{"acr":{"essential":true,"value":"` + aal3 + `"}}}`}} {
		wantCode(t, failure(a.answer(got(a.request(asked)).Handle, choice{})), "step_up_required")
	}
	got(a.change(clientChange{Policy: change{MinAAL: new(2)}}))
	wantCode(t, failure(a.answer(got(a.request(fields{"acr_values": aal3})).Handle, choice{})), "step_up_required")
}

func TestAnEmailAddressIsVerifiedOnlyIfSomebodyVouchesForIt(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{Policy: releasing("mail")})
	want := func(verified bool) {
		t.Helper()
		if c := payloadOf(a.tokens(nil, "mail")); c["email_verified"] != verified {
			t.Errorf("%v", c)
		}
	}
	want(false)
	got(a.change(set(settings{VerifiedDomains: &[]string{"Example.org"}})))
	want(true)
	wantCode(t, a.Accounts.SetAttributes(t.Context(), a.ada.ID, accounts.Attributes{"mail": {"ada@notexample.org"}}), "")
	want(false)
	wantCode(t, a.Accounts.RecordAddresses(t.Context(), a.ada.ID, "ada@notexample.org", ""), "")
	want(true)
	wantCode(t, a.Accounts.SetAttributes(t.Context(), a.ada.ID, accounts.Attributes{"title": {"boss@example.org"}}), "")
	got(a.change(clientChange{Policy: releasing("title=email")}))
	if c := payloadOf(a.tokens(nil, "title")); c["email"] != "boss@example.org" || c["email_verified"] != false {
		t.Errorf("%v", c)
	}
}

func TestARestoreKeepsAClientsStricterSettings(t *testing.T) {
	lenient := settings{PKCE: new("optional"), Refresh: new(true), ACRValues: new("voluntary"), VerifiedDomains: &[]string{"example.org"}, PostLogoutURIs: &[]string{callback}}
	a := newRig(t).addApp("app", set(lenient))
	got(a.change(set(settings{PKCE: new("required"), Refresh: new(false), ACRValues: new("required"), VerifiedDomains: &[]string{}, PostLogoutURIs: &[]string{}})))
	record := func() string { return string(got(json.Marshal(got(a.Party(t.Context(), "app")).Registration))) }
	strict := record()
	got(a.change(set(lenient)))
	events := a.Events(t, "relying_party.update")
	if got(a.NarrowPolicy(t.Context(), events[1])) || !got(a.NarrowPolicy(t.Context(), events[0])) || got(a.NarrowPolicy(t.Context(), events[1])) || record() != strict {
		t.Errorf("it is %s, not %s", record(), strict)
	}
}
