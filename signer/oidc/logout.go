package oidc

import (
	"crypto"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
)

const maxLogoutState = 1024

// A LogoutRequest is a client's wish that a browser's session end (RP-Initiated Logout 1.0).
type LogoutRequest struct {
	// ClientID is empty if the request names no client.
	ClientID string
	// Session is the sid of a verified id_token_hint, or empty.
	Session            string
	redirectURI, state string
	// flaw is for Onward to report.
	flaw error
}

// ReadLogout decodes a query string or a form body. The provider's keys verify its id_token_hint.
// A hint or a state that is refused counts as absent here, and makes Onward fail.
func (p Provider) ReadLogout(raw string, keys []crypto.PublicKey) (LogoutRequest, error) {
	form, err := readForm(raw)
	if err != nil {
		return LogoutRequest{}, err
	}
	r := LogoutRequest{ClientID: form.Get("client_id"), redirectURI: form.Get("post_logout_redirect_uri"), state: form.Get("state")}
	if len(r.state) > maxLogoutState {
		r.state, r.flaw = "", fail(InvalidRequest, "state is over the limit of %d bytes", maxLogoutState)
	}
	if form.Get("id_token_hint") == "" {
		return r, nil
	}
	hint, failure := verifyHint(form.Get("id_token_hint"), keys)
	switch {
	case failure != nil:
		r.flaw = failure
	case hint.Issuer != p.Issuer || len(hint.Audience) != 1 || r.ClientID != "" && r.ClientID != hint.Audience[0]:
		r.flaw = fail(InvalidRequest, "id_token_hint was not issued by this provider to this client")
	default:
		r.ClientID, r.Session = hint.Audience[0], hint.Session
	}
	return r, nil
}

// Onward returns where the browser goes afterwards, or "" for nowhere. The client's
// RedirectURIs are those that it registered for after a logout.
func (r LogoutRequest) Onward(c Client) (string, error) {
	switch {
	case r.flaw != nil || r.redirectURI == "":
		return "", r.flaw
	case !c.Redirects(r.redirectURI):
		return "", fail(InvalidRequest, "post_logout_redirect_uri is not one that the client registered")
	}
	return r.withState(), nil
}

// OnwardWithin is Onward for a client that could register no address for after a
// logout. It returns "" unless the address has the origin of one of the URIs.
func (r LogoutRequest) OnwardWithin(uris []string) string {
	origin := originOf(r.redirectURI)
	if origin == "" || !slices.ContainsFunc(uris, func(uri string) bool { return originOf(uri) == origin }) {
		return ""
	}
	return r.withState()
}

// originOf is "" for a URI that could not be registered, in which a browser might see another host.
func originOf(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || CheckRedirectURI(uri) != nil {
		return ""
	}
	usual := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.Map(lowerASCII, u.Host), usual)
}

// lowerASCII leaves alone what a percent sign may have brought into a host.
func lowerASCII(r rune) rune {
	if r > unicode.MaxASCII {
		return r
	}
	return unicode.ToLower(r)
}

func (r LogoutRequest) withState() string {
	if r.state == "" {
		return r.redirectURI
	}
	return withQuery(r.redirectURI, url.Values{"state": {r.state}})
}

// A LogoutToken tells a client that a session has ended (Back-Channel Logout 1.0).
type LogoutToken struct {
	ID, Audience, Subject, Session string
	Issued, Expires                time.Time
}

// SignLogout returns a logout token as a compact JWS.
func (p Provider) SignLogout(key crypto.Signer, algorithm Algorithm, t LogoutToken) (string, error) {
	c := claims{"events": json.RawMessage(`{"http://schemas.openid.net/event/backchannel-logout":{}}`)}
	set(c, "iss", p.Issuer)
	set(c, "aud", t.Audience)
	set(c, "jti", t.ID)
	set(c, "iat", t.Issued.Unix())
	set(c, "exp", t.Expires.Unix())
	set(c, "sub", t.Subject)
	set(c, "sid", t.Session)
	return c.sign(key, algorithm, logoutTokenType)
}
