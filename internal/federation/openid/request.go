package openid

import (
	"context"
	"errors"
	"strings"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

type request struct {
	federation.Request
	OIDC *terms `json:"oidc,omitempty"`
}

// terms are what an authentication request asks beyond what every protocol can.
type terms struct {
	Reply      oidc.Reply `json:"reply"`
	Scopes     []string   `json:"scopes,omitempty"`
	Nonce      string     `json:"nonce,omitempty"`
	Challenge  string     `json:"challenge,omitempty"`
	Thumbprint string     `json:"thumbprint,omitempty"`
	// Subject, if set, is the only sub that the answer may carry.
	Subject string `json:"subject,omitempty"`
	// Cause describes the request's Failure.
	Cause string `json:"cause,omitempty"`
}

// Accept checks an authentication request, given as its query string or
// form body, and gives it a handle.
func (p *Provider) Accept(ctx context.Context, received string) (accepted federation.Accepted, err error) {
	m, err := oidc.ReadMessage(received)
	if err != nil {
		return federation.Accepted{}, oauth(err)
	}
	keys, err := p.listedKeys(ctx)
	if err != nil {
		return federation.Accepted{}, err
	}
	var party *federation.RelyingParty
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		party, err = p.client(tx, m.ClientID())
		return err
	})
	if err != nil {
		return federation.Accepted{}, err
	}
	asked, err := p.rules(clientOf(party)).CheckRequest(m, keys)
	if err != nil {
		return federation.Accepted{}, refusal.About(party.ID, oauth(err))
	}
	// Nobody should be made to log in for a token that cannot be issued.
	unservable := p.fed.Servable(party)
	err = p.core.Store.View(ctx, func(tx *store.Tx) error { return p.checkAlgorithm(tx, clientOf(party)) })
	if err := errors.Join(err, unservable); err != nil {
		return federation.Accepted{}, refusal.About(party.ID, err)
	}
	if accepted, err = federation.Accept(ctx, p.fed, p.requestOf(party, asked), party); err == nil {
		accepted.LoginHint = asked.LoginHint
		p.core.Audit.Count(ctx, audit.Event{Kind: "oidc.request"})
	}
	return accepted, err
}

func (p *Provider) requestOf(party *federation.RelyingParty, asked oidc.Request) request {
	r := request{Request: federation.Request{Party: party.ID, Passive: asked.Passive, AskAgain: asked.Consent}, OIDC: &terms{
		Reply: asked.Reply, Nonce: asked.Nonce, Challenge: asked.Challenge, Thumbprint: asked.Thumbprint, Subject: asked.Subject,
	}}
	// Any app can claim a scheme and a public client's ID, so nothing goes there unasked (RFC 8252 8.6).
	if scheme, _, _ := strings.Cut(asked.Reply.RedirectURI, ":"); strings.Contains(scheme, ".") {
		r.AskAgain = true
	}
	r.Wanted, r.OIDC.Scopes = wantedBy(party, asked)
	if classes := p.fed.Assertable(asked.Classes); len(classes) > 0 {
		r.Demand.Comparison, r.Demand.Classes = "exact", classes
		r.Demand.Voluntary = clientOf(party).VoluntaryACR && !asked.ClassesEssential
	}
	if asked.MaxAge != nil {
		r.Demand.Since, r.Demand.MaxAge = p.core.Now().UTC().Add(-*asked.MaxAge), *asked.MaxAge
	}
	switch {
	case asked.Failure != nil:
		r.Failure, r.OIDC.Cause = string(asked.Failure.Code), asked.Failure.Description
	case asked.ClassesEssential && len(r.Demand.Classes) == 0:
		r.Failure, r.OIDC.Cause = string(oidc.UnmetRequirements), "no acr that is asked for can be asserted"
	}
	return r
}

// pending returns a request whose redirect URI is still registered.
func (p *Provider) pending(tx *store.Tx, handle string) (request, *federation.RelyingParty, error) {
	r, party, err := federation.Pending[request](p.fed, tx, handle)
	switch {
	case err != nil:
		return request{}, nil, err
	case r.OIDC == nil || clientOf(party) == nil:
		return request{}, nil, federation.NoSuchRequest()
	case !p.rules(clientOf(party)).Redirects(r.OIDC.Reply.RedirectURI):
		return request{}, nil, refusal.New(refusal.Conflict, "policy_unmet", "the request's redirect URI is no longer registered")
	}
	return r, party, nil
}
