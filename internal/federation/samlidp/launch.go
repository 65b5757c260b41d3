package samlidp

import (
	"context"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// Services lists those to which a session's subscriber may begin a login here.
func (p *Provider) Services(ctx context.Context, token login.SessionToken) ([]*federation.RelyingParty, error) {
	parties, err := p.fed.Offered(ctx, token)
	return slices.DeleteFunc(parties, func(party *federation.RelyingParty) bool {
		_, err := p.unsolicited(party)
		return err != nil
	}), err
}

// Launch makes the request that a service provider did not send. From then on it is answered like any other.
func (p *Provider) Launch(ctx context.Context, token login.SessionToken, entityID string) (federation.Accepted, error) {
	var party *federation.RelyingParty
	err := p.core.Store.View(ctx, func(tx *store.Tx) error {
		session, err := p.login.Session(tx, token)
		if err != nil {
			return err
		}
		if err := session.Require(tx, authenticators.AAL1, time.Time{}); err != nil {
			return err
		}
		party, err = p.party(tx, entityID)
		return err
	})
	if err != nil {
		return federation.Accepted{}, err
	}
	r, err := p.unsolicited(party)
	if err != nil {
		return federation.Accepted{}, refusal.About(party.ID, err)
	}
	accepted, err := federation.Accept(ctx, p.fed, r, party)
	if err == nil {
		p.core.Audit.Count(ctx, audit.Event{Kind: "saml.launch"})
	}
	return accepted, err
}

// unsolicited asks for what the metadata does by default.
func (p *Provider) unsolicited(party *federation.RelyingParty) (request, error) {
	if err := launchable(party); err != nil {
		return request{}, err
	}
	if err := p.inDate(party); err != nil {
		return request{}, err
	}
	sp := metadata(party)
	endpoint, _ := postEndpoint(sp) // requestOf refuses if there is none
	asked := saml.AuthnRequest{Reply: saml.Reply{EntityID: party.ID, Endpoint: endpoint}}
	if len(sp.AttributeSets) > 0 {
		asked.Attributes = sp.AttributeSets[0].Attributes
	}
	return p.requestOf(asked, party)
}

func launchable(party *federation.RelyingParty) error {
	if !party.Policy.IDPInitiated {
		return refusal.New(refusal.Forbidden, "idp_initiated_off", "a login to this service must begin at the service")
	}
	return nil
}

func postEndpoint(sp *saml.ServiceProvider) (e saml.Endpoint, ok bool) {
	if i := slices.IndexFunc(sp.Consumers, func(e saml.Endpoint) bool { return e.Binding == saml.POST }); i >= 0 {
		return sp.Consumers[i], true
	}
	return e, false
}
