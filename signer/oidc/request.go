package oidc

import (
	"cmp"
	"crypto"
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	maxNonce     = 512
	maxLoginHint = 256
)

// A Message is an authentication request that has not been checked.
type Message struct{ form url.Values }

// ReadMessage decodes a query string or a form body.
func ReadMessage(raw string) (Message, error) {
	form, err := readForm(raw)
	if err == nil && form.Get("client_id") == "" {
		err = fail(InvalidRequest, "client_id is missing")
	}
	return Message{form}, err
}

// ClientID names the client that the message claims to be from.
func (m Message) ClientID() string { return m.form.Get("client_id") }

// A Request is a checked authentication request.
type Request struct {
	Reply Reply
	// Failure, if set, is the only answer, and the fields below it mean nothing.
	Failure *Error

	Scopes []string
	// Claims are those that the claims parameter names, in order of name.
	Claims           []Asked
	Nonce, Challenge string
	// Thumbprint, if set, is that of the only DPoP key that may redeem the code.
	Thumbprint string
	// Subject, if set, is the only sub that the answer may have.
	Subject string
	// LoginHint is the client's guess at the username. It proves nothing.
	LoginHint string
	// Classes are values of acr, the preferred first.
	Classes          []string
	ClassesEssential bool
	// MaxAge is nil if a login of any age will do, and zero if it must be new.
	MaxAge *time.Duration
	// Passive forbids asking the person anything. Consent demands asking them.
	Passive, Consent bool
}

// An Asked claim is one that a client names.
type Asked struct {
	Name      string
	Essential bool
}

// CheckRequest is that of a confidential Client which must use PKCE.
func CheckRequest(m Message, redirectURIs []string, keys []crypto.PublicKey) (Request, error) {
	return Client{RedirectURIs: redirectURIs}.CheckRequest(m, keys)
}

// CheckRequest returns an error only if the client must not be told of it,
// because the redirect URI is not one of its own. The provider's keys verify an
// id_token_hint.
func (c Client) CheckRequest(m Message, keys []crypto.PublicKey) (Request, error) {
	form := m.form
	if !c.Redirects(form.Get("redirect_uri")) {
		return Request{}, fail(InvalidRequest, "redirect_uri is missing, or is not exactly one that the client registered")
	}
	r := Request{
		Reply:  Reply{RedirectURI: form.Get("redirect_uri"), State: form.Get("state"), Post: form.Get("response_mode") == "form_post"},
		Scopes: strings.Fields(form.Get("scope")), Classes: strings.Fields(form.Get("acr_values")),
		Nonce: form.Get("nonce"), Challenge: form.Get("code_challenge"), Thumbprint: form.Get("dpop_jkt"),
	}
	// A hint that no form could hold is dropped, since it is only a hint.
	if hint := form.Get("login_hint"); len(hint) <= maxLoginHint && !strings.ContainsFunc(hint, func(r rune) bool { return !unicode.IsPrint(r) }) {
		r.LoginHint = hint
	}
	failure := cmp.Or(r.checkFlow(form, c), r.readPrompt(form), r.readClaims(form.Get("claims")), r.readHint(form.Get("id_token_hint"), keys))
	if failure != nil {
		r = Request{Reply: r.Reply, Failure: failure}
	}
	return r, nil
}

