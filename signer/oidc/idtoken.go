package oidc

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// The typ of each token keeps one from passing for the other.
const (
	idTokenType     = "JWT"
	logoutTokenType = "logout+jwt"
)

// An Algorithm signs ID tokens.
type Algorithm string

// The algorithms.
const (
	RS256 Algorithm = "RS256"
	PS256 Algorithm = "PS256"
	ES256 Algorithm = "ES256"
	ES384 Algorithm = "ES384"
)

// AlgorithmsFor lists what a provider's key can sign with, the default first.
func AlgorithmsFor(public crypto.PublicKey) []Algorithm {
	switch key := public.(type) {
	case *rsa.PublicKey:
		return []Algorithm{RS256, PS256}
	case *ecdsa.PublicKey:
		return map[elliptic.Curve][]Algorithm{elliptic.P256(): {ES256}, elliptic.P384(): {ES384}}[key.Curve]
	default:
		return nil
	}
}

// A Cipher encrypts ID tokens.
type Cipher string

// The ciphers.
const (
	A256GCM Cipher = "A256GCM"
	A128GCM Cipher = "A128GCM"
	A256CBC Cipher = "A256CBC-HS512"
	A128CBC Cipher = "A128CBC-HS256"
)

// An IDToken is what a client is told about a login.
type IDToken struct {
	Person
	ID, Audience, Nonce string
	// Session is the sid, which is left out if it is empty.
	Session string
	// Class is the acr, and Methods the amr.
	Class                            string
	Methods                          []string
	AuthenticatedAt, Issued, Expires time.Time
	// AccessToken is the one that goes with it. Only its hash is included.
	AccessToken string
}

// Sign returns an ID token as a compact JWS.
func (p Provider) Sign(key crypto.Signer, algorithm Algorithm, t IDToken) (string, error) {
	c, hash := t.claims(), algorithm.hash()
	set(c, "iss", p.Issuer)
	set(c, "aud", t.Audience)
	set(c, "jti", t.ID)
	set(c, "iat", t.Issued.Unix())
	set(c, "exp", t.Expires.Unix())
	set(c, "auth_time", t.AuthenticatedAt.Unix())
	set(c, "acr", t.Class)
	set(c, "amr", t.Methods)
	set(c, "at_hash", encode(digest(hash, t.AccessToken)[:hash.Size()/2]))
	if t.Nonce != "" {
		set(c, "nonce", t.Nonce)
	}
	if t.Session != "" {
		set(c, "sid", t.Session)
	}
	return c.sign(key, algorithm, idTokenType)
}

func (a Algorithm) hash() crypto.Hash {
	if a == ES384 {
		return crypto.SHA384
	}
	return crypto.SHA256
}

func (c claims) sign(key crypto.Signer, algorithm Algorithm, tokenType string) (string, error) {
	if !slices.Contains(AlgorithmsFor(key.Public()), algorithm) {
		return "", fmt.Errorf("the key cannot sign with %s", algorithm)
	}
	id, err := thumbprint(key.Public())
	if err != nil {
		return "", err
	}
	payload, err := json.Marshal(c)
	if err != nil {
		return "", err
	}
	input := encode(fmt.Appendf(nil, `{"alg":%q,"kid":%q,"typ":%q}`, algorithm, id, tokenType)) + "." + encode(payload)
	signature, err := signDigest(key, algorithm, algorithm.hash(), digest(algorithm.hash(), input))
	if err != nil {
		return "", err
	}
	return input + "." + encode(signature), nil
}

type hintClaims struct {
	jwt.Claims
	Session string `json:"sid"`
}

// verifyHint reads one of our own ID tokens. It takes an expired one too, as Core 3.1.2.2 advises.
func verifyHint(hint string, keys []crypto.PublicKey) (c hintClaims, _ *Error) {
	token, err := jwt.ParseSigned(hint, clientAlgorithms())
	if err != nil || token.Headers[0].ExtraHeaders[jose.HeaderType] == logoutTokenType ||
		!slices.ContainsFunc(keys, func(key crypto.PublicKey) bool { return token.Claims(key, &c) == nil }) {
		return c, fail(InvalidRequest, "id_token_hint is not signed by a key of this provider")
	}
	return c, nil
}

func digest(hash crypto.Hash, text string) []byte {
	h := hash.New()
	h.Write([]byte(text))
	return h.Sum(nil)
}

// signDigest follows RFC 7518: a PSS salt as long as the hash, and r and s at fixed width.
func signDigest(key crypto.Signer, algorithm Algorithm, hash crypto.Hash, sum []byte) ([]byte, error) {
	if algorithm == PS256 {
		return key.Sign(rand.Reader, sum, &rsa.PSSOptions{Hash: hash, SaltLength: rsa.PSSSaltLengthEqualsHash})
	}
	signature, err := key.Sign(rand.Reader, sum, hash)
	if err != nil || algorithm == RS256 {
		return signature, err
	}
	var pair struct{ R, S *big.Int }
	width := hash.Size()
	if _, err := asn1.Unmarshal(signature, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*width {
		return nil, errors.New("the key returned a malformed ECDSA signature")
	}
	return append(pair.R.FillBytes(make([]byte, width)), pair.S.FillBytes(make([]byte, width))...), nil
}

// Encrypt nests a signed ID token in a compact JWE.
func Encrypt(signed string, to Key, cipher Cipher) (string, error) {
	public, err := x509.ParsePKIXPublicKey(to.Public)
	if err != nil {
		return "", err
	}
	recipient := jose.Recipient{Algorithm: jose.KeyAlgorithm(cmp.Or(to.Algorithm, keyAlgorithmsFor(public)[0])), Key: public, KeyID: to.ID}
	encrypter, err := jose.NewEncrypter(jose.ContentEncryption(cipher), recipient, new(jose.EncrypterOptions).WithContentType("JWT"))
	if err != nil {
		return "", err
	}
	encrypted, err := encrypter.Encrypt([]byte(signed))
	if err != nil {
		return "", err
	}
	return encrypted.CompactSerialize()
}
