package oidc_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"testing"

	"github.com/keyward/keyward/signer/oidc"
)

func TestOnlyAConfidentialClientCanDoWithoutPKCE(t *testing.T) {
	uris := []string{"https://app.example.org/"}
	m, _ := oidc.ReadMessage("client_id=app&response_type=code&scope=openid&redirect_uri=" + uris[0])
	released, _ := oidc.CheckRequest(m, uris, nil)
	public, _ := oidc.Client{RedirectURIs: uris, PKCEOptional: true, Public: true}.CheckRequest(m, nil)
	confidential, err := oidc.Client{RedirectURIs: uris, PKCEOptional: true}.CheckRequest(m, nil)
	if released.Failure == nil || public.Failure == nil || confidential.Failure != nil || err != nil {
		t.Errorf("%v; %v; %v, %v", released.Failure, public.Failure, confidential.Failure, err)
	}
}

func TestReadRedemptionStillTakesOnlyACodeWithPKCEAndACredential(t *testing.T) {
	const verifier = "&code_verifier=dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
	for form, valid := range map[string]bool{
		"grant_type=authorization_code&code=c&client_secret=s" + verifier:     true,
		"grant_type=authorization_code&code=c&client_secret=s":                false,
		"grant_type=authorization_code&code=c" + verifier:                     false,
		"grant_type=refresh_token&refresh_token=t&client_secret=s" + verifier: false,
	} {
		if _, err := oidc.ReadRedemption(oidc.Call{Method: "POST", Form: "client_id=app&" + form}); (err == nil) != valid {
			t.Errorf("%s: %v", form, err)
		}
	}
}

func TestALogoutHintMustBeOfThisIssuer(t *testing.T) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	p := oidc.Provider{Issuer: "https://idp.example.org"}
	for issuer, session := range map[string]string{p.Issuer: "s", "https://other.example.org": ""} {
		hint, _ := oidc.Provider{Issuer: issuer}.Sign(key, oidc.ES256, oidc.IDToken{Audience: "app", Session: "s"})
		if request, err := p.ReadLogout("id_token_hint="+hint, []crypto.PublicKey{key.Public()}); request.Session != session {
			t.Errorf("%s: %+v, %v", issuer, request, err)
		}
	}
}
