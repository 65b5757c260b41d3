package samlidp

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// seen holds the blind index of each message that is still young enough to be replayed.
const seen appliance.Spent = "saml-messages"

type request struct {
	federation.Request
	SAML *terms `json:"saml,omitempty"`
}

// terms are what an AuthnRequest asks beyond what every protocol can.
type terms struct {
	Reply  saml.Reply        `json:"reply"`
	Format saml.NameIDFormat `json:"format"`
	// Insists is false if the format is only the metadata's preference.
	Insists bool `json:"insists,omitempty"`
	// Subject, if set, is the only NameID that the answer may carry, unless it is a Hint.
	Subject string `json:"subject,omitempty"`
	Hint    bool   `json:"hint,omitempty"`
	// StandIn answers a wish for an email NameID with a made-up address.
	StandIn bool `json:"stand_in,omitempty"`
}

func badMessage(err error) error {
	return refusal.New(refusal.Invalid, "invalid_saml_message", "%v", err)
}

// receive decodes a message and finds the relying party that it claims to be from.
func (p *Provider) receive(ctx context.Context, binding saml.Binding, received string) (m *saml.Message, party *federation.RelyingParty, err error) {
	if m, err = saml.ReadMessage(binding, received); err != nil {
		return nil, nil, badMessage(err)
	}
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		party, err = p.party(tx, m.Issuer())
		return err
	})
	return m, party, err
}

// spend accepts a checked message once. An AuthnRequest is spent by its answer instead.
func (p *Provider) spend(tx *store.Tx, message saml.Reply) error {
	if err := p.unseen(tx, message); err != nil {
		return err
	}
	// The extra minute is for a node whose clock is ahead, and which sweeps for all.
	return seen.Put(tx, p.messageKey(message), true, p.core.Now().Add(saml.ReplayWindow+time.Minute))
}

func (p *Provider) unseen(tx *store.Tx, message saml.Reply) error {
	_, err := seen.Get(tx, p.messageKey(message), p.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return cmp.Or(err, federation.Replayed(message.EntityID))
}

func (p *Provider) messageKey(message saml.Reply) string {
	return p.core.Store.Blind("saml-message", message.RequestID+" "+message.EntityID)
}

// Accept checks an AuthnRequest, as its binding delivered it, and gives it a handle.
func (p *Provider) Accept(ctx context.Context, binding saml.Binding, received string) (federation.Accepted, error) {
	m, party, err := p.receive(ctx, binding, received)
	if err != nil {
		return federation.Accepted{}, err
	}
	r, err := p.check(m, party)
	if err == nil {
		err = p.core.Store.View(ctx, func(tx *store.Tx) error { return p.unseen(tx, r.SAML.Reply) })
	}
	if err != nil {
		return federation.Accepted{}, refusal.About(party.ID, err)
	}
	accepted, err := federation.Accept(ctx, p.fed, r, party)
	if err == nil {
		p.core.Audit.Count(ctx, audit.Event{Kind: "saml.request"})
	}
	return accepted, err
}

func (p *Provider) check(m *saml.Message, party *federation.RelyingParty) (request, error) {
	sp, now := *metadata(party), p.core.Now().UTC()
	sp.SignsRequests = sp.SignsRequests || party.Policy.SignedRequests
	asked, err := p.idp.CheckAuthnRequest(m, &sp, now)
	if err != nil {
		return request{}, badMessage(err)
	}
	if asked.Reply.Endpoint.Binding == saml.Artifact && len(sp.SigningCertificates) == 0 {
		return request{}, badMessage(errors.New("the artifact binding needs a signing key in the relying party's metadata"))
	}
	return p.requestOf(asked, party)
}

// requestOf holds what is asked against the relying party's policy.
func (p *Provider) requestOf(asked saml.AuthnRequest, party *federation.RelyingParty) (request, error) {
	insisted := cmp.Or(asked.NameIDFormat, nameIDFormat(party.Policy.NameID))
	format := cmp.Or(insisted, preferredFormat(party))
	r := request{
		Request: federation.Request{
			Party: party.ID, Message: asked.Reply.RequestID, Passive: asked.IsPassive, Wanted: wantedBy(party, asked.Attributes, format),
			Demand: federation.Demand{Comparison: asked.Comparison, Classes: p.fed.Assertable(asked.Classes)},
		},
		SAML: &terms{Reply: asked.Reply, Format: format, Insists: insisted != "", Subject: asked.Subject, Hint: asked.SubjectIsHint},
	}
	r.SAML.StandIn = format == saml.Email && standsIn(party)
	r.wantHinted(party)
	if asked.ForceAuthn {
		r.Demand.Since = p.core.Now().UTC()
	}
	switch fixed := nameIDFormat(party.Policy.NameID); {
	case asked.Failure != "":
		r.Failure = string(asked.Failure)
	case !p.fed.CanMeet(r.Demand):
		r.Failure = string(saml.NoAuthnContext)
	case fixed != "" && format != fixed, format == saml.Email && !r.SAML.StandIn && !party.Policy.NamesByAddress():
		r.Failure = string(saml.InvalidNameIDPolicy)
	}
	return r, p.fed.Servable(party)
}

// pending returns a request whose metadata is in date, and whose endpoint is still registered.
func (p *Provider) pending(tx *store.Tx, handle string) (request, *federation.RelyingParty, error) {
	r, party, err := federation.Pending[request](p.fed, tx, handle)
	if err != nil {
		return request{}, nil, err
	}
	sp := metadata(party)
	if r.SAML == nil || sp == nil {
		return request{}, nil, federation.NoSuchRequest()
	}
	if err := p.inDate(party); err != nil {
		return request{}, nil, err
	} else if !sp.ValidUntil.IsZero() {
		tx.Until(sp.ValidUntil)
	}
	if err := launchable(party); err != nil && r.SAML.Reply.RequestID == "" {
		return request{}, nil, err
	}
	to := r.SAML.Reply.Endpoint
	if !slices.ContainsFunc(sp.Consumers, func(e saml.Endpoint) bool { e.Index = to.Index; return e == to }) {
		return request{}, nil, refusal.New(refusal.Conflict, "policy_unmet", "the request's endpoint is no longer registered")
	}
	return r, party, nil
}

func (p *Provider) inDate(party *federation.RelyingParty) error {
	if until := metadata(party).ValidUntil; !until.IsZero() && !p.core.Now().Before(until) {
		return refusal.New(refusal.Conflict, "policy_unmet", "the relying party's metadata has expired; import it again")
	}
	return nil
}
