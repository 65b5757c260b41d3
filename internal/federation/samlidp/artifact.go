package samlidp

import (
	"context"
	"errors"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const (
	artifacts store.Ephemeral[heldResponse] = "saml-artifacts"
	// removals holds a random name for a relying party's latest removal, while it may have artifacts.
	removals store.Ephemeral[string] = "saml-removals"

	artifactLifetime = time.Minute
)

// A heldResponse waits for its relying party to fetch it.
type heldResponse struct {
	ID  string     `json:"id"`
	XML []byte     `json:"xml"`
	Key keyring.ID `json:"key"`
	// Subscriber is empty if the response holds no assertion.
	Subscriber string `json:"subscriber,omitempty"`
	Epoch      uint32 `json:"epoch,omitempty"`
	// An assertion without a Basis cannot be checked again, and never leaves.
	Basis *federation.Basis `json:"basis,omitempty"`
	// Removal is the relying party's latest before the response was made.
	Removal string `json:"removal,omitempty"`
}

// artifactKey includes the relying party, so no other can find or spend the artifact.
func (p *Provider) artifactKey(artifact, party string) string {
	return p.core.Store.Blind("saml-artifact", artifact+" "+party)
}

func (p *Provider) hold(tx *store.Tx, artifact string, a answer, response saml.Response, key keyring.ID) error {
	if a.subscriber == "" {
		if err := p.fed.Charge(tx, len(response.XML)); err != nil {
			return err
		}
	}
	removal, err := p.latestRemoval(tx, a.reply.EntityID)
	if err != nil {
		return err
	}
	held := heldResponse{ID: response.ID, XML: response.XML, Key: key, Removal: removal}
	if a.failure == "" {
		held.Subscriber, held.Epoch, held.Basis = a.subscriber, a.epoch, a.basis
	}
	return artifacts.Put(tx, p.artifactKey(artifact, a.reply.EntityID), held, p.core.Now().Add(artifactLifetime))
}

func (p *Provider) latestRemoval(tx *store.Tx, party string) (string, error) {
	removal, err := removals.Get(tx, p.fed.PartyKey(party), p.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return "", nil
	}
	return removal, err
}

// ResolveArtifact answers a signed ArtifactResolve with a SOAP envelope. That
// holds no response if the artifact is unknown, spent, expired or another's, or if
// its assertion could no longer be made.
func (p *Provider) ResolveArtifact(ctx context.Context, envelope string) ([]byte, error) {
	m, party, err := p.receive(ctx, saml.SOAP, envelope)
	if err != nil {
		return nil, err
	}
	artifact, reply, err := p.idp.CheckArtifactResolve(m, metadata(party), p.core.Now())
	if err != nil {
		return nil, refusal.About(party.ID, badMessage(err))
	}
	key, _, err := p.assertionKey(ctx)
	if err != nil {
		return nil, err
	}
	var held heldResponse
	err = p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
		if err := p.spend(tx, reply); err != nil {
			return err
		}
		event := audit.Event{Kind: "saml.artifact", Details: map[string]string{"relying_party": party.ID}}
		if held, event.Cause, err = p.take(tx, artifact, party.ID); err != nil {
			return err
		}
		if event.Cause == federation.CodeNotAllowed {
			event.Details["allow"] = party.Policy.Rules()
		}
		if event.Subject, event.Details["response_id"] = held.Subscriber, held.ID; event.Cause != "" {
			event.Outcome, held = audit.Denied, heldResponse{}
		}
		return p.core.Audit.Append(ctx, tx, event)
	})
	if err != nil {
		return nil, err
	}
	return p.idp.ArtifactResponse(key, reply, held.XML, p.core.Now())
}

// take spends an artifact, and gives a cause if its response may not leave.
func (p *Provider) take(tx *store.Tx, artifact, party string) (held heldResponse, cause string, err error) {
	key := p.artifactKey(artifact, party)
	held, err = artifacts.Get(tx, key, p.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return held, "unknown_artifact", nil
	} else if err != nil {
		return held, "", err
	}
	if cause, err = p.withheld(tx, held, party); err != nil {
		return held, "", err
	}
	return held, cause, errors.Join(p.core.Keys.StillActive(tx, held.Key), artifacts.Delete(tx, key))
}

// withheld holds a response against the records as they are now.
func (p *Provider) withheld(tx *store.Tx, held heldResponse, entityID string) (cause string, err error) {
	removal, err := p.latestRemoval(tx, entityID)
	switch {
	case err != nil:
		return "", err
	case removal != "" && removal != held.Removal:
		return "relying_party_removed", nil
	case held.Subscriber == "":
		return "", nil
	}
	s, err := p.accounts.Get(tx, held.Subscriber)
	if err != nil {
		return "", err
	}
	if held.Basis == nil || s.SessionEpoch != held.Epoch {
		return "sessions_ended", nil
	}
	party, err := p.party(tx, entityID)
	if err != nil {
		return "", err
	}
	return p.fed.Undermined(tx, held.Basis, held.Subscriber, party)
}
