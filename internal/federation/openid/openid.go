// Package openid is the OpenID Connect provider: clients, codes and tokens. It keeps
// their records. Package oidc reads and writes the messages, and package federation
// decides what a relying party may be told.
package openid

import (
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// A Provider serves the OpenID Connect clients of one appliance.
type Provider struct {
	core  *appliance.Core
	fed   *federation.Federation
	login *login.Login
	op    oidc.Provider
}

// New returns a federation's OpenID Connect side.
func New(core *appliance.Core, l *login.Login, fed *federation.Federation) *Provider {
	return &Provider{core: core, fed: fed, login: l, op: oidc.Provider{Issuer: core.Issuer}}
}

// NewRegistration returns an empty Client.
func (*Provider) NewRegistration() federation.Registration { return &Client{} }

// ForgetParty deletes a client's credential, and so ends its codes and tokens.
func (p *Provider) ForgetParty(tx *store.Tx, id string) error {
	return credentials.Delete(tx, p.fed.PartyKey(id))
}

// ForgetSubscriber has nothing to delete: codes and tokens expire, and a participant goes with its session.
func (*Provider) ForgetSubscriber(*store.Tx, string) error { return nil }

// UsedElsewhere has nothing to note: this protocol's logout confirms nothing.
func (*Provider) UsedElsewhere(*store.Tx, *login.Session) error { return nil }
