package oidc

import (
	"cmp"
	"crypto/subtle"
	"encoding/base64"
	"net/url"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyward/keyward/hsm"
)

const assertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"

// A Call is a client's request to the token or UserInfo endpoint: its method,
// two of its headers, and its form body.
type Call struct{ Method, Authorization, DPoP, Form string }

func (c Call) read() (form url.Values, scheme, credentials string, err error) {
	if len(c.Authorization) > maxMessage || len(c.DPoP) > maxMessage {
		return nil, "", "", fail(InvalidRequest, "a header is over the limit of %d bytes", maxMessage)
	}
	scheme, credentials, _ = strings.Cut(c.Authorization, " ")
	form, err = readForm(c.Form)
	return form, strings.ToLower(scheme), strings.TrimSpace(credentials), err
}

// A Redemption is a request whose client has not been authenticated yet. It has a
// Secret or an Assertion or, from a public client, neither.
type Redemption struct {
	ClientID, RedirectURI   string
	Secret, Assertion, Code hsm.Secret
	// Verbatim is a Basic secret as it was sent, if that differs. Many clients leave out the form encoding.
	Verbatim hsm.Secret
	// Token is the refresh token that stands in place of a Code, or the token to revoke or introspect.
	Token hsm.Secret
	// path is that of the endpoint, unless it is the token endpoint.
	challenge, path string
}

// ReadRedemption is ReadTokenRequest for a provider that has no public clients
// or refresh tokens, and requires PKCE.
func ReadRedemption(c Call) (Redemption, error) {
	switch r, err := ReadTokenRequest(c); {
	case err != nil:
		return r, err
	case len(r.Token) > 0:
		return r, fail(UnsupportedGrantType, "grant_type must be authorization_code")
	case r.challenge == "":
		return r, fail(InvalidGrant, "code_verifier is missing")
	case len(r.Secret)+len(r.Assertion) == 0:
		return r, errNoClient()
	default:
		return r, nil
	}
}

// ReadTokenRequest decodes a call to the token endpoint, with a code or a refresh token.
func ReadTokenRequest(c Call) (r Redemption, err error) {
	form, scheme, credentials, err := c.read()
	switch grant, verifier := form.Get("grant_type"), form.Get("code_verifier"); {
	case err != nil:
		return r, err
	case c.Method != "POST" || grant == "":
		return r, fail(InvalidRequest, "the token endpoint takes a POST of a form with grant_type")
	case grant == "refresh_token":
		if r.Token = hsm.Secret(form.Get("refresh_token")); len(r.Token) == 0 {
			return r, fail(InvalidRequest, "refresh_token is missing")
		}
	case grant != "authorization_code":
		return r, fail(UnsupportedGrantType, "grant_type must be authorization_code or refresh_token")
	case form.Get("code") == "":
		return r, fail(InvalidRequest, "code is missing")
	case verifier != "" && (len(verifier) < 43 || len(verifier) > 128 || strings.ContainsFunc(verifier, notUnreserved)):
		return r, fail(InvalidGrant, "code_verifier must be 43 to 128 unreserved characters")
	default:
		r.RedirectURI, r.Code = form.Get("redirect_uri"), hsm.Secret(form.Get("code"))
		if verifier != "" {
			r.challenge = hashOf(verifier)
		}
	}
	err = r.readClient(form, scheme, credentials)
	return r, err
}

// ReadRevocation decodes a call to the revocation endpoint (RFC 7009).
func ReadRevocation(c Call) (Redemption, error) { return readAboutToken(c, revokePath) }

// ReadIntrospection decodes a call to the introspection endpoint (RFC 7662).
func ReadIntrospection(c Call) (Redemption, error) { return readAboutToken(c, introspectPath) }

