package admin

import (
	"context"
	"time"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/signer/client"
	"github.com/keyward/keyward/signer/saml"
)

// A RelyingParty is what officers and auditors see of one.
type RelyingParty struct {
	ID         string            `json:"id"`
	Name       string            `json:"name,omitempty"`
	Policy     federation.Policy `json:"policy"`
	Endpoints  []string          `json:"endpoints" doc:"Where its assertions may go."`
	Cipher     saml.Cipher       `json:"cipher,omitempty" doc:"Absent if its assertions are not encrypted."`
	ValidUntil time.Time         `json:"valid_until,omitzero"`
	Warnings   []string          `json:"warnings,omitempty"`
	Lacks      []string          `json:"lacks,omitempty" doc:"What it needs before anyone can log in, as after a restore."`
	OIDC       *OIDCClient       `json:"oidc,omitempty" doc:"Present if it is an OpenID Connect client."`
	RADIUS     *radiusidp.Client `json:"radius,omitempty" doc:"Present if it is a RADIUS client."`
}

// A RelyingPartyList is all of them, in order of ID.
type RelyingPartyList struct {
	RelyingParties []RelyingParty `json:"relying_parties"`
}

// EachRelyingParty visits the relying parties of every protocol, as the answer arrives.
func (c *Client) EachRelyingParty(ctx context.Context, visit func(RelyingParty) error) error {
	return each(ctx, c, route("GET /v1/relying-parties"), "relying_parties", visit)
}

// RelyingParty shows a relying party, named by its entity ID or client ID.
func (c *Client) RelyingParty(ctx context.Context, id string) (RelyingParty, error) {
	return call[RelyingParty](ctx, c, route("GET /v1/relying-parties/{id}", id), none{})
}

// SetPolicy changes the settings that are given.
func (c *Client) SetPolicy(ctx context.Context, id string, in federation.PolicyChange) (RelyingParty, error) {
	return call[RelyingParty](ctx, c, route("POST /v1/relying-parties/{id}/policy", id), in)
}

// A PreviewQuery names the subscriber of a preview.
type PreviewQuery struct {
	Username string `json:"username"`
}

// Preview shows what a relying party would be sent about a subscriber, or why nothing.
func (c *Client) Preview(ctx context.Context, id string, in PreviewQuery) (federation.Preview, error) {
	return call[federation.Preview](ctx, c, route("POST /v1/relying-parties/{id}/previews", id), in)
}

// RemoveRelyingParty removes a relying party.
func (c *Client) RemoveRelyingParty(ctx context.Context, id string) error {
	return send(ctx, c, route("DELETE /v1/relying-parties/{id}", id), none{})
}

// CredentialStatus signs the status of a person whom a relying party knows.
func (c *Client) CredentialStatus(ctx context.Context, in client.StatusQuery) (client.SignedStatus, error) {
	return call[client.SignedStatus](ctx, c, route("POST /v1/credential-status"), in)
}
