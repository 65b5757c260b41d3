package openid

import (
	"context"
	"crypto"
	"crypto/x509"
	"slices"

	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

func (p *Provider) assertionKeys(tx *store.Tx, states ...keyring.State) ([]crypto.PublicKey, error) {
	inventory, err := p.core.Keys.InventoryIn(tx)
	if err != nil {
		return nil, err
	}
	var keys []crypto.PublicKey
	for _, key := range inventory.Select(keyring.Assertion, states...) {
		public, err := x509.ParsePKIXPublicKey(key.Public)
		if err != nil {
			return nil, err
		}
		keys = append(keys, public)
	}
	return keys, nil
}

// listedKeys are those of the SAML metadata.
func (p *Provider) listedKeys(ctx context.Context) (keys []crypto.PublicKey, err error) {
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		keys, err = p.assertionKeys(tx, keyring.Active, keyring.Published, keyring.Retired)
		return err
	})
	return keys, err
}

// Keys returns the JWK set. Beside the key that signs, it lists the next
// one and the last one, so that a rollover fails no login.
func (p *Provider) Keys(ctx context.Context) ([]byte, error) {
	keys, err := p.listedKeys(ctx)
	if err != nil {
		return nil, err
	}
	return oidc.KeySet(keys)
}

// Discovery returns the provider's configuration document. Sessions is for a front
// end that serves revocation, introspection and logout, and adds what came with them.
func (p *Provider) Discovery(ctx context.Context, sessions bool) ([]byte, error) {
	keys, err := p.listedKeys(ctx)
	if err != nil {
		return nil, err
	}
	offer := oidc.Offer{Keys: keys, Classes: p.fed.Classes(), Sessions: sessions}
	for _, c := range standardClaims() {
		offer.Scopes, offer.Claims = append(offer.Scopes, c.scope), append(offer.Claims, c.name)
	}
	if offer.Scopes = slices.Compact(offer.Scopes); sessions {
		offer.Claims = append(offer.Claims, "email_verified", "sid")
	}
	return p.op.Discovery(offer)
}
