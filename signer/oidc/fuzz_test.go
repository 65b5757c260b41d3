package oidc_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/signer/oidc"
)

func FuzzRequest(f *testing.F) {
	const registered = "https://app.example.org/cb"
	f.Add("client_id=app&redirect_uri=" + registered + "&response_type=code&scope=openid+email&max_age=5&prompt=none&code_challenge_method=S256" +
		`&code_challenge=E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM&claims={"id_token":{"acr":{"essential":true,"values":["a"]},"sub":{"value":"s"}}}`)
	f.Fuzz(func(t *testing.T, raw string) {
		message, err := oidc.ReadMessage(raw)
		if err != nil {
			return
		}
		request, err := oidc.CheckRequest(message, []string{registered}, nil)
		switch {
		case err != nil:
		case request.Reply.RedirectURI != registered:
			t.Errorf("the answer would go to %q", request.Reply.RedirectURI)
		case request.Failure == nil && request.Challenge == "":
			t.Error("a request without PKCE was accepted")
		}
	})
}

func FuzzCall(f *testing.F) {
	const jwt = "eyJhbGciOiJFUzI1NiIsInR5cCI6ImRwb3Arand0In0.eyJzdWIiOiJhcHAifQ.AAAA"
	f.Add("Basic YXBwOnM=", jwt, "grant_type=authorization_code&code=c&code_verifier=v&redirect_uri=u")
	f.Add("DPoP t", jwt, "client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-bearer&client_assertion="+jwt)
	f.Fuzz(func(t *testing.T, authorization, proof, form string) {
		p, now := oidc.Provider{Issuer: "https://idp.example.org"}, time.Unix(0, 0)
		call := oidc.Call{Method: "POST", Authorization: authorization, DPoP: proof, Form: form}
		_, _, _ = p.ReadAccess(call, now)
		if _, err := p.CheckTokenProof(call, now); err == nil && proof != "" {
			t.Error("an unsigned DPoP proof was accepted")
		}
		_, _ = oidc.ReadRevocation(call)
		if redemption, err := oidc.ReadTokenRequest(call); err == nil {
			if _, err := p.CheckAssertion(redemption, nil, now); err == nil {
				t.Error("a client without keys was authenticated by an assertion")
			}
		}
	})
}

func FuzzNativeRedirect(f *testing.F) {
	f.Add("http://127.0.0.1:50123/cb")
	f.Add("http://127.0.0.1:1@other.example.org/cb")
	f.Fuzz(func(t *testing.T, uri string) {
		if !(oidc.Client{RedirectURIs: []string{"http://127.0.0.1/cb"}, Public: true}).Redirects(uri) {
			return
		}
		if u, err := url.Parse(uri); err != nil || u.Hostname() != "127.0.0.1" || u.RequestURI() != "/cb" || u.User != nil {
			t.Errorf("a code would go to %q", uri)
		}
	})
}

func FuzzLogout(f *testing.F) {
	const registered = "https://app.example.org/bye"
	f.Add("client_id=app&state=a%26b&post_logout_redirect_uri=" + registered)
	f.Add("id_token_hint=eyJhbGciOiJFUzI1NiJ9.eyJzaWQiOiJzIn0.AAAA")
	f.Fuzz(func(t *testing.T, raw string) {
		request, _ := oidc.Provider{}.ReadLogout(raw, nil)
		onward, _ := request.Onward(oidc.Client{RedirectURIs: []string{registered}})
		if address, _, _ := strings.Cut(onward, "?state="); request.Session != "" || address != "" && address != registered {
			t.Errorf("the session is %q, and the browser would go to %q", request.Session, onward)
		}
	})
}
