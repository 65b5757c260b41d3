package federation_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/url"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/signer/oidc"
)

const callback = "https://app.example.org/callback"

type (
	clientChange = openid.ClientChange
	settings     = openid.SettingsChange
	// fields replace or add to parameters, and claims to a JWT's. An empty one is removed.
	fields = map[string]string
	claims = map[string]any
)

// An app is an OpenID Connect client.
type app struct {
	*rig
	id, secret string
}

func (r *rig) addApp(id string, c clientChange) *app {
	r.t.Helper()
	if c.RedirectURIs == nil {
		c.RedirectURIs = &[]string{callback, callback + "?tenant=1"}
	}
	_, secret, err := r.OIDC.AddClient(r.t.Context(), id, c)
	wantCode(r.t, err, "")
	return &app{r, id, string(secret)}
}

func set(s settings) clientChange { return clientChange{SettingsChange: s} }

func (a *app) change(c clientChange) (string, error) {
	_, secret, err := a.OIDC.ChangeClient(a.t.Context(), a.id, c)
	return string(secret), err
}

func hashed(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func verifier() string { return strings.Repeat("v", 43) }

func form(base, changes fields) string {
	maps.Copy(base, changes)
	values := url.Values{}
	for name, value := range base {
		if value != "" {
			values.Set(name, value)
		}
	}
	return values.Encode()
}

func (a *app) request(changes fields) (federation.Accepted, error) {
	return a.OIDC.Accept(a.t.Context(), form(fields{
		"client_id": a.id, "redirect_uri": callback, "response_type": "code", "scope": "openid email", "state": "a b&c", "nonce": "n",
		"code_challenge": hashed(verifier()), "code_challenge_method": "S256",
	}, changes))
}

// answer returns the parameters that the browser would bring to the client.
func (a *app) answer(handle string, c choice) (url.Values, error) {
	out, err := a.OIDC.Respond(a.t.Context(), a.session, handle, c)
	return got(url.Parse(out.URL)).Query(), err
}

func (a *app) code(changes fields, release ...string) string {
	return got(a.answer(got(a.request(changes)).Handle, choice{Release: release})).Get("code")
}

func (a *app) redeem(code, proof string, changes fields) (openid.Tokens, error) {
	return a.OIDC.Redeem(a.t.Context(), oidc.Call{Method: "POST", DPoP: proof, Form: form(fields{
		"grant_type": "authorization_code", "code": code, "redirect_uri": callback, "code_verifier": verifier(),
		"client_id": a.id, "client_secret": a.secret,
	}, changes)})
}

func (a *app) tokens(changes fields, release ...string) openid.Tokens {
	return got(a.redeem(a.code(changes, release...), "", nil))
}

func (a *app) info(tokens openid.Tokens) (string, error) {
	answer, err := a.OIDC.UserInfo(a.t.Context(), oidc.Call{Method: "GET", Authorization: "Bearer " + string(tokens.Access)})
	return string(answer), err
}

// call is what the client posts to an endpoint at which it authenticates.
func (a *app) call(proof string, f fields) oidc.Call {
	return oidc.Call{Method: "POST", DPoP: proof, Form: form(fields{"client_id": a.id, "client_secret": a.secret}, f)}
}

func (a *app) refresh(tokens openid.Tokens, proof string) (openid.Tokens, error) {
	return a.OIDC.Redeem(a.t.Context(), a.call(proof, fields{"grant_type": "refresh_token", "refresh_token": string(tokens.Refresh)}))
}

func (a *app) introspect(token []byte) (c claims) {
	wantCode(a.t, json.Unmarshal(got(a.OIDC.Introspect(a.t.Context(), a.call("", fields{"token": string(token)}))), &c), "")
	return c
}

func (a *app) revoke(token []byte) error {
	return a.OIDC.Revoke(a.t.Context(), a.call("", fields{"token": string(token)}))
}

func payloadOf(tokens openid.Tokens) (c claims) {
	if err := json.Unmarshal(got(base64.RawURLEncoding.DecodeString(strings.Split(tokens.IDToken, ".")[1])), &c); err != nil {
		panic(err)
	}
	return c
}

func failure[T any](_ T, err error) error { return err }

func newKey() *ecdsa.PrivateKey { return got(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func publicJWK(key *ecdsa.PrivateKey) *string {
	return new(string(got(json.Marshal(jose.JSONWebKey{Key: key.Public()}))))
}

func signJWT(key *ecdsa.PrivateKey, options *jose.SignerOptions, base, changes claims) string {
	maps.Copy(base, changes)
	maps.DeleteFunc(base, func(_ string, value any) bool { return value == nil })
	return got(jwt.Signed(got(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, options))).Claims(base).Serialize())
}

func (a *app) proof(key *ecdsa.PrivateKey, changes claims) string {
	return signJWT(key, (&jose.SignerOptions{EmbedJWK: true}).WithType("dpop+jwt"),
		claims{"jti": rand.Text(), "htm": "POST", "htu": a.Issuer + "/oidc/token", "iat": a.Now().Unix()}, changes)
}
