package oidc

import (
	"crypto"
	"encoding/json"
	"net/url"
	"time"
)

const maxLogoutState = 1024

// A LogoutRequest is a client's wish that a browser's session end (RP-Initiated Logout 1.0).
type LogoutRequest struct {
	// ClientID is empty if the request names no client.
	ClientID string
	// Session is the sid of a verified id_token_hint, or empty.
	Session            string
	redirectURI, state string
}

// ReadLogout decodes a query string or a form body. The provider's keys verify its id_token_hint.
func (p Provider) ReadLogout(raw string, keys []crypto.PublicKey) (LogoutRequest, error) {
	form, err := readForm(raw)
	if err != nil {
		return LogoutRequest{}, err
	}
	r := LogoutRequest{ClientID: form.Get("client_id"), redirectURI: form.Get("post_logout_redirect_uri"), state: form.Get("state")}
	if len(r.state) > maxLogoutState {
		return LogoutRequest{}, fail(InvalidRequest, "state is over the limit of %d bytes", maxLogoutState)
	}
	if form.Get("id_token_hint") == "" {
		return r, nil
	}
	hint, failure := verifyHint(form.Get("id_token_hint"), keys)
	switch {
	case failure != nil:
		return LogoutRequest{}, failure
	case hint.Issuer != p.Issuer || len(hint.Audience) != 1 || r.ClientID != "" && r.ClientID != hint.Audience[0]:
		return LogoutRequest{}, fail(InvalidRequest, "id_token_hint was not issued by this provider to this client")
	}
	r.ClientID, r.Session = hint.Audience[0], hint.Session
	return r, nil
}

// Onward returns where the browser goes afterwards, or "" for nowhere. The client's
// RedirectURIs are those that it registered for after a logout.
func (r LogoutRequest) Onward(c Client) (string, error) {
	switch {
	case r.redirectURI == "":
		return "", nil
	case !c.Redirects(r.redirectURI):
		return "", fail(InvalidRequest, "post_logout_redirect_uri is not one that the client registered, or no client is named")
	case r.state == "":
		return r.redirectURI, nil
	}
	return withQuery(r.redirectURI, url.Values{"state": {r.state}}), nil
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
