package federation_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/base64"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/signer/oidc"
)

func TestACodeIsRedeemedOnceByItsOwnClient(t *testing.T) {
	r := newRig(t)
	a, other := r.addApp("app", clientChange{}), r.addApp("other", clientChange{})
	code := a.code(nil)
	for _, c := range []struct{ name, value, want string }{
		{"client_secret", other.secret, "invalid_client"},
		{"client_secret", "", "invalid_client"},
		{"client_id", "nobody", "invalid_client"},
		{"client_assertion", "x", "invalid_request"},
		{"code_verifier", strings.Repeat("w", 43), "invalid_grant"},
		{"code_verifier", hashed(verifier()), "invalid_grant"},
		{"code_verifier", "", "invalid_grant"},
		{"redirect_uri", callback + "?tenant=1", "invalid_grant"},
		{"grant_type", "password", "unsupported_grant_type"},
		{"code", "guess", "invalid_grant"},
	} {
		wantCode(t, failure(a.redeem(code, "", fields{c.name: c.value})), c.want)
	}
	wantCode(t, failure(a.redeem(a.code(fields{"code_challenge": hashed("short")}), "", fields{"code_verifier": "short"})), "invalid_grant")
	wantCode(t, failure(other.redeem(code, "", nil)), "invalid_grant")
	tokens := got(a.redeem(code, "", nil))
	wantCode(t, failure(other.redeem(code, "", nil)), "invalid_grant")
	wantCode(t, failure(a.info(tokens)), "")
	wantCode(t, failure(a.info(openid.Tokens{Access: []byte(code)})), "invalid_token")
	wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
	wantCode(t, failure(a.info(tokens)), "invalid_token")

	var racers sync.WaitGroup
	var won atomic.Int32
	code = a.code(nil)
	for range 8 {
		racers.Go(func() {
			if failure(a.redeem(code, "", nil)) == nil {
				won.Add(1)
			}
		})
	}
	if racers.Wait(); won.Load() != 1 || len(r.Events(t, "oidc.token")) != 2 {
		t.Errorf("%d won the race, and the log has %d tokens", won.Load(), len(r.Events(t, "oidc.token")))
	}
}

func TestCodesAndTokensEndWithWhatTheyRestOn(t *testing.T) {
	r := newRig(t)
	for name, end := range map[string]func(a *app, subscriber string) error{
		"time":     func(*app, string) error { r.Advance(10*time.Minute + time.Second); return nil },
		"logout":   func(*app, string) error { return r.Login.Logout(t.Context(), r.session) },
		"sessions": func(_ *app, id string) error { return r.Login.EndAll(t.Context(), id) },
		"revoked":  func(_ *app, id string) error { return r.Accounts.Revoke(t.Context(), id, "left") },
		"level":    func(a *app, _ string) error { return failure(a.change(clientChange{Policy: change{MinAAL: new(2)}})) },
		"secret": func(a *app, _ string) (err error) {
			a.secret, err = a.change(clientChange{NewSecret: true})
			return err
		},
		"removed": func(a *app, _ string) error {
			err := r.Remove(t.Context(), a.id)
			*a = *r.addApp(a.id, clientChange{})
			return err
		},
	} {
		person, a := r.Enrol(t, name), r.addApp(name, clientChange{})
		person.LogIn(t, 1) // another session of theirs must not stand in
		r.session = person.LogIn(t, 1)
		code, tokens := a.code(nil), a.tokens(nil)
		got(a.info(tokens))
		t.Log(name)
		wantCode(t, end(a, person.ID), "")
		wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
		wantCode(t, failure(a.info(tokens)), "invalid_token")
	}
	r.session = r.ada.LogIn(t, 1)
	a := r.addApp("slow", clientChange{})
	code := a.code(nil)
	r.Advance(61 * time.Second)
	wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
}