// readAboutToken ignores token_type_hint, as both RFCs allow.
func readAboutToken(c Call, path string) (r Redemption, err error) {
	form, scheme, credentials, err := c.read()
	if err != nil {
		return r, err
	}
	if c.Method != "POST" || form.Get("token") == "" {
		return r, fail(InvalidRequest, "this endpoint takes a POST of a form with token")
	}
	r = Redemption{Token: hsm.Secret(form.Get("token")), path: path}
	err = r.readClient(form, scheme, credentials)
	return r, err
}

func notUnreserved(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("-._~", r)
}

func errNoClient() error {
	return fail(InvalidClient, "one client must authenticate, by client_secret_basic, client_secret_post or private_key_jwt, or be public")
}

func (r *Redemption) readClient(form url.Values, scheme, credentials string) error {
	id, secret, assertion := form.Get("client_id"), form.Get("client_secret"), form.Get("client_assertion")
	r.Secret, r.Assertion = hsm.Secret(secret), hsm.Secret(assertion)
	switch {
	case scheme != "" && secret+assertion != "", secret != "" && assertion != "":
		return fail(InvalidRequest, "the client authenticates in more than one way")
	case scheme == "basic":
		r.readBasic(credentials)
	case assertion != "" && form.Get("client_assertion_type") == assertionType:
		var claims jwt.Claims
		if token, err := jwt.ParseSigned(assertion, clientAlgorithms()); err == nil && token.UnsafeClaimsWithoutVerification(&claims) == nil {
			r.ClientID = claims.Subject
		}
	case scheme == "" && assertion == "":
		r.ClientID = id
	}
	if r.ClientID == "" || cmp.Or(id, r.ClientID) != r.ClientID {
		return errNoClient()
	}
	return nil
}

// readBasic undoes the form encoding of RFC 6749 2.3.1, where there seems to be one.
func (r *Redemption) readBasic(credentials string) {
	pair, err := base64.StdEncoding.DecodeString(credentials)
	if err != nil {
		return
	}
	id, secret, _ := strings.Cut(string(pair), ":")
	r.ClientID, r.Secret = id, hsm.Secret(secret)
	if decoded, err := url.QueryUnescape(id); err == nil && !strings.Contains(decoded, " ") {
		r.ClientID = decoded
	}
	if decoded, err := url.QueryUnescape(secret); err == nil && decoded != secret {
		r.Secret, r.Verbatim = hsm.Secret(decoded), r.Secret
	}
}

// Meets reports whether the request's verifier is the one behind a PKCE challenge.
func (r Redemption) Meets(challenge string) bool {
	return challenge != "" && subtle.ConstantTimeCompare([]byte(r.challenge), []byte(challenge)) == 1
}

// HasVerifier reports whether the request uses PKCE. One that does must not redeem a code
// that has no challenge, which somebody may have stripped (RFC 9700 4.8.2).
func (r Redemption) HasVerifier() bool { return r.challenge != "" }

// ReadAccess returns the access token of a call to the UserInfo endpoint. If it
// came under the DPoP scheme, the proof is checked and returned too.
func (p Provider) ReadAccess(c Call, now time.Time) (hsm.Secret, Proof, error) {
	form, scheme, token, err := c.read()
	switch posted := form.Get("access_token"); {
	case err != nil:
		return nil, Proof{}, err
	case c.Method != "POST" && (c.Method != "GET" || posted != ""):
		return nil, Proof{}, fail(InvalidRequest, "UserInfo takes a GET, or a POST of a form")
	case posted != "" && scheme != "":
		return nil, Proof{}, fail(InvalidRequest, "the access token is sent in more than one way")
	case posted != "":
		return hsm.Secret(posted), Proof{}, nil
	case token == "" || scheme != "bearer" && scheme != "dpop":
		return nil, Proof{}, fail(InvalidToken, "send the access token as Authorization: Bearer or DPoP")
	case scheme == "bearer":
		return hsm.Secret(token), Proof{}, nil
	}
	proof, err := checkProof(c, p.endpoint(userInfoPath), hashOf(token), now)
	return hsm.Secret(token), proof, err
}
