package openid

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

const maxRedirectURIs = 16

// A Client is the part of a relying party that OpenID Connect needs.
type Client struct {
	RedirectURIs []string `json:"redirect_uris"`
	// Keys authenticate it. Without any it has a secret, unless it is public.
	// A restore may leave the list empty and not nil, and then nothing authenticates it.
	Keys []oidc.Key `json:"keys,omitzero"`
	// Secrets counts the secrets that it has had. The secret itself is kept
	// apart, so that custodians can approve a record before it is drawn.
	Secrets int `json:"secrets,omitempty"`
	// OverlapSeconds is how long the secret before the newest was kept beside it.
	OverlapSeconds int64     `json:"overlap_seconds,omitempty"`
	EncryptionKey  *oidc.Key `json:"encryption_key,omitempty"`
	// Algorithm is auto, or the one that its ID tokens must be signed with.
	Algorithm   oidc.Algorithm `json:"algorithm"`
	RequireDPoP bool           `json:"require_dpop"`
	Settings
}

// clientOf is nil for a relying party of another protocol.
func clientOf(party *federation.RelyingParty) *Client {
	c, _ := party.Registration.(*Client)
	return c
}

// A ClientChange sets the fields that are not nil.
type ClientChange struct {
	Name          *string                 `json:"name,omitempty"`
	PrivacyURL    *string                 `json:"privacy_url,omitempty"`
	RedirectURIs  *[]string               `json:"redirect_uris,omitempty"`
	Keys          *string                 `json:"keys,omitempty" doc:"Public keys for private_key_jwt, in place of a secret: a JWK set, a JWK or PEM."`
	EncryptionKey *string                 `json:"encryption_key,omitempty" doc:"The public key that ID tokens are encrypted to, in the same forms. Empty removes it."`
	Algorithm     *string                 `json:"algorithm,omitempty" doc:"auto, RS256, PS256, ES256 or ES384."`
	RequireDPoP   *bool                   `json:"require_dpop,omitempty"`
	NewSecret     bool                    `json:"new_secret,omitempty" doc:"Replace its secret or keys with a new secret. A new client without keys gets one anyway."`
	Secret        string                  `json:"secret,omitempty" doc:"The new secret, if it is not to be drawn at random: 32 to 256 characters."`
	KeepOldSecret int64                   `json:"keep_old_secret_seconds,omitempty" doc:"With a new secret: the old one works this much longer, at most 30 days, and tokens live on."`
	EndOldSecret  bool                    `json:"end_old_secret,omitempty" doc:"End a secret that was kept."`
	Policy        federation.PolicyChange `json:"policy,omitzero"`
	SettingsChange
}

// apply returns a changed copy of a client.
func (c ClientChange) apply(party federation.RelyingParty) (_ federation.RelyingParty, err error) {
	client := *clientOf(&party)
	party.Name, party.PrivacyURL, party.Registration = federation.Or(c.Name, party.Name), federation.Or(c.PrivacyURL, party.PrivacyURL), &client
	client.RedirectURIs = slices.Compact(slices.Sorted(slices.Values(federation.Or(c.RedirectURIs, client.RedirectURIs))))
	client.Algorithm = oidc.Algorithm(federation.Or(c.Algorithm, string(client.Algorithm)))
	client.RequireDPoP = federation.Or(c.RequireDPoP, client.RequireDPoP)
	if client.Settings, err = c.SettingsChange.apply(client.Settings); err != nil {
		return party, err
	}
	switch wantsSecret := c.NewSecret || c.Secret != ""; {
	case c.KeepOldSecret < 0 || c.KeepOldSecret > maxOverlap:
		return party, refusal.BadRequest("an old secret can be kept for up to 30 days")
	case c.KeepOldSecret > 0 && (!wantsSecret || c.EndOldSecret || client.Keys != nil || client.Secrets == 0):
		return party, refusal.BadRequest("an old secret can be kept only when a new secret replaces it")
	case client.Public && (c.Keys != nil || wantsSecret):
		return party, refusal.BadRequest("a public client has no secret and no keys")
	case client.Public:
	case c.Keys != nil && wantsSecret:
		return party, refusal.BadRequest("a client authenticates by keys or by a secret, not both")
	case c.Keys != nil:
		if client.Keys, err = oidc.ReadKeys([]byte(*c.Keys), oidc.ForSigning); err != nil {
			return party, refusal.BadRequest("keys: %v", err)
		}
	case wantsSecret || client.Keys == nil && client.Secrets == 0:
		client.Keys, client.Secrets, client.OverlapSeconds = nil, client.Secrets+1, c.KeepOldSecret
	}
	if c.EncryptionKey != nil {
		if client.EncryptionKey = nil; *c.EncryptionKey != "" {
			keys, err := oidc.ReadKeys([]byte(*c.EncryptionKey), oidc.ForEncryption)
			if err != nil {
				return party, refusal.BadRequest("encryption_key: %v", err)
			}
			client.EncryptionKey = &keys[0]
		}
	}
	return party, cmp.Or(checkSecret(c.Secret), checkClient(party))
}

