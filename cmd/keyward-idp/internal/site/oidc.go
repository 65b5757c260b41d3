package site

import (
	"encoding/json"
	"errors"
	"mime"
	"net/http"
	"strings"

	"github.com/keyward/keyward/signer/client"
)

const jsonType = "application/json"

func (s *Site) mountOIDC() {
	s.protocols["oidc"] = protocol{
		answer: func(v *visit, answer client.Answer) (departure, error) {
			return oidcDeparture(s.Signer.RespondOIDC(v, v.session, answer))
		},
		refuse: func(v *visit, handle string, why refusal) (departure, error) {
			failure := client.AccessDenied
			if why == tooWeak {
				failure = client.UnmetRequirements
			}
			return oidcDeparture(s.Signer.RefuseOIDC(v, handle, failure))
		},
	}
	s.open("/.well-known/openid-configuration", func(v *visit) error {
		configuration, err := s.Signer.OIDCDiscoveryWithSessions(v)
		return v.send(jsonType, configuration, err)
	}, (*visit).failProgram, "GET")
	s.open("/oidc/jwks", func(v *visit) error {
		keys, err := s.Signer.OIDCKeys(v)
		return v.send(jsonType, keys, err)
	}, (*visit).failProgram, "GET")
	s.open("/oidc/token", (*visit).redeemCode, (*visit).failToken, "POST")
	s.open("/oidc/revoke", (*visit).revokeToken, (*visit).failToken, "POST")
	s.open("/oidc/userinfo", (*visit).userInfo, (*visit).failUserInfo, "GET", "POST")
	s.route("POST /oidc/introspect", (*visit).introspect, (*visit).failToken)
	s.entrance("GET /oidc/authorize", (*visit).acceptOIDC)
	s.entrance("POST /oidc/authorize", (*visit).acceptOIDC)
	s.mountOIDCLogout()
}

// open adds an address that any site's script may call. None of them acts on a cookie,
// so a script gets nothing that its author could not fetch with the same values.
func (s *Site) open(path string, h handler, fail func(*visit, error), methods ...string) {
	allow := func(v *visit) http.Header {
		header := v.w.Header()
		header.Set("Access-Control-Allow-Origin", "*")
		header.Set("Access-Control-Expose-Headers", "WWW-Authenticate, Retry-After")
		return header
	}
	failOpenly := func(v *visit, err error) {
		allow(v)
		fail(v, err)
	}
	for _, method := range methods {
		s.route(method+" "+path, func(v *visit) error {
			allow(v)
			return h(v)
		}, failOpenly)
	}
	s.route("OPTIONS "+path, func(v *visit) error {
		header := allow(v)
		header.Set("Access-Control-Allow-Methods", strings.Join(methods, ", "))
		header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, DPoP")
		header.Set("Access-Control-Max-Age", "7200")
		v.w.WriteHeader(http.StatusNoContent)
		return nil
	}, failOpenly)
}

func oidcDeparture(response client.OIDCResponse, err error) (departure, error) {
	return departure{URL: response.URL, Form: response.Form}, err
}

func (v *visit) acceptOIDC() (err error) {
	message := v.r.URL.RawQuery
	if v.r.Method == http.MethodPost {
		if message, err = v.body(); err != nil {
			return err
		}
	}
	request, err := v.site.Signer.AcceptOIDC(v, client.OIDCMessage{Message: message})
	if err != nil {
		return err
	}
	return v.begin("oidc", request)
}

// oidcCall passes on what a client sent, and checks none of it.
func (v *visit) oidcCall() (call client.OIDCCall, err error) {
	header := func(name string) string { return strings.Join(v.r.Header.Values(name), ",") }
	call = client.OIDCCall{Method: v.r.Method, Authorization: header("Authorization"), DPoP: header("DPoP")}
	if media, _, _ := mime.ParseMediaType(header("Content-Type")); media == "application/x-www-form-urlencoded" {
		call.Form, err = v.body()
	}
	return call, err
}

func (v *visit) redeemCode() error {
	call, err := v.oidcCall()
	if err != nil {
		return err
	}
	tokens, err := v.site.Signer.RedeemOIDC(v, call)
	if err != nil {
		return err
	}
	body, err := json.Marshal(tokens) //nolint:gosec // the tokens are the answer
	v.w.Header().Set("Pragma", "no-cache")
	return v.send(jsonType, body, err)
}

func (v *visit) userInfo() error {
	call, err := v.oidcCall()
	if err != nil {
		return err
	}
	claims, err := v.site.Signer.OIDCUserInfo(v, call)
	return v.send(jsonType, claims, err)
}

func (v *visit) revokeToken() error {
	call, err := v.oidcCall()
	if err != nil {
		return err
	}
	return v.send(jsonType, []byte("{}"), v.site.Signer.RevokeOIDC(v, call))
}

func (v *visit) introspect() error {
	call, err := v.oidcCall()
	if err != nil {
		return err
	}
	answer, err := v.site.Signer.IntrospectOIDC(v, call)
	return v.send(jsonType, answer, err)
}

// An oauthError is the body of RFC 6749 5.2.
type oauthError struct {
	Code        string `json:"error"`
	Description string `json:"error_description,omitempty"`
}

func (v *visit) oauthError(err error) (int, oauthError) {
	status := v.explain(err).status
	switch problem, refused := errors.AsType[*client.Problem](err); {
	case refused && (status == http.StatusBadRequest || status == http.StatusUnauthorized):
		return status, oauthError{problem.Code, problem.Detail}
	case status == http.StatusBadRequest, status == http.StatusRequestEntityTooLarge:
		return http.StatusBadRequest, oauthError{"invalid_request", "the request is too large or cannot be read"}
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		return status, oauthError{Code: "temporarily_unavailable"}
	default:
		return http.StatusInternalServerError, oauthError{Code: "server_error"}
	}
}

func (v *visit) writeOAuth(status int, e oauthError) {
	body, _ := json.Marshal(e) // strings always encode
	v.write(status, jsonType, body)
}

func (v *visit) failToken(err error) {
	status, e := v.oauthError(err)
	if status == http.StatusUnauthorized {
		v.w.Header().Set("WWW-Authenticate", `Basic realm="token"`)
	}
	v.writeOAuth(status, e)
}

// failUserInfo challenges as RFC 6750 section 3 and RFC 9449 7.1 ask: under the
// scheme that was tried, and with no error for a request that tried none.
func (v *visit) failUserInfo(err error) {
	status, e := v.oauthError(err)
	if e.Code == "invalid_dpop_proof" {
		status = http.StatusUnauthorized
	}
	switch scheme, _, _ := strings.Cut(v.r.Header.Get("Authorization"), " "); {
	case status != http.StatusUnauthorized && status != http.StatusBadRequest:
	case scheme == "" && v.r.ContentLength == 0:
		v.w.Header().Set("WWW-Authenticate", `Bearer realm="userinfo", DPoP realm="userinfo"`)
	case strings.EqualFold(scheme, "DPoP"):
		v.w.Header().Set("WWW-Authenticate", `DPoP error="`+e.Code+`"`)
	default:
		v.w.Header().Set("WWW-Authenticate", `Bearer error="`+e.Code+`"`)
	}
	v.writeOAuth(status, e)
}
