package samlidp

import (
	"errors"
	"maps"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// An answer is all that a response will say, and all that is logged of it.
type answer struct {
	request federation.Request
	reply   saml.Reply
	// failure is empty if there is an assertion.
	failure    saml.Status
	assertion  saml.Assertion
	protection saml.Protection

	// A failure may have no session.
	subscriber, session string
	epoch               uint32
	level               authenticators.Level
	released            []string
	// rule is set if the access rule is the cause of the failure.
	rule map[string]string
	// basis is set if the assertion waits behind an artifact.
	basis *federation.Basis
}

// fill makes the assertion of a grant, or a failure if the request cannot be given one.
func (p *Provider) fill(tx *store.Tx, a *answer, r request, g federation.Grant, released []federation.Attribute, undecided bool) (err error) {
	for _, attribute := range released {
		a.released = append(a.released, attribute.Name)
	}
	name, err := p.nameID(tx, r.SAML, g, released)
	if err != nil {
		return err
	}
	a.assertion = saml.Assertion{
		Subject:         name,
		AuthenticatedAt: g.Standing.AuthTime,
		SessionIndex:    p.fed.Derive("session-index", g.Session.ID, g.Party.ID),
		SessionEnds:     g.Session.Expires,
		ContextClass:    g.Class,
		Attributes:      attributesOf(g.Stating(released, federation.LookUp(federation.AssuranceAttribute).URI)),
	}
	needsHolder := g.Party.Policy.HolderOfKey || a.reply.Endpoint.HolderOfKey
	if needsHolder {
		a.assertion.HolderCertificates, err = p.liveHolderCertificates(tx, a.subscriber)
	}
	confirmable := released
	if undecided { // The relying party has named them itself, and they have declined nothing.
		confirmable = g.Bundle
	}
	meant, doubt := p.isSubject(tx, r.SAML, a.subscriber, name, confirmable)
	switch {
	case name.Value == "":
		a.failure = saml.InvalidNameIDPolicy
	case !meant, needsHolder && len(a.assertion.HolderCertificates) == 0:
		a.failure = saml.AuthnFailed
	}
	return errors.Join(err, doubt)
}

// nameID is empty if the request insists on an address that was not released.
func (p *Provider) nameID(tx *store.Tx, asked *terms, g federation.Grant, released []federation.Attribute) (saml.NameID, error) {
	switch asked.Format {
	case saml.Transient:
		return saml.NameID{Format: asked.Format, Value: p.fed.Derive("transient", g.Session.ID, g.Party.ID)}, nil
	case saml.Email:
		if asked.StandIn {
			return p.standIn(g.Session.Subscriber, g.Party), nil
		}
		if address, err := p.fed.Address(tx, g, released); err != nil || address != "" {
			return saml.NameID{Format: asked.Format, Value: address}, err
		}
		if asked.Insists {
			return saml.NameID{}, nil
		}
	case saml.Persistent:
	}
	return saml.NameID{Format: saml.Persistent, Value: p.fed.Persistent(g.Session.Subscriber, g.Party)}, nil
}

func attributesOf(released []federation.Attribute) []saml.Attribute {
	attributes := make([]saml.Attribute, 0, len(released))
	for _, a := range released {
		switch a.As {
		case federation.LookUp(federation.TargetedID).URI:
			attributes = append(attributes, saml.Attribute{Name: a.As, FriendlyName: a.Name, Values: a.Values, NameIDs: a.Name == federation.TargetedID})
		case a.Name:
			attributes = append(attributes, saml.Attribute{Name: a.As, Values: a.Values})
		default:
			attributes = append(attributes, saml.Attribute{Name: a.As, FriendlyName: a.Name, Values: a.Values})
		}
	}
	return attributes
}

// event holds the digest by which a response can later be traced to this appliance.
func (a answer) event(response saml.Response, key keyring.ID) audit.Event {
	event := audit.Event{Kind: "saml.response", Subject: a.subscriber, Details: map[string]string{
		"response_id": response.ID, "sha256": federation.Fingerprint(response.XML), "key": string(key),
		"relying_party": a.reply.EntityID, "request_id": a.reply.RequestID,
	}}
	if a.reply.RequestID == "" {
		event.Details["idp_initiated"] = "true"
	}
	if a.session != "" {
		event.Details["session"] = a.session
	}
	if a.failure != "" {
		maps.Copy(event.Details, a.rule)
		event.Outcome, event.Cause = audit.Denied, string(a.failure)
		return event
	}
	event.Details["assertion_id"], event.Details["attributes"] = response.AssertionID, strings.Join(a.released, ",")
	event.Details["aal"], event.Details["class"] = a.level.String(), a.assertion.ContextClass
	return event
}
