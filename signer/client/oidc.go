package client

import (
	"bytes"
	"context"
	"encoding/json"
	"net/url"

	"github.com/keyward/keyward/internal/rpc"
)

// An OIDCMessage is an authentication or logout request, exactly as it arrived.
type OIDCMessage struct {
	Message string `json:"message" doc:"The raw query string or form body."`
}

// An OIDCError is an error to tell an OpenID Connect client.
type OIDCError string

// The errors that a front end may choose.
const (
	// AccessDenied is for a person who gave up, or did not agree.
	AccessDenied OIDCError = "access_denied"
	// UnmetRequirements is for one who cannot step up far enough.
	UnmetRequirements OIDCError = "unmet_authentication_requirements"
	// LoginRequired is for a passive request that the front end will not serve.
	LoginRequired OIDCError = "login_required"
)

// An OIDCRefusal ends a request with an error.
type OIDCRefusal struct {
	Request string    `json:"request"`
	Error   OIDCError `json:"error" doc:"access_denied, unmet_authentication_requirements or login_required."`
}

// An OIDCResponse is for the browser to carry to the client.
type OIDCResponse struct {
	// URL is where to redirect the browser to or, if there is a Form, to have it post that.
	URL  string     `json:"url"`
	Form url.Values `json:"form,omitempty" doc:"If present, have the browser post it to url. Otherwise redirect."`
	// Failure is empty if the response holds a code.
	Failure OIDCError `json:"failure,omitempty"`
}

// An OIDCCall is a client's request to the token, UserInfo, revocation or introspection endpoint, as it
// arrived. A header that came more than once has its values joined by commas.
type OIDCCall struct {
	Method        string `json:"method" doc:"GET or POST."`
	Authorization string `json:"authorization,omitempty" doc:"The Authorization header."`
	DPoP          string `json:"dpop,omitempty" doc:"The DPoP header."`
	Form          string `json:"form,omitempty" doc:"The raw form body."`
}

// OIDCTokens are the answer of the token endpoint, in the JSON that clients expect.
type OIDCTokens struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type" doc:"Bearer or DPoP."`
	ExpiresIn   int    `json:"expires_in"`
	IDToken     string `json:"id_token"`
	Scope       string `json:"scope"`
	// RefreshToken works once, and is empty for a client that is given none.
	RefreshToken string `json:"refresh_token,omitempty"`
}

// An OIDCLogout says what a client's logout request allows.
type OIDCLogout struct {
	// RelyingParty and Name are empty if the request names no client.
	RelyingParty string `json:"relying_party,omitempty"`
	Name         string `json:"name,omitempty"`
	Confirm      bool   `json:"confirm" doc:"End the session only if the person agrees, on a form that no other site can send."`
	URL          string `json:"url,omitempty" doc:"Where to send the browser once the session has ended."`
	EitherWay    bool   `json:"either_way,omitempty" doc:"Someone who stays signed in may be sent to url too."`
}

func (c *Client) document(ctx context.Context, path string) ([]byte, error) {
	var content bytes.Buffer
	if err := c.caller.Download(ctx, path, &content); err != nil {
		return nil, err
	}
	return content.Bytes(), nil
}

// OIDCDiscovery returns the JSON to serve at the issuer's /.well-known/openid-configuration.
func (c *Client) OIDCDiscovery(ctx context.Context) ([]byte, error) {
	return c.document(ctx, "/v1/oidc/discovery")
}

// OIDCDiscoveryWithSessions is OIDCDiscovery for a front end that also serves /oidc/revoke, /oidc/introspect
// and /oidc/logout. It names those, refresh tokens, public clients and back-channel logout.
func (c *Client) OIDCDiscoveryWithSessions(ctx context.Context) ([]byte, error) {
	return c.document(ctx, "/v1/oidc/discovery?sessions=true")
}

// OIDCKeys returns the JSON to serve at the issuer's /oidc/jwks.
func (c *Client) OIDCKeys(ctx context.Context) ([]byte, error) {
	return c.document(ctx, "/v1/oidc/jwks")
}

// AcceptOIDC checks a request that arrived at the issuer's /oidc/authorize. If
// it is refused, the browser must not be sent back to the client.
func (c *Client) AcceptOIDC(ctx context.Context, message OIDCMessage) (Request, error) {
	return post[Request](ctx, c, "/v1/oidc/requests", "", message)
}

// RespondOIDC answers a request with a code for a session's subscriber. The
// session may be empty if the request is Passive or has a Failure. A refusal,
// such as step_up_required, leaves the request usable.
func (c *Client) RespondOIDC(ctx context.Context, session string, answer Answer) (OIDCResponse, error) {
	return post[OIDCResponse](ctx, c, "/v1/oidc/responses", session, answer)
}

// RefuseOIDC answers a request with an error.
func (c *Client) RefuseOIDC(ctx context.Context, request string, failure OIDCError) (OIDCResponse, error) {
	return post[OIDCResponse](ctx, c, "/v1/oidc/refusals", "", OIDCRefusal{Request: request, Error: failure})
}

// RedeemOIDC answers a call to the issuer's /oidc/token. The Code of a refusal
// with status 400 or 401 is the OAuth error to pass on.
func (c *Client) RedeemOIDC(ctx context.Context, call OIDCCall) (OIDCTokens, error) {
	return post[OIDCTokens](ctx, c, "/v1/oidc/tokens", "", call)
}

// OIDCUserInfo returns the JSON that answers a call to the issuer's
// /oidc/userinfo. It is refused as RedeemOIDC is.
func (c *Client) OIDCUserInfo(ctx context.Context, call OIDCCall) ([]byte, error) {
	return post[json.RawMessage](ctx, c, "/v1/oidc/userinfo", "", call)
}

// RevokeOIDC answers a call to the issuer's /oidc/revoke. It is refused as RedeemOIDC is.
func (c *Client) RevokeOIDC(ctx context.Context, call OIDCCall) error {
	_, err := post[rpc.None](ctx, c, "/v1/oidc/revocations", "", call)
	return err
}

// IntrospectOIDC returns the JSON that answers a call to the issuer's
// /oidc/introspect. It is refused as RedeemOIDC is.
func (c *Client) IntrospectOIDC(ctx context.Context, call OIDCCall) ([]byte, error) {
	return post[json.RawMessage](ctx, c, "/v1/oidc/introspections", "", call)
}

// CheckOIDCLogout checks a request that arrived at the issuer's /oidc/logout with a browser's
// session, which may be empty. It ends nothing: StartSAMLLogout or Logout does.
func (c *Client) CheckOIDCLogout(ctx context.Context, session string, message OIDCMessage) (OIDCLogout, error) {
	return post[OIDCLogout](ctx, c, "/v1/oidc/logouts", session, message)
}
