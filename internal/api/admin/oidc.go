package admin

import (
	"context"
	"time"

	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/signer/oidc"
)

// An OIDCClient is what officers and auditors see of a relying party's OpenID Connect side.
type OIDCClient struct {
	Authentication  string         `json:"authentication" doc:"client_secret, private_key_jwt, or none for a public client."`
	Keys            []string       `json:"keys,omitempty" doc:"The SHA-256 of each public key that authenticates it."`
	Algorithm       oidc.Algorithm `json:"algorithm"`
	RequireDPoP     bool           `json:"require_dpop"`
	PKCE            string         `json:"pkce" doc:"required or optional, under the present profile."`
	Refresh         bool           `json:"refresh"`
	ACRValues       string         `json:"acr_values" doc:"required or voluntary."`
	VerifiedDomains []string       `json:"verified_domains,omitempty"`
	PostLogoutURIs  []string       `json:"post_logout_redirect_uris,omitempty"`
	BackChannelURI  string         `json:"backchannel_logout_uri,omitempty"`
}

// A NewClient asks to register an OpenID Connect client.
type NewClient struct {
	ID string `json:"id"`
	openid.ClientChange
}

// A RegisteredClient has a secret if one was just drawn. It is never shown again.
type RegisteredClient struct {
	RelyingParty
	Issuer string `json:"issuer"`
	Secret string `json:"secret,omitempty"`
	// OldSecretUntil is set while the secret before it works too.
	OldSecretUntil time.Time `json:"old_secret_until,omitzero"`
}

// AddClient registers an OpenID Connect client as a relying party.
func (c *Client) AddClient(ctx context.Context, in NewClient) (RegisteredClient, error) {
	return call[RegisteredClient](ctx, c, route("POST /v1/oidc/clients"), in)
}

// ChangeClient changes the settings that are given, or the secret.
func (c *Client) ChangeClient(ctx context.Context, id string, in openid.ClientChange) (RegisteredClient, error) {
	return call[RegisteredClient](ctx, c, route("POST /v1/oidc/clients/{id}", id), in)
}

// OIDCDiscovery returns the OpenID provider's configuration.
func (c *Client) OIDCDiscovery(ctx context.Context, sessions bool) ([]byte, error) {
	return document(ctx, c, route("GET /v1/oidc/discovery").with(flag("sessions", sessions)))
}

// OIDCKeys returns the keys that verify ID tokens, as a JWK set.
func (c *Client) OIDCKeys(ctx context.Context) ([]byte, error) {
	return document(ctx, c, route("GET /v1/oidc/jwks"))
}
