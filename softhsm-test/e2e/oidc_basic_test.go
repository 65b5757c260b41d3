package e2e

import (
	"encoding/base64"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/testkit/samltest"
)

// A basicOP is a client on its first settings that sends no PKCE, and a browser of alice's.
type basicOP struct {
	*appliance
	front    *frontEnd
	provider *oidc.Provider
	client   admin.RegisteredClient
	browser  *visitor
}

// opAnswer holds the members of tokens, UserInfo and the token endpoint that the cases look at.
type opAnswer struct {
	Sub, Nonce, ACR, Name, Email, Scope, Error string
	Verified                                   *bool  `json:"email_verified"`
	Phone                                      string `json:"phone_number"`
	AuthTime                                   int64  `json:"auth_time"`
	Access                                     string `json:"access_token"`
	Refresh                                    string `json:"refresh_token"`
	IDToken                                    string `json:"id_token"`
}

// query takes names and values. An empty value removes the parameter.
func (o basicOP) query(changes ...string) url.Values {
	query := url.Values{"client_id": {o.client.ID}, "redirect_uri": {oidcCallback}, "response_type": {"code"}, "scope": {"openid"}, "state": {"s"}, "nonce": {"n"}}
	for pair := range slices.Chunk(changes, 2) {
		if query.Set(pair[0], pair[1]); pair[1] == "" {
			query.Del(pair[0])
		}
	}
	return query
}

func (o basicOP) ask(t *testing.T, changes ...string) webPage {
	t.Helper()
	return o.browser.get(t, "/oidc/authorize?"+o.query(changes...).Encode())
}

// back logs in and agrees if it is asked to, and returns what the browser brings to the client.
func (o basicOP) back(t *testing.T, page webPage) url.Values {
	t.Helper()
	if page.url.Path == "/login" || page.url.Path == "/verify" {
		page = page.submit(t, page.url.Path, "username", "alice", "password", goodPassword)
	}
	if form := page.hidden(); form.Has("shown") {
		form["release"] = []string{"mail", "displayName", "telephoneNumber"}
		page = o.browser.post(t, strings.TrimPrefix(page.target(t, "action", "/consent"), o.front.url), form.Encode())
	}
	address := page.header.Get("Location")
	if address == "" {
		address = page.target(t, "href", oidcCallback)
	}
	to, err := url.Parse(address)
	if must(t, err); !strings.HasPrefix(address, oidcCallback+"?") || to.Query().Get("state") != "s" {
		t.Fatalf("the browser was sent to %s", address)
	}
	return to.Query()
}

// token authenticates by client_secret_basic, unless the form has a secret.
func (o basicOP) token(t *testing.T, form url.Values) opAnswer {
	t.Helper()
	program := o.front.visitor(t)
	if !form.Has("client_secret") {
		program.header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(o.client.ID+":"+o.client.Secret)))
	}
	page := program.post(t, "/oidc/token", form.Encode())
	contains(t, page.header.Get("Cache-Control")+page.header.Get("Content-Type"), "no-store", "application/json")
	answer := decode[opAnswer](t, page.body)
	if answer.Error == "" {
		id, err := o.provider.Verifier(&oidc.Config{ClientID: o.client.ID}).Verify(t.Context(), answer.IDToken)
		must(t, err)
		must(t, id.VerifyAccessToken(answer.Access))
		must(t, id.Claims(&answer))
	}
	return answer
}

func codeForm(back url.Values, more url.Values) url.Values {
	form := url.Values{"grant_type": {"authorization_code"}, "code": back["code"], "redirect_uri": {oidcCallback}}
	maps.Copy(form, more)
	return form
}

func (o basicOP) bearer(t *testing.T, tokens opAnswer) *visitor {
	program := o.front.visitor(t)
	program.header.Set("Authorization", "Bearer "+tokens.Access)
	return program
}

// finish goes from the first page to UserInfo.
func (o basicOP) finish(t *testing.T, page webPage, more url.Values) (tokens, info opAnswer) {
	t.Helper()
	tokens = o.token(t, codeForm(o.back(t, page), more))
	info = decode[opAnswer](t, o.bearer(t, tokens).get(t, "/oidc/userinfo").is(t, http.StatusOK).body)
	expectOP(t, info.Sub == tokens.Sub && info.Sub != "", info)
	return tokens, info
}

func (o basicOP) logIn(t *testing.T, changes ...string) opAnswer {
	t.Helper()
	tokens, _ := o.finish(t, o.ask(t, changes...), nil)
	return tokens
}

