package oidc

import (
	"cmp"
	"crypto/x509"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	// skew is how far a client's clock may be from ours.
	skew = time.Minute
	// maxAssertionLife is the longest that common client libraries give by default.
	maxAssertionLife = time.Hour
)

// A OneTime value must be refused if it comes again before Until. Until leaves
// a margin for nodes whose clocks differ.
type OneTime struct {
	ID    string
	Until time.Time
}

// CheckAssertion authenticates a client by private_key_jwt (RFC 7523 section 3).
func (p Provider) CheckAssertion(r Redemption, keys []Key, now time.Time) (OneTime, error) {
	var claims jwt.Claims
	token, err := jwt.ParseSigned(string(r.Assertion), clientAlgorithms())
	if err != nil || !slices.ContainsFunc(keys, func(key Key) bool { return key.signed(token, &claims) }) {
		return OneTime{}, fail(InvalidClient, "client authentication failed")
	}
	// An assertion that is also addressed to another server could be that server's replay.
	foreign := func(audience string) bool {
		return audience != p.Issuer && audience != p.endpoint(tokenPath) && audience != p.endpoint(cmp.Or(r.path, tokenPath))
	}
	switch expiry := claims.Expiry.Time(); {
	case claims.Issuer != r.ClientID || claims.Subject != r.ClientID:
		return OneTime{}, fail(InvalidClient, "the assertion's iss and sub must be the client ID")
	case len(claims.Audience) == 0 || slices.ContainsFunc(claims.Audience, foreign):
		return OneTime{}, fail(InvalidClient, "the assertion's aud must be the issuer or the token endpoint, and nothing else")
	case claims.ID == "":
		return OneTime{}, fail(InvalidClient, "the assertion has no jti")
	case !expiry.After(now.Add(-skew)) || expiry.After(now.Add(maxAssertionLife+skew)):
		return OneTime{}, fail(InvalidClient, "the assertion's exp must be within the next hour")
	case claims.NotBefore.Time().After(now.Add(skew)) || claims.IssuedAt.Time().After(now.Add(skew)):
		return OneTime{}, fail(InvalidClient, "the assertion is not valid yet")
	default:
		return OneTime{ID: claims.ID, Until: expiry.Add(2 * skew)}, nil
	}
}

// signed ignores kid, which a key that was registered as PEM does not have.
func (k Key) signed(token *jwt.JSONWebToken, claims *jwt.Claims) bool {
	public, err := x509.ParsePKIXPublicKey(k.Public)
	return err == nil && (k.Algorithm == "" || k.Algorithm == token.Headers[0].Algorithm) && token.Claims(public, claims) == nil
}

// A Proof shows that a caller holds a key (RFC 9449). The zero Proof means that none was sent.
type Proof struct {
	OneTime
	Thumbprint string
}

// CheckTokenProof checks the DPoP header of a call to the token endpoint, if it has one.
func (p Provider) CheckTokenProof(c Call, now time.Time) (Proof, error) {
	if c.DPoP == "" {
		return Proof{}, nil
	}
	return checkProof(c, p.endpoint(tokenPath), "", now)
}

// checkProof is RFC 9449 section 4.3.
func checkProof(c Call, endpoint, tokenHash string, now time.Time) (Proof, error) {
	token, err := jwt.ParseSigned(c.DPoP, clientAlgorithms())
	if err != nil {
		return Proof{}, fail(InvalidProof, "the DPoP header must be one JWT, signed with RSA or ECDSA")
	}
	var claims struct {
		ID        string           `json:"jti"`
		Method    string           `json:"htm"`
		URL       string           `json:"htu"`
		Issued    *jwt.NumericDate `json:"iat"`
		TokenHash string           `json:"ath"`
	}
	header := token.Headers[0]
	switch key := header.JSONWebKey; {
	case header.ExtraHeaders[jose.HeaderType] != "dpop+jwt":
		return Proof{}, fail(InvalidProof, "the proof's typ must be dpop+jwt")
	case key == nil || !key.IsPublic() || checkStrength(key.Key) != nil:
		return Proof{}, fail(InvalidProof, "the proof's jwk must be a public key: ECDSA, or RSA of 2048 to 8192 bits")
	case token.Claims(key.Key, &claims) != nil:
		return Proof{}, fail(InvalidProof, "the proof is malformed, or is not signed by its jwk")
	case claims.ID == "":
		return Proof{}, fail(InvalidProof, "the proof has no jti")
	case claims.Method != c.Method || normalURL(claims.URL) != normalURL(endpoint):
		return Proof{}, fail(InvalidProof, "the proof's htm and htu are not those of this request")
	case now.Sub(claims.Issued.Time()).Abs() > skew:
		return Proof{}, fail(InvalidProof, "the proof's iat must be within a minute of now")
	case tokenHash != "" && claims.TokenHash != tokenHash:
		return Proof{}, fail(InvalidProof, "the proof's ath is not the hash of the access token")
	}
	id, err := thumbprint(header.JSONWebKey.Key)
	return Proof{OneTime{ID: claims.ID, Until: claims.Issued.Time().Add(2 * skew)}, id}, err
}

// normalURL drops the query, the fragment, a default port and the host's case.
func normalURL(text string) string {
	u, err := url.Parse(text)
	if err != nil || u.User != nil {
		return ""
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return u.Scheme + "://" + host + u.Path
}
