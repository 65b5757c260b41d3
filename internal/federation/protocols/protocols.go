// Package protocols lists the protocols that an appliance speaks. It decides nothing.
package protocols

import (
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/store"
)

// A Set is a federation with every protocol.
type Set struct {
	*federation.Federation
	SAML   *samlidp.Provider
	OIDC   *openid.Provider
	RADIUS *radiusidp.Provider

	store *store.Store
}

// New returns an appliance's federation.
func New(core *appliance.Core, a *accounts.Accounts, l *login.Login, proposals *approval.Proposals, names federation.Names) *Set {
	f := federation.New(core, a, l, proposals, names)
	return &Set{
		Federation: f,
		SAML:       federation.Serve(f, samlidp.New(core, a, l, f)),
		OIDC:       federation.Serve(f, openid.New(core, l, f)),
		RADIUS:     federation.Serve(f, radiusidp.New(core, l, f)),
		store:      core.Store,
	}
}
