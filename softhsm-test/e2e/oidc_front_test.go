package e2e

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

func TestGoOIDCCompletesTheFlowThroughTheFrontEnd(t *testing.T) {
	t.Parallel()
	const mfa = "https://refeds.org/profile/mfa"
	a, front := startFront(t)
	alice, browser := a.enrolHOTP(t, "alice"), front.visitor(t)
	c := a.clientCommand(t, "add", "app", "--name", "The app", "--redirect-uri", oidcCallback, "--release", "mail,displayName")
	contains(t, a.run(t, "oidc", "jwks").ok(t), browser.get(t, "/oidc/jwks").body)
	plain, served := a.run(t, "oidc", "discovery").ok(t), browser.get(t, "/.well-known/openid-configuration").body
	contains(t, plain, front.url+"/oidc/token")
	contains(t, a.run(t, "oidc", "discovery", "--sessions").ok(t), served)
	for _, feature := range []string{"/oidc/logout", "/oidc/revoke", "/oidc/introspect", "refresh_token", "backchannel", `"sid"`} {
		if contains(t, served, feature); strings.Contains(plain, feature) {
			t.Errorf("%s is advertised for a front end that did not ask", feature)
		}
	}
	provider, err := oidc.NewProvider(t.Context(), front.url)
	must(t, err)
	config := oauth2.Config{ClientID: c.ID, ClientSecret: c.Secret, Endpoint: provider.Endpoint(), RedirectURL: oidcCallback, Scopes: []string{"openid", "profile", "email"}}
	verifier := oauth2.GenerateVerifier()
	begin := func(name, value string) webPage {
		address := config.AuthCodeURL("state", oidc.Nonce("nonce"), oauth2.S256ChallengeOption(verifier), oauth2.SetAuthURLParam(name, value))
		return browser.request(t, http.MethodGet, address, "", "")
	}
	brought := func(page webPage) url.Values {
		t.Helper()
		address := page.header.Get("Location")
		if address == "" {
			address = page.target(t, "href", oidcCallback)
		}
		back, err := url.Parse(address)
		must(t, err)
		if query := back.Query(); query.Get("state") != "state" || query.Get("iss") != front.url {
			t.Fatalf("the browser was sent to %s", address)
		}
		return back.Query()
	}
	logIn := func(page webPage) *oauth2.Token {
		t.Helper()
		token, err := config.Exchange(t.Context(), brought(page).Get("code"), oauth2.VerifierOption(verifier))
		must(t, err)
		raw, _ := token.Extra("id_token").(string)
		id, err := provider.Verifier(&oidc.Config{ClientID: c.ID}).Verify(t.Context(), raw)
		must(t, err)
		must(t, id.VerifyAccessToken(token.AccessToken))
		var claims struct {
			ACR, Name string
			AMR       []string
		}
		must(t, id.Claims(&claims))
		info, err := provider.UserInfo(t.Context(), oauth2.StaticTokenSource(token))
		must(t, err)
		if id.Nonce != "nonce" || claims.ACR != mfa || !slices.Contains(claims.AMR, "otp") || claims.Name != "" || info.Subject != id.Subject || info.Email != "alice@example.org" {
			t.Errorf("%+v, %+v, %+v", id, claims, info)
		}
		return token
	}

	contains(t, brought(begin("prompt", "none")).Get("error"), "login_required")
	contains(t, brought(begin("prompt", "login").submit(t, "/cancel")).Get("error"), "access_denied")
	if page := begin("redirect_uri", "https://other.example.org/").is(t, http.StatusBadRequest, "not exactly one that the client registered"); page.header.Get("Location") != "" {
		t.Error("the browser was sent to an address that is not registered")
	}
	config.Endpoint.AuthStyle = oauth2.AuthStyleInHeader
	logIn(begin("acr_values", mfa).is(t, http.StatusOK, "The app").
		submit(t, "/login", "username", alice.username, "password", goodPassword).
		submit(t, "/verify", "otp", alice.app.code(t)).is(t, http.StatusOK, "alice@example.org", "Subscriber alice").
		submit(t, "/consent", "release", "mail", "remember", "yes"))
	config.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	a.clientCommand(t, "set", "app", "--algorithm", "PS256")
	token := logIn(begin("acr_values", mfa))
	contains(t, brought(begin("max_age", "3600")).Encode(), "code=")
	begin("max_age", "0").is(t, http.StatusOK, "Confirm it’s you")
	consent := browser.request(t, http.MethodGet, config.AuthCodeURL("state", oauth2.S256ChallengeOption(verifier),
		oauth2.SetAuthURLParam("max_age", "3"), oauth2.SetAuthURLParam("prompt", "consent")), "", "")
	for strings.Contains(consent.body, "Confirm it’s you") {
		consent = consent.submit(t, "/verify", "password", goodPassword)
	}
	time.Sleep(3 * time.Second)
	again := consent.submit(t, "/consent", "release", "mail", "remember", "yes").is(t, http.StatusOK, "Confirm it’s you")
	for strings.Contains(again.body, "Confirm it’s you") { // on a slow machine even the new login can grow too old
		again = again.submit(t, "/verify", "password", goodPassword)
	}
	contains(t, brought(again).Encode(), "code=")
	contains(t, begin("response_mode", "form_post").hidden().Get("iss"), front.url)
	contains(t, brought(begin("acr_values", "http://idmanagement.gov/ns/assurance/aal/3")).Encode(), "code=")
	a.clientCommand(t, "set", "app", "--acr-values", "required")
	contains(t, brought(begin("acr_values", "http://idmanagement.gov/ns/assurance/aal/3").submit(t, "/give-up")).Get("error"), "unmet_authentication_requirements")

	program := front.visitor(t)
	form := url.Values{"grant_type": {"authorization_code"}, "code": brought(begin("prompt", "none"))["code"], "redirect_uri": {oidcCallback}, "code_verifier": {verifier}}
	contains(t, program.post(t, "/oidc/token", form.Encode()).is(t, http.StatusUnauthorized, `"error":"invalid_client"`).header.Get("WWW-Authenticate"), "Basic")
	a.run(t, "subscriber", "revoke", "alice", "--reason", "left").ok(t)
	form["client_id"], form["client_secret"] = []string{c.ID}, []string{c.Secret}
	contains(t, program.post(t, "/oidc/token", form.Encode()).is(t, http.StatusBadRequest, `"error":"invalid_grant"`).header.Get("Cache-Control"), "no-store")
	for scheme, challenge := range map[string]string{"Bearer": `Bearer error="invalid_token"`, "DPoP": `DPoP error="invalid_dpop_proof"`} {
		program.header.Set("Authorization", scheme+" "+token.AccessToken)
		contains(t, program.get(t, "/oidc/userinfo").is(t, http.StatusUnauthorized).header.Get("WWW-Authenticate"), challenge)
	}
}
