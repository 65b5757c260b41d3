// Package oidc reads and writes the messages of OpenID Connect's code flow. It
// takes values and returns values: it stores nothing, reads no clock, and
// leaves it to its caller to accept each one-time value once.
package oidc

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"
)

// maxMessage bounds a query string, a form or a header, in bytes.
const maxMessage = 16 << 10

// A Provider is an OpenID provider. Its endpoints lie below its issuer.
type Provider struct{ Issuer string }

const (
	authorizePath  = "/oidc/authorize"
	tokenPath      = "/oidc/token" //nolint:gosec // a path, not a credential
	userInfoPath   = "/oidc/userinfo"
	keysPath       = "/oidc/jwks"
	revokePath     = "/oidc/revoke"
	introspectPath = "/oidc/introspect"
	logoutPath     = "/oidc/logout"
)

func (p Provider) endpoint(path string) string { return strings.TrimSuffix(p.Issuer, "/") + path }

// A Code names an error to a client.
type Code string

// The codes of RFC 6749, RFC 6750, RFC 9449 and OpenID Connect.
const (
	AccessDenied            Code = "access_denied"
	ConsentRequired         Code = "consent_required"
	InvalidClient           Code = "invalid_client"
	InvalidGrant            Code = "invalid_grant"
	InvalidProof            Code = "invalid_dpop_proof"
	InvalidRequest          Code = "invalid_request"
	InvalidScope            Code = "invalid_scope"
	InvalidToken            Code = "invalid_token"
	LoginRequired           Code = "login_required"
	RequestNotSupported     Code = "request_not_supported"
	RequestURINotSupported  Code = "request_uri_not_supported"
	UnauthorizedClient      Code = "unauthorized_client"
	UnmetRequirements       Code = "unmet_authentication_requirements"
	UnsupportedGrantType    Code = "unsupported_grant_type"
	UnsupportedResponseType Code = "unsupported_response_type"
)

// An Error is what to tell a client. Its description never quotes the client's input.
type Error struct {
	Code        Code
	Description string
}

func (e *Error) Error() string { return e.Description }

func fail(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Description: fmt.Sprintf(format, args...)}
}

func encode(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func hashOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return encode(sum[:])
}

func isHash(text string) bool {
	sum, err := base64.RawURLEncoding.Strict().DecodeString(text)
	return err == nil && len(sum) == sha256.Size && encode(sum) == text
}

// readForm refuses a repeated parameter (RFC 6749 3.1), which two readers could
// take in two ways. Only resource is defined to repeat, and it is ignored.
func readForm(raw string) (url.Values, error) {
	if len(raw) > maxMessage {
		return nil, fail(InvalidRequest, "the request is over the limit of %d bytes", maxMessage)
	}
	form, err := url.ParseQuery(raw)
	if err != nil {
		return nil, fail(InvalidRequest, "the parameters are not form-encoded")
	}
	for name, values := range form {
		if len(values) > 1 && name != "resource" {
			return nil, fail(InvalidRequest, "a parameter is given twice")
		}
		if !utf8.ValidString(values[0]) {
			return nil, fail(InvalidRequest, "a parameter is not valid UTF-8")
		}
	}
	return form, nil
}
