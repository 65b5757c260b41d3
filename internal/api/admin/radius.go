package admin

import (
	"context"

	"github.com/keyward/keyward/internal/federation/radiusidp"
)

// A NewRADIUSClient asks to register a RADIUS client.
type NewRADIUSClient struct {
	ID string `json:"id"`
	radiusidp.Change
}

// A RegisteredRADIUSClient has a secret if one was just drawn. No officer is shown it again.
type RegisteredRADIUSClient struct {
	RelyingParty
	Secret string `json:"secret,omitempty"`
}

// AddRADIUSClient registers a RADIUS client as a relying party.
func (c *Client) AddRADIUSClient(ctx context.Context, in NewRADIUSClient) (RegisteredRADIUSClient, error) {
	return call[RegisteredRADIUSClient](ctx, c, route("POST /v1/radius/clients"), in)
}

// ChangeRADIUSClient changes the settings that are given, or the secret.
func (c *Client) ChangeRADIUSClient(ctx context.Context, id string, in radiusidp.Change) (RegisteredRADIUSClient, error) {
	return call[RegisteredRADIUSClient](ctx, c, route("POST /v1/radius/clients/{id}", id), in)
}

// EndOldRADIUSSecret ends the secret that a rollover kept.
func (c *Client) EndOldRADIUSSecret(ctx context.Context, id string) error {
	return send(ctx, c, route("DELETE /v1/radius/clients/{id}/old-secret", id), none{})
}