func checkClient(party federation.RelyingParty) error {
	if !regexp.MustCompile(`^[A-Za-z0-9][!-~]{0,254}$`).MatchString(party.ID) {
		return refusal.BadRequest("a client ID is a letter or digit and up to 254 more ASCII characters without spaces, not %.60q", party.ID)
	}
	if err := accounts.CheckLine("name", cmp.Or(party.Name, party.ID), accounts.MaxName); err != nil {
		return err
	}
	if !regexp.MustCompile(`^(https://[!-~]{1,1000})?$`).MatchString(party.PrivacyURL) {
		return refusal.BadRequest("privacy_url %.100q is not an https URL of at most 1000 ASCII characters", party.PrivacyURL)
	}
	client := clientOf(&party)
	if n := len(client.RedirectURIs); n == 0 || n > maxRedirectURIs {
		return refusal.BadRequest("a client has 1 to %d redirect URIs, not %d", maxRedirectURIs, n)
	}
	if err := client.checkURIs("redirect URI", client.RedirectURIs); err != nil {
		return err
	}
	return federation.OneOf("algorithm", client.Algorithm, federation.Auto, oidc.RS256, oidc.PS256, oidc.ES256, oidc.ES384)
}

func (p *Provider) client(tx *store.Tx, id string) (*federation.RelyingParty, error) {
	party, err := p.fed.PartyIn(tx, id)
	if err == nil && clientOf(party) == nil {
		return nil, refusal.New(refusal.NotFound, federation.CodeNoSuchParty, "relying party %.200q is not an OpenID Connect client", id)
	}
	return party, err
}

// AddClient registers a client. Unless it has keys or is public, its secret is returned, this once.
func (p *Provider) AddClient(ctx context.Context, id string, change ClientChange) (*federation.RelyingParty, hsm.Secret, error) {
	return p.putClient(ctx, id, change, func(tx *store.Tx) (*federation.RelyingParty, error) {
		switch _, err := p.fed.PartyIn(tx, id); {
		case err == nil:
			return nil, refusal.New(refusal.Conflict, "relying_party_exists", "relying party %.200q is registered already", id)
		case refusal.Code(err) != federation.CodeNoSuchParty:
			return nil, err
		}
		return &federation.RelyingParty{ID: id, Registration: &Client{Algorithm: federation.Auto, Settings: newSettings(change.Public)}}, nil
	})
}

// ChangeClient changes a client, and returns its secret if that is new.
func (p *Provider) ChangeClient(ctx context.Context, id string, change ClientChange) (*federation.RelyingParty, hsm.Secret, error) {
	return p.putClient(ctx, id, change, func(tx *store.Tx) (*federation.RelyingParty, error) { return p.client(tx, id) })
}

func (p *Provider) putClient(ctx context.Context, id string, change ClientChange, present func(*store.Tx) (*federation.RelyingParty, error)) (party *federation.RelyingParty, secret hsm.Secret, err error) {
	var before *federation.RelyingParty
	var after federation.RelyingParty
	plan := func(tx *store.Tx) (err error) {
		if before, err = present(tx); err != nil {
			return err
		}
		if after, err = change.apply(*before); err != nil {
			return err
		}
		if change.PKCE != nil && *change.PKCE != p.PKCE(clientOf(&after)) {
			return refusal.New(refusal.Conflict, "policy_unmet", "the profile requires PKCE of every client: see federation.require_pkce")
		}
		if change.Algorithm == nil {
			return nil
		}
		return p.checkAlgorithm(tx, clientOf(&after))
	}
	if err := p.core.Store.View(ctx, plan); err != nil {
		return nil, nil, err
	}
	err = p.fed.Permitted(ctx, []federation.RelyingParty{after}, change.Policy, func(permit federation.Permit) error {
		return p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
			if err := plan(tx); err != nil {
				return err
			}
			if err := p.fed.Register(ctx, tx, after, change.Policy, permit); err != nil {
				return err
			}
			var unread error
			party, unread = p.fed.PartyIn(tx, id)
			secret, err = p.renewCredential(ctx, tx, id, clientOf(before), clientOf(&after), change)
			return errors.Join(unread, err)
		})
	})
	if err != nil {
		return nil, nil, refusal.About(id, err)
	}
	return party, secret, nil
}