func TestPrivateKeyJWTIsCheckedAndSpent(t *testing.T) {
	key := newKey()
	a := newRig(t).addApp("app", clientChange{Keys: publicJWK(key)})
	now := a.Now().Unix()
	assertion := func(key *ecdsa.PrivateKey, changes claims) fields {
		return fields{
			"client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
			"client_assertion":      signJWT(key, nil, claims{"iss": "app", "sub": "app", "aud": a.Issuer, "jti": rand.Text(), "exp": now + 300}, changes),
		}
	}
	code := a.code(nil)
	for _, wrong := range []claims{
		{"iss": "other"}, {"sub": "other"}, {"aud": nil}, {"aud": "https://other.example.org"}, {"aud": []string{a.Issuer, "https://other.example.org"}},
		{"jti": nil}, {"exp": nil}, {"exp": now - 61}, {"exp": now + 7200}, {"nbf": now + 120}, {"iat": now + 120},
	} {
		wantCode(t, failure(a.redeem(code, "", assertion(key, wrong))), "invalid_client")
	}
	wantCode(t, failure(a.redeem(code, "", assertion(newKey(), nil))), "invalid_client")
	wantCode(t, failure(a.redeem(code, "", fields{"client_secret": "anything"})), "invalid_client")
	once := assertion(key, nil)
	wantCode(t, failure(a.redeem("guess", "", once)), "invalid_grant")
	a.Advance(5*time.Minute + 50*time.Second)
	code = a.code(nil)
	wantCode(t, failure(a.redeem(code, "", once)), "invalid_client")
	wantCode(t, failure(a.redeem(code, "", assertion(key, claims{"aud": a.Issuer + "/oidc/token"}))), "")

	got(a.change(clientChange{NewSecret: true}))
	wantCode(t, failure(a.redeem(a.code(nil), "", assertion(key, nil))), "invalid_client")
}

func TestDPoPBindsTokensToAKey(t *testing.T) {
	key := newKey()
	a := newRig(t).addApp("app", clientChange{})
	thumbprint := base64.RawURLEncoding.EncodeToString(got((&jose.JSONWebKey{Key: key.Public()}).Thumbprint(crypto.SHA256)))
	code, now := a.code(fields{"dpop_jkt": thumbprint}), a.Now().Unix()
	plain := claims{"jti": "j", "htm": "POST", "htu": a.Issuer + "/oidc/token", "iat": now}
	for _, proof := range []string{
		"", "junk", a.proof(newKey(), nil), a.proof(key, nil) + "," + a.proof(key, nil),
		signJWT(key, &jose.SignerOptions{EmbedJWK: true}, plain, nil),
		signJWT(key, new(jose.SignerOptions).WithType("dpop+jwt"), plain, nil),
		signJWT(newKey(), new(jose.SignerOptions).WithType("dpop+jwt").WithHeader("jwk", jose.JSONWebKey{Key: key.Public()}), plain, nil),
		a.proof(key, claims{"jti": nil}), a.proof(key, claims{"htm": "GET"}), a.proof(key, claims{"htu": a.Issuer + "/oidc/userinfo"}),
		a.proof(key, claims{"iat": nil}), a.proof(key, claims{"iat": now - 62}), a.proof(key, claims{"iat": now + 62}),
	} {
		wantCode(t, failure(a.redeem(code, proof, nil)), "invalid_dpop_proof")
	}
	proof := a.proof(key, claims{"htu": strings.ToUpper(a.Issuer) + "/oidc/token?x=1"})
	bound, bearer := got(a.redeem(code, proof, nil)), a.tokens(nil)
	if !bound.Bound || bearer.Bound {
		t.Errorf("bound: %t and %t", bound.Bound, bearer.Bound)
	}
	wantCode(t, failure(a.redeem(a.code(nil), proof, nil)), "invalid_dpop_proof")

	call := func(tokens openid.Tokens, key *ecdsa.PrivateKey, hash string) oidc.Call {
		return oidc.Call{Method: "GET", Authorization: "DPoP " + string(tokens.Access), DPoP: a.proof(key, claims{"htm": "GET", "htu": a.Issuer + "/oidc/userinfo", "ath": hash})}
	}
	info := func(c oidc.Call) error { return failure(a.OIDC.UserInfo(t.Context(), c)) }
	good := call(bound, key, hashed(string(bound.Access)))
	wantCode(t, info(good), "")
	wantCode(t, info(good), "invalid_dpop_proof")
	wantCode(t, info(call(bound, key, hashed("another token"))), "invalid_dpop_proof")
	wantCode(t, info(call(bound, newKey(), hashed(string(bound.Access)))), "invalid_token")
	wantCode(t, info(call(bearer, key, hashed(string(bearer.Access)))), "invalid_token")
	wantCode(t, failure(a.info(bound)), "invalid_token")
	wantCode(t, info(oidc.Call{Method: "POST", Form: "access_token=" + string(bound.Access)}), "invalid_token")
	wantCode(t, info(oidc.Call{Method: "POST", Form: "access_token=" + string(bearer.Access)}), "")

	got(a.change(clientChange{RequireDPoP: new(true)}))
	wantCode(t, failure(a.redeem(a.code(nil), "", nil)), "invalid_dpop_proof")
}
