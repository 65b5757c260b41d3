// Package radiusidp decides RADIUS logins: who is let in at which client, and with what
// reply. It reads no packet. The program keyward-radius does, and is believed only about
// what a packet said and where it came from.
//
// RADIUS carries no signature of Keyward's, so a client has only that program's word for a verdict.
package radiusidp

import (
	"golang.org/x/time/rate"

	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/store"
)

// A Provider serves the RADIUS clients of one appliance.
type Provider struct {
	core  *appliance.Core
	login *login.Login
	fed   *federation.Federation
	// reports limits the events about dropped packets.
	reports *rate.Limiter
}

// New returns a federation's RADIUS side.
func New(core *appliance.Core, l *login.Login, fed *federation.Federation) *Provider {
	return &Provider{core: core, login: l, fed: fed, reports: rate.NewLimiter(reportsPerSecond, reportsAtOnce)}
}

// NewRegistration returns an empty Client.
func (*Provider) NewRegistration() federation.Registration { return &Client{} }

// ForgetParty deletes a client's secrets.
func (p *Provider) ForgetParty(tx *store.Tx, id string) error {
	return secrets.Delete(tx, p.fed.PartyKey(id))
}

// ForgetSubscriber has nothing to delete.
func (*Provider) ForgetSubscriber(*store.Tx, string) error { return nil }

// UsedElsewhere has nothing to note: this protocol has no sessions.
func (*Provider) UsedElsewhere(*store.Tx, *login.Session) error { return nil }
