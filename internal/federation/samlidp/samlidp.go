// Package samlidp is the SAML 2.0 identity provider: sign-on, artifacts and logout.
// It keeps their records. Package saml reads and writes the XML, and package
// federation decides what a relying party may be told.
package samlidp

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// A Provider serves the SAML service providers of one appliance.
type Provider struct {
	core     *appliance.Core
	accounts *accounts.Accounts
	login    *login.Login
	fed      *federation.Federation
	idp      saml.IdentityProvider
	// nextLook is when Watch next reads the relying parties, in Unix seconds.
	nextLook atomic.Int64
}

// New returns a federation's SAML side.
func New(core *appliance.Core, a *accounts.Accounts, l *login.Login, fed *federation.Federation) *Provider {
	base, about := strings.TrimSuffix(core.Issuer, "/"), saml.About(fed.Names().About)
	about.DisplayName, about.ErrorURL = cmp.Or(about.DisplayName, fed.Names().Scope), cmp.Or(about.ErrorURL, base+"/saml/error")
	about.LogoWidth, about.LogoHeight = cmp.Or(about.LogoWidth, 80), cmp.Or(about.LogoHeight, 60)
	return &Provider{core: core, accounts: a, login: l, fed: fed, idp: saml.IdentityProvider{
		EntityID:    fed.Names().EntityID,
		SignOnURL:   base + "/saml/sso",
		LogoutURL:   base + "/saml/slo",
		ArtifactURL: base + "/saml/artifact",
		Scope:       fed.Names().Scope,
		About:       about,
	}}
}

// NewRegistration returns an empty ServiceProvider.
func (*Provider) NewRegistration() federation.Registration { return &ServiceProvider{} }

// ForgetParty voids a service provider's artifacts, even if it is registered again at once.
// It also keeps any source from bringing it back. All else that names one expires.
func (p *Provider) ForgetParty(tx *store.Tx, id string) error {
	// The extra minute is for a node whose clock is ahead, and which sweeps for all.
	key, until := p.fed.PartyKey(id), p.core.Now().Add(artifactLifetime+time.Minute)
	return errors.Join(removals.Put(tx, key, ident.New(), until), members.Put(tx, key, member{}))
}

// ForgetSubscriber deletes a subscriber's holder-of-key certificates.
func (*Provider) ForgetSubscriber(tx *store.Tx, id string) error { return holders.Delete(tx, id) }

// Metadata describes the identity provider. Beside the key that signs, it
// lists the next one and the last one, so that a rollover fails no login.
func (p *Provider) Metadata(ctx context.Context) ([]byte, error) {
	inventory, err := p.core.Keys.Inventory(ctx)
	if err != nil {
		return nil, err
	}
	var certificates [][]byte
	for _, key := range inventory.Select(keyring.Assertion, keyring.Active, keyring.Published, keyring.Retired) {
		certificates = append(certificates, key.Certificate)
	}
	return p.idp.Metadata(certificates)
}

func (p *Provider) assertionKey(ctx context.Context) (saml.Key, keyring.ID, error) {
	key, err := p.fed.AssertionKey(ctx)
	return saml.Key{Signer: key.Signer, Certificate: key.Certificate}, key.ID, err
}
