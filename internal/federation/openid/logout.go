package openid

import (
	"context"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// A Logout tells a front end what a client's logout request allows.
type Logout struct {
	// Party is nil if the request names no client.
	Party *federation.RelyingParty
	// Confirm means that the session must end only if its subscriber says so.
	Confirm bool
	// Onward is an address of the client's for the browser to go to afterwards, or empty.
	Onward string
	// EitherWay means that someone who stays signed in may go there too.
	EitherWay bool
}

// sid names a session to one client, so that no two can tell by it that they share a person.
func (p *Provider) sid(party, session string) string { return p.fed.Derive("oidc-sid", party, session) }

// CheckLogout judges a request that a browser brought, and ends nothing: only the session's
// token can. Anyone can send a browser here, so the person is asked unless the request shows
// an ID token of this very session, from a client that has registered for logout.
func (p *Provider) CheckLogout(ctx context.Context, token login.SessionToken, received string) (out Logout, err error) {
	keys, err := p.listedKeys(ctx)
	if err != nil {
		return Logout{}, err
	}
	asked, err := p.op.ReadLogout(received, keys)
	if err != nil {
		return Logout{}, oauth(err)
	}
	err = p.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		c := &Client{}
		if asked.ClientID != "" {
			if out.Party, err = p.client(tx, asked.ClientID); err != nil {
				return err
			}
			c = clientOf(out.Party)
		}
		// A client with no such URI may have come only because discovery names the endpoint, so it is refused nothing.
		registered := len(c.PostLogoutURIs) > 0
		if registered {
			out.Onward, err = asked.Onward(oidc.Client{RedirectURIs: c.PostLogoutURIs, Public: c.Public})
		} else if c.predatesLogout() {
			out.Onward = asked.OnwardWithin(c.RedirectURIs)
			out.EitherWay = out.Onward != ""
		}
		if err != nil || len(token) == 0 {
			return oauth(err)
		}
		session, err := p.login.SessionID(tx, token)
		out.Confirm = session != "" && (!registered || asked.Session != p.sid(asked.ClientID, session))
		return err
	})
	if err != nil {
		return Logout{}, err
	}
	p.core.Audit.Count(ctx, audit.Event{Kind: "oidc.logout_request"})
	return out, nil
}