func expectOP[T any](t *testing.T, holds bool, seen T) {
	t.Helper()
	if !holds {
		t.Errorf("unexpected: %+v", seen)
	}
}

type opCase func(*testing.T, basicOP)

func opAccepts(changes ...string) opCase {
	return func(t *testing.T, o basicOP) {
		tokens := o.logIn(t, changes...)
		expectOP(t, tokens.Nonce == o.query(changes...).Get("nonce"), tokens)
	}
}

func opRefuses(code string, changes ...string) opCase {
	return func(t *testing.T, o basicOP) {
		page := o.ask(t, changes...).is(t, http.StatusSeeOther)
		expectOP(t, o.back(t, page).Get("error") == code, page.header)
	}
}

func opShowsError(changes ...string) opCase {
	return func(t *testing.T, o basicOP) { o.ask(t, changes...).is(t, http.StatusBadRequest, "edirect_uri") }
}

// opTells wants UserInfo's name, email and phone number, with bars between them.
func opTells(want string, changes ...string) opCase {
	return func(t *testing.T, o basicOP) {
		_, info := o.finish(t, o.ask(t, changes...), nil)
		expectOP(t, info.Name+"|"+info.Email+"|"+info.Phone == want && (info.Verified != nil) == (info.Email != ""), info)
	}
}

// opRemembers wants a second request answered from the first login, with no page.
func opRemembers(changes func(first opAnswer) []string) opCase {
	return func(t *testing.T, o basicOP) {
		first := o.logIn(t, "max_age", "15000")
		second, _ := o.finish(t, o.ask(t, changes(first)...).is(t, http.StatusSeeOther), nil)
		expectOP(t, second.Sub == first.Sub && second.AuthTime == first.AuthTime && first.AuthTime > 0, second)
	}
}

