package client

import (
	"context"
	"net/url"
	"time"

	"github.com/keyward/keyward/internal/rpc"
)

// A Binding is a way for a SAML message to travel.
type Binding string

// The bindings.
const (
	BindingRedirect Binding = "redirect"
	BindingPOST     Binding = "post"
	BindingArtifact Binding = "artifact"
	BindingSOAP     Binding = "soap"
)

// A SAMLMessage is what a relying party sent, exactly as it arrived.
type SAMLMessage struct {
	Binding Binding `json:"binding" doc:"redirect, post or soap."`
	Message string  `json:"message" doc:"The raw query string, form body or SOAP envelope."`
}

// A Request is a relying party's checked wish for an assertion.
type Request struct {
	// Handle names the request in later calls. It can be answered once.
	Handle       string `json:"request"`
	RelyingParty string `json:"relying_party"`
	// Name is for people, and is the relying party's own word.
	Name       string   `json:"name,omitempty"`
	MinAAL     Level    `json:"min_aal"`
	Attributes []string `json:"attributes" doc:"Those asked for that policy allows."`
	// Fresh means that only proofs given from now on count.
	Fresh bool `json:"fresh,omitempty" doc:"Only proofs given after this request count."`
	// Passive means that the person must be shown nothing: answer at once.
	Passive bool `json:"passive,omitempty" doc:"Show the person nothing, and answer at once."`
	// Failure is set if the answer can only be this error: answer at once.
	Failure   string    `json:"failure,omitempty" doc:"The answer can only be this error, which needs no session."`
	ExpiresAt time.Time `json:"expires_at"`
	// LoginHint is the relying party's guess at the username.
	LoginHint string `json:"login_hint,omitempty" doc:"A username to fill the form with. It proves nothing."`
}

// A SAMLStatus is an error to tell a relying party.
type SAMLStatus string

// The errors that a front end may choose.
const (
	// AuthnFailed is for a person who gave up logging in.
	AuthnFailed SAMLStatus = "AuthnFailed"
	// NoAuthnContext is for one who cannot step up far enough.
	NoAuthnContext SAMLStatus = "NoAuthnContext"
	// NoPassive is for a passive request that the front end will not serve.
	NoPassive SAMLStatus = "NoPassive"
	// RequestDenied is for one who did not agree.
	RequestDenied SAMLStatus = "RequestDenied"
)

// A SAMLRefusal ends a request with an error.
type SAMLRefusal struct {
	Request string     `json:"request"`
	Status  SAMLStatus `json:"status" doc:"AuthnFailed, NoAuthnContext, NoPassive or RequestDenied."`
}

// A SAMLResponse is for the browser to carry to the relying party.
type SAMLResponse struct {
	Binding    Binding `json:"binding" doc:"post or artifact."`
	ACSURL     string  `json:"acs_url"`
	Response   string  `json:"saml_response,omitempty" doc:"In base64, with the post binding."`
	Artifact   string  `json:"saml_artifact,omitempty" doc:"With the artifact binding."`
	RelayState string  `json:"relay_state"`
	// Failure is empty if the response holds an assertion.
	Failure SAMLStatus `json:"failure,omitempty" doc:"The status of a signed error."`
}

// Form returns the fields to post to ACSURL, which both bindings allow.
func (r SAMLResponse) Form() url.Values {
	form := url.Values{"SAMLResponse": {r.Response}}
	if r.Binding == BindingArtifact {
		form = url.Values{"SAMLart": {r.Artifact}}
	}
	if r.RelayState != "" {
		form.Set("RelayState", r.RelayState)
	}
	return form
}

// An Envelope is a SOAP message, to be passed on byte for byte.
type Envelope struct {
	XML string `json:"envelope"`
}