func (r *Request) checkFlow(form url.Values, c Client) *Error {
	withoutPKCE := c.PKCEOptional && !c.Public && r.Challenge+form.Get("code_challenge_method") == ""
	switch {
	case form.Get("request") != "":
		return fail(RequestNotSupported, "send the parameters themselves, not a request object")
	case form.Get("request_uri") != "":
		return fail(RequestURINotSupported, "send the parameters themselves, not a request_uri")
	case form.Get("response_type") == "":
		return fail(InvalidRequest, "response_type is missing")
	case form.Get("response_type") != "code":
		return fail(UnsupportedResponseType, "response_type must be code")
	case !slices.Contains([]string{"", "query", "form_post"}, form.Get("response_mode")):
		return fail(InvalidRequest, "response_mode must be query or form_post")
	case !slices.Contains(r.Scopes, "openid"):
		return fail(InvalidScope, "scope must include openid")
	case !withoutPKCE && (form.Get("code_challenge_method") != "S256" || !isHash(r.Challenge)):
		return fail(InvalidRequest, "PKCE is required, or was begun: send code_challenge_method=S256 and a code_challenge of 43 base64url characters")
	case r.Thumbprint != "" && !isHash(r.Thumbprint):
		return fail(InvalidRequest, "dpop_jkt is not a SHA-256 thumbprint in base64url")
	case len(r.Nonce) > maxNonce:
		return fail(InvalidRequest, "nonce is over the limit of %d bytes", maxNonce)
	}
	return nil
}

func prompts() []string { return []string{"none", "login", "consent", "select_account"} }

func (r *Request) readPrompt(form url.Values) *Error {
	if text := form.Get("max_age"); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return fail(InvalidRequest, "max_age must be a number of seconds")
		}
		r.MaxAge = new(time.Duration(seconds) * time.Second)
	}
	asked := strings.Fields(form.Get("prompt"))
	for _, prompt := range asked {
		switch {
		case !slices.Contains(prompts(), prompt):
			return fail(InvalidRequest, "prompt must be among %v", prompts())
		case prompt == "none" && len(asked) > 1:
			return fail(InvalidRequest, "prompt none goes with no other value")
		case prompt == "login", prompt == "select_account":
			r.MaxAge = new(time.Duration(0))
		}
	}
	r.Passive, r.Consent = slices.Contains(asked, "none"), slices.Contains(asked, "consent")
	return nil
}

// A wish is a member of the claims parameter (Core 5.5.1).
type wish struct {
	Essential bool            `json:"essential"`
	Value     json.RawMessage `json:"value"`
	Values    json.RawMessage `json:"values"`
}

func (w wish) texts() (texts []string, ok bool) {
	switch {
	case w.Values != nil:
		return texts, json.Unmarshal(w.Values, &texts) == nil
	case w.Value != nil:
		texts = make([]string, 1)
		return texts, json.Unmarshal(w.Value, &texts[0]) == nil
	default:
		return nil, true
	}
}

func (r *Request) readClaims(text string) *Error {
	var claims struct {
		IDToken  map[string]wish `json:"id_token"`
		UserInfo map[string]wish `json:"userinfo"`
	}
	if text != "" && json.Unmarshal([]byte(text), &claims) != nil {
		return fail(InvalidRequest, "claims is not a JSON object of claim requests")
	}
	essential := map[string]bool{}
	for _, wishes := range []map[string]wish{claims.IDToken, claims.UserInfo} {
		for name, w := range wishes {
			essential[name] = essential[name] || w.Essential
		}
	}
	for _, name := range slices.Sorted(maps.Keys(essential)) {
		r.Claims = append(r.Claims, Asked{name, essential[name]})
	}
	classes, classesOK := claims.IDToken["acr"].texts()
	subjects, subjectsOK := claims.IDToken["sub"].texts()
	if !classesOK || !subjectsOK || len(subjects) > 1 {
		return fail(InvalidRequest, "claims must give acr as strings, and sub as one string")
	}
	if len(classes) > 0 {
		r.Classes, r.ClassesEssential = classes, claims.IDToken["acr"].Essential
	}
	if len(subjects) == 1 {
		r.Subject = subjects[0]
	}
	return nil
}

func (r *Request) readHint(hint string, keys []crypto.PublicKey) *Error {
	if hint == "" {
		return nil
	}
	claims, failure := verifyHint(hint, keys)
	if failure != nil {
		return failure
	}
	if r.Subject != "" && r.Subject != claims.Subject {
		return fail(InvalidRequest, "id_token_hint and claims name different subjects")
	}
	r.Subject = claims.Subject
	return nil
}