// basicOPCases are our own tests of what the modules of the OpenID Foundation's Basic OP plan describe, under
// the modules' names. The two that wait for the clock are in TestBasicOPOverTime, in internal/federation.
func basicOPCases() map[string]opCase {
	const name, email, phone, other = "Subscriber alice", "alice@example.org", "+12025550143", "https://other.example.org/"
	const unsigned = "eyJhbGciOiJub25lIn0.e30."
	return map[string]opCase{
		"server":                opAccepts(),
		"response-type-missing": opRefuses("invalid_request", "response_type", ""),
		"idtoken-signature": func(t *testing.T, o basicOP) {
			header, err := base64.RawURLEncoding.DecodeString(strings.Split(o.logIn(t).IDToken, ".")[0])
			must(t, err)
			contains(t, string(header), `"alg":"RS256"`, `"kid":`)
		},
		"idtoken-unsigned": func(t *testing.T, o basicOP) {
			contains(t, o.browser.get(t, "/.well-known/openid-configuration").body, `"id_token_signing_alg_values_supported":["PS256","RS256"]`)
			o.run(t, "client", "set", o.client.ID, "--algorithm", "none").fails(t, "algorithm")
		},
		"userinfo-get": opTells("||"),
		"userinfo-post-header": func(t *testing.T, o basicOP) {
			tokens := o.logIn(t)
			o.bearer(t, tokens).post(t, "/oidc/userinfo", "").is(t, http.StatusOK, tokens.Sub)
		},
		"userinfo-post-body": func(t *testing.T, o basicOP) {
			tokens := o.logIn(t)
			o.front.visitor(t).post(t, "/oidc/userinfo", "access_token="+tokens.Access).is(t, http.StatusOK, tokens.Sub)
		},
		"ensure-request-without-nonce-succeeds-for-code-flow": opAccepts("nonce", ""),

		"scope-profile": opTells(name+"||", "scope", "openid profile"),
		"scope-email":   opTells("|"+email+"|", "scope", "openid email"),
		"scope-address": opTells("||", "scope", "openid address"),
		"scope-phone":   opTells("||"+phone, "scope", "openid phone"),
		"scope-all":     opTells(name+"|"+email+"|"+phone, "scope", "openid address email phone profile"),
		"alternate-happy-flow": func(t *testing.T, o basicOP) {
			parameters := strings.Split(o.query("scope", "email openid").Encode(), "&")
			slices.Reverse(parameters)
			_, info := o.finish(t, o.browser.get(t, "/oidc/authorize?"+strings.Join(parameters, "&")), nil)
			expectOP(t, info.Email == email, info)
		},
		"display-page":  opAccepts("display", "page"),
		"display-popup": opAccepts("display", "popup"),
		"prompt-login": func(t *testing.T, o basicOP) {
			first := o.logIn(t)
			second, _ := o.finish(t, o.ask(t, "prompt", "login").is(t, http.StatusOK, "Confirm it’s you"), nil)
			expectOP(t, second.AuthTime >= first.AuthTime, second)
		},
		"prompt-none-not-logged-in": opRefuses("login_required", "prompt", "none"),
		"prompt-none-logged-in":     opRemembers(func(opAnswer) []string { return []string{"prompt", "none"} }),
		"max-age-10000":             opRemembers(func(opAnswer) []string { return []string{"max_age", "10000"} }),
		"id-token-hint":             opRemembers(func(first opAnswer) []string { return []string{"prompt", "none", "id_token_hint", first.IDToken} }),

		"ensure-request-with-unknown-parameter-succeeds": opAccepts("extra", "foobar"),
		"login-hint": func(t *testing.T, o basicOP) {
			o.ask(t, "login_hint", strings.Repeat("x", 257)).is(t, http.StatusOK, `name="username" value=""`)
			o.finish(t, o.ask(t, "login_hint", `"><b>`).is(t, http.StatusOK, `name="username" value="&#34;&gt;&lt;b&gt;"`), nil)
		},
		"ui-locales":     opAccepts("ui_locales", "se"),
		"claims-locales": opAccepts("claims_locales", "se"),
		"ensure-request-with-acr-values-succeeds": func(t *testing.T, o basicOP) {
			var offered struct {
				Classes []string `json:"acr_values_supported"`
			}
			must(t, o.provider.Claims(&offered))
			tokens := o.logIn(t, "acr_values", strings.Join(offered.Classes, " "))
			expectOP(t, slices.Contains(offered.Classes, tokens.ACR), tokens)
			o.logIn(t, "acr_values", "1 2")
		},
		"codereuse": func(t *testing.T, o basicOP) {
			form := codeForm(o.back(t, o.ask(t)), nil)
			first, second := o.token(t, form), o.token(t, form)
			expectOP(t, first.Error == "" && second.Error == "invalid_grant", second)
		},
		"ensure-registered-redirect-uri": opShowsError("redirect_uri", oidcCallback+"/more"),
		"ensure-post-request-succeeds": func(t *testing.T, o basicOP) {
			o.finish(t, o.browser.post(t, "/oidc/authorize", o.query().Encode()), nil)
		},
		"server-client-secret-post": func(t *testing.T, o basicOP) {
			o.finish(t, o.ask(t), url.Values{"client_id": {o.client.ID}, "client_secret": {o.client.Secret}})
		},
		"request-uri-unsigned-supported-correctly-or-rejected-as-unsupported":    opRefuses("request_uri_not_supported", "request_uri", other),
		"unsigned-request-object-supported-correctly-or-rejected-as-unsupported": opRefuses("request_not_supported", "request", unsigned),

		"claims-essential":                        opTells(name+"||", "claims", `{"userinfo":{"name":{"essential":true}}}`),
		"ensure-request-object-with-redirect-uri": opShowsError("request", unsigned, "redirect_uri", other),
		"refresh-token": func(t *testing.T, o basicOP) {
			first, stranger := o.logIn(t, "scope", "openid offline_access", "prompt", "consent"), o.clientCommand(t, "add", "second", "--redirect-uri", other)
			second := o.token(t, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {first.Refresh}})
			expectOP(t, second.Sub == first.Sub && second.AuthTime == first.AuthTime && second.Access != first.Access && second.Nonce == "", second)
			o.bearer(t, second).get(t, "/oidc/userinfo").is(t, http.StatusOK, first.Sub)
			o.client = stranger
			refused := o.token(t, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {second.Refresh}})
			expectOP(t, refused.Error == "invalid_grant", refused)
		},
		"ensure-request-with-valid-pkce-succeeds": func(t *testing.T, o basicOP) {
			verifier := oauth2.GenerateVerifier()
			page := o.ask(t, "code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256")
			o.finish(t, page, url.Values{"code_verifier": {verifier}})
		},
	}
}

