package federation

import (
	"bytes"
	"context"
	"errors"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// CauseRefresh marks the event of a registration that a refresher brought.
const CauseRefresh = "refresh"

// A candidate is a relying party as it would be stored.
type candidate struct {
	party            *RelyingParty
	record           []byte
	known, unchanged bool
}

// prepare gives a relying party its present policy, or the default, with the change.
func (f *Federation) prepare(tx *store.Tx, party RelyingParty, change PolicyChange) (r candidate, err error) {
	party.Policy = Or(party.Former, DefaultPolicy())
	before, err := parties.Get(tx, f.PartyKey(party.ID))
	if r.known = err == nil; r.known {
		previous, err := f.decodeParty(before)
		if err != nil {
			return r, err
		}
		if previous.Registration.Protocol() != party.Registration.Protocol() {
			return r, refusal.New(refusal.Conflict, "relying_party_exists", "a relying party of another protocol has this ID")
		}
		party.Policy = previous.Policy
	} else if !errors.Is(err, store.ErrNotFound) {
		return r, err
	} else if party.First != nil && party.Former == nil {
		if party.Policy, err = party.First.apply(party.Policy); err != nil {
			return r, err
		}
	}
	if party.Registration.Protocol() != "saml" && (Or(change.IDPInitiated, false) || Or(change.IgnoreExpiry, false)) {
		return r, refusal.BadRequest("idp_initiated and ignore_expiry are for SAML")
	}
	if party.Policy, err = change.apply(party.Policy); err != nil {
		return r, err
	}
	if Or(change.WaiveConsent, false) && !f.waived(&party) {
		return r, refusal.New(refusal.Conflict, "policy_unmet", "the profile lets no consent be waived: federation.consent_waivers is false")
	}
	if err := f.Servable(&party); err != nil {
		return r, err
	}
	r.record, err = party.encode()
	r.party, r.unchanged = &party, bytes.Equal(before, r.record)
	return r, err
}

// Register is the one way by which a relying party is added or changed. It
// writes nothing if it refuses, or if nothing would change.
func (f *Federation) Register(ctx context.Context, tx *store.Tx, party RelyingParty, change PolicyChange, p Permit) error {
	r, err := f.prepare(tx, party, change)
	if err != nil || r.unchanged {
		return err
	}
	if err := p.check(party.ID, r.record); err != nil {
		return err
	}
	if err := f.offer(tx, r.party); err != nil {
		return err
	}
	event := audit.Event{Kind: "relying_party.create", Subject: party.ID, Details: r.party.details()}
	if r.known {
		event.Kind = "relying_party.update"
	}
	if party.Refreshed {
		event.Cause = CauseRefresh
	}
	return errors.Join(parties.Put(tx, f.PartyKey(party.ID), r.record), f.core.Audit.Append(ctx, tx, event))
}

// details tell auditors and custodians what a relying party may be told, and where.
func (party *RelyingParty) details() map[string]string {
	details := party.Policy.details()
	party.Policy.describe(details)
	party.Registration.Describe(details)
	return details
}

// SetPolicy changes a relying party's policy.
func (f *Federation) SetPolicy(ctx context.Context, id string, change PolicyChange) (*RelyingParty, error) {
	party, err := f.Party(ctx, id)
	if err != nil {
		return nil, err
	}
	err = f.Permitted(ctx, []RelyingParty{*party}, change, func(p Permit) error {
		return f.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
			if party, err = f.PartyIn(tx, id); err != nil {
				return err
			}
			if err := f.Register(ctx, tx, *party, change, p); err != nil {
				return err
			}
			party, err = f.PartyIn(tx, id)
			return err
		})
	})
	return party, refusal.About(id, err)
}

// Remove ends a relying party's registration, and with it its requests under
// way. One officer may always do so.
func (f *Federation) Remove(ctx context.Context, id string) error {
	return f.core.Store.Update(ctx, func(tx *store.Tx) error { return f.RemoveIn(ctx, tx, id) })
}

// RemoveIn is Remove inside a transaction.
func (f *Federation) RemoveIn(ctx context.Context, tx *store.Tx, id string) error {
	if _, err := f.PartyIn(tx, id); err != nil {
		return err
	}
	errs := []error{parties.Delete(tx, f.PartyKey(id)), offered.Delete(tx, f.PartyKey(id))}
	for _, protocol := range f.protocols {
		errs = append(errs, protocol.ForgetParty(tx, id))
	}
	return errors.Join(append(errs, f.core.Audit.Append(ctx, tx, audit.Event{Kind: "relying_party.remove", Subject: id}))...)
}