// A LogoutStep says what to send next in a single logout.
type LogoutStep struct {
	// Binding is empty when the logout is over and there is nothing to send.
	Binding Binding `json:"binding,omitempty" doc:"redirect, post or soap; absent when there is nothing more to send."`
	// URL is where to redirect the browser to, or to have it post Form.
	URL  string     `json:"url,omitempty"`
	Form url.Values `json:"form,omitempty"`
	// Envelope is the answer to a SOAP request.
	Envelope string `json:"envelope,omitempty"`
	// Partial is true if some relying party so far has not confirmed the logout.
	Partial bool `json:"partial" doc:"Some relying party so far has not confirmed the logout."`
	// Unmatched is true if a LogoutRequest named no session, so that none has ended.
	Unmatched bool `json:"unmatched,omitempty" doc:"The LogoutRequest named no session, so none has ended."`
}

// A SAMLService is a relying party to which a login may begin at the identity provider.
type SAMLService struct {
	RelyingParty string `json:"relying_party"`
	// Name is for people, and is the relying party's own word.
	Name string `json:"name,omitempty"`
}

// A SAMLServiceList holds those that one subscriber may use, in order of name.
type SAMLServiceList struct {
	Services []SAMLService `json:"services"`
}

// A SAMLLaunch names the service that a person chose.
type SAMLLaunch struct {
	RelyingParty string `json:"relying_party"`
}

// SAMLServices lists the services that LaunchSAML can take a session's subscriber to.
func (c *Client) SAMLServices(ctx context.Context, session string) (SAMLServiceList, error) {
	return get[SAMLServiceList](ctx, c, "/v1/saml/services", session)
}

// LaunchSAML begins a login that the service did not ask for. Call it only for a form that
// no other site can post. Answer the request with RespondSAML, or drop it: it takes no refusal.
func (c *Client) LaunchSAML(ctx context.Context, session string, launch SAMLLaunch) (Request, error) {
	return post[Request](ctx, c, "/v1/saml/launches", session, launch)
}

// SAMLMetadata returns the identity provider's metadata.
func (c *Client) SAMLMetadata(ctx context.Context) ([]byte, error) {
	return c.document(ctx, "/v1/saml/metadata")
}

// AcceptSAML checks an AuthnRequest that arrived at the issuer's /saml/sso. If
// it is refused, nothing may be sent to the relying party.
func (c *Client) AcceptSAML(ctx context.Context, message SAMLMessage) (Request, error) {
	return post[Request](ctx, c, "/v1/saml/requests", "", message)
}

// RespondSAML answers a request for a session's subscriber. The session may be
// empty if the request is Passive or has a Failure. A refusal, such as
// step_up_required, leaves the request usable.
func (c *Client) RespondSAML(ctx context.Context, session string, answer Answer) (SAMLResponse, error) {
	return post[SAMLResponse](ctx, c, "/v1/saml/responses", session, answer)
}

// RefuseSAML answers a request with a signed error.
func (c *Client) RefuseSAML(ctx context.Context, request string, status SAMLStatus) (SAMLResponse, error) {
	return post[SAMLResponse](ctx, c, "/v1/saml/refusals", "", SAMLRefusal{Request: request, Status: status})
}

// ResolveArtifact answers a SOAP request that arrived at the issuer's /saml/artifact.
func (c *Client) ResolveArtifact(ctx context.Context, request Envelope) (Envelope, error) {
	return post[Envelope](ctx, c, "/v1/saml/artifact-resolutions", "", request)
}

// StartSAMLLogout is Logout that also tells the session's relying parties.
func (c *Client) StartSAMLLogout(ctx context.Context, session string) (LogoutStep, error) {
	return post[LogoutStep](ctx, c, "/v1/saml/logouts", session, rpc.None{})
}

// ReceiveSAMLLogout takes any message that arrived at the issuer's /saml/slo.
func (c *Client) ReceiveSAMLLogout(ctx context.Context, message SAMLMessage) (LogoutStep, error) {
	return c.ReceiveSAMLLogoutIn(ctx, "", message)
}

// ReceiveSAMLLogoutIn is ReceiveSAMLLogout with the browser's session, which may be
// empty. A request that has no SessionIndex can end only that one.
func (c *Client) ReceiveSAMLLogoutIn(ctx context.Context, session string, message SAMLMessage) (LogoutStep, error) {
	return post[LogoutStep](ctx, c, "/v1/saml/logout-messages", session, message)
}