func TestBasicOP(t *testing.T) {
	t.Parallel()
	var o basicOP
	var err error
	o.appliance, o.front = startFront(t, "--requests-per-minute", "10000")
	o.enrolHOTP(t, "alice")
	o.run(t, "subscriber", "set", "alice", "-a", "telephoneNumber=+12025550143").ok(t)
	// The secret has what form encoding would change, and is sent without that.
	const secret = "a+secret/of+our+own/with+plus+and+slash="
	o.client = o.clientCommand(t, "add", "app", "--redirect-uri", oidcCallback, "--release", "mail,displayName,telephoneNumber",
		"--secret-file", tokenInput(t, secret+"\n"), "--post-logout-redirect-uri", oidcCallback)
	o.client.Secret = secret
	o.provider, err = oidc.NewProvider(t.Context(), o.front.url)
	must(t, err)
	run := func(name string, test opCase) {
		t.Run(name, func(t *testing.T) {
			o.browser = o.front.visitor(t)
			o.browser.header.Set("Referer", oidcCallback) // which a browser keeps across redirects
			test(t, o)
		})
	}
	for name, test := range basicOPCases() {
		run("oidcc-"+name, test)
	}
	run("beyond the plan: logout", testClientLogout)
	run("beyond the plan: public clients", testPublicClient)
	o.clientCommand(t, "new-secret", "app", "--keep-old", "2d")
	run("beyond the plan: the old secret", opAccepts())
	expectOP(t, o.clientCommand(t, "set", "app", "--end-old-secret").OldSecretUntil.IsZero(), "the old secret lives on")
}

func testClientLogout(t *testing.T, o basicOP) {
	logout := url.Values{"client_id": {o.client.ID}, "post_logout_redirect_uri": {oidcCallback}, "state": {"s"}}
	signedIn := func(want bool) {
		t.Helper()
		back := o.back(t, o.ask(t, "prompt", "none"))
		expectOP(t, back.Has("code") == want, back)
	}
	o.logIn(t)
	o.browser.get(t, "/oidc/logout?client_id=app&post_logout_redirect_uri=https://other.example.org/").is(t, http.StatusBadRequest, "could not sign you out")
	o.browser.post(t, "/oidc/logout/confirm", "request=").is(t, http.StatusForbidden)
	question := o.browser.get(t, "/oidc/logout?"+logout.Encode()).is(t, http.StatusOK, "Sign out?")
	signedIn(true)
	o.back(t, question.submit(t, "/oidc/logout/confirm"))
	signedIn(false)

	// An ID token ends no session but that of the browser which brings it.
	logout.Set("id_token_hint", o.logIn(t).IDToken)
	elsewhere := o.front.visitor(t).get(t, "/oidc/logout?"+logout.Encode()).is(t, http.StatusSeeOther)
	expectOP(t, elsewhere.header.Get("Set-Cookie") == "", elsewhere.header)
	signedIn(true)
	o.back(t, o.browser.post(t, "/oidc/logout", logout.Encode()).is(t, http.StatusSeeOther))
	signedIn(false)

	// The way back to the client outlasts a round of the SAML services.
	logout.Set("id_token_hint", o.logIn(t).IDToken)
	wiki := o.register(t, samltest.SP{Host: "wiki.example.org", LogoutBinding: "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"}, "min_aal=1")
	wiki.receives(t, wiki.arrive(t, o.browser, "", ""), "Success")
	contains(t, o.browser.get(t, "/oidc/logout?"+logout.Encode()).header.Get("Location"), wiki.LogoutURL())
	o.back(t, o.browser.get(t, "/signed-out")) // where every round ends
	o.browser.get(t, "/signed-out").is(t, http.StatusOK, "You are signed out")
}

func testPublicClient(t *testing.T, o basicOP) {
	o.client = o.clientCommand(t, "add", "spa", "--public", "--redirect-uri", oidcCallback)
	o.run(t, "client", "set", "spa", "--pkce", "optional").fails(t, "public client")
	verifier := oauth2.GenerateVerifier()
	page := o.ask(t, "code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256")
	tokens, _ := o.finish(t, page, url.Values{"code_verifier": {verifier}, "client_id": {"spa"}, "client_secret": nil})
	o.browser.post(t, "/oidc/revoke", "client_id=spa&token="+tokens.Refresh).is(t, http.StatusOK)
	refused := o.bearer(t, tokens).get(t, "/oidc/userinfo").is(t, http.StatusUnauthorized)
	expectOP(t, refused.header.Get("Access-Control-Allow-Origin") == "*", refused.header)
	for path, open := range map[string]bool{
		"/.well-known/openid-configuration": true, "/oidc/jwks": true, "/oidc/token": true, "/oidc/userinfo": true, "/oidc/revoke": true,
		"/oidc/authorize": false, "/oidc/logout": false, "/oidc/introspect": false, "/account": false,
	} {
		header := o.browser.request(t, http.MethodOptions, o.front.url+path, "", "").header
		expectOP(t, (header.Get("Access-Control-Allow-Origin") == "*") == open && header.Get("Access-Control-Allow-Credentials") == "", path)
	}
}
