package federation

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A restore calls these with the events that came after its backup. Each takes
// away what its event took away, grants nothing, and reports whether anything
// changed. So none needs a session or an approval.

// NarrowPolicy makes a relying party's policy at least as strict as a
// relying_party.update event left it.
func (f *Federation) NarrowPolicy(ctx context.Context, e audit.Event) (changed bool, err error) {
	err = f.core.Store.Update(ctx, func(tx *store.Tx) error {
		stored, err := f.PartyIn(tx, e.Subject)
		if err != nil {
			return err
		}
		party := *stored
		change := party.Policy.stricter(e.Details)
		narrowed := party.Registration.Narrowed(e.Details)
		if narrowed != nil {
			party.Registration = narrowed
		}
		if changed = narrowed != nil || change != (PolicyChange{}); !changed {
			return nil
		}
		return f.Register(ctx, tx, party, change, nil)
	})
	if refusal.Code(err) == CodeNoSuchParty { // it came after the backup, or was removed
		return false, nil
	}
	return changed, err
}

// stricter returns what is stricter than p in another policy's details.
func (p Policy) stricter(details map[string]string) (c PolicyChange) {
	for level := p.MinAAL + 1; level <= authenticators.AAL3; level++ {
		if details["min_aal"] == level.String() {
			c.MinAAL = new(int(level))
		}
	}
	if allow := allowedByBoth(p.Allow, unquoteAll(details["allow"])); !slices.Equal(allow, p.Allow) {
		c.Allow = &allow
	}
	allowed := strings.Split(details["release"], ",")
	release := slices.DeleteFunc(slices.Clone(p.Release), func(name string) bool { return !Lists(allowed, name) })
	if len(release) < len(p.Release) {
		c.Release = &release
	}
	if p.NameID == EmailNameID && details["name_id"] != EmailNameID {
		c.NameID = new(details["name_id"])
	}
	optional := func(encryption string) bool { return encryption == Auto || encryption == EncryptionOff }
	if optional(p.Encryption) && !optional(details["encryption"]) {
		c.Encryption = new(details["encryption"])
	}
	if !p.SignedRequests && details["signed_requests"] == "true" {
		c.SignedRequests = new(true)
	}
	if !p.HolderOfKey && details["holder_of_key"] == "true" {
		c.HolderOfKey = new(true)
	}
	return c
}

// ForgetConsent drops the choice that a consent event withdrew or replaced.
func (f *Federation) ForgetConsent(ctx context.Context, e audit.Event) (changed bool, err error) {
	key := e.Subject + f.consentOf(e.Subject, e.Details["relying_party"])
	err = f.core.Store.Update(ctx, func(tx *store.Tx) error {
		c, err := consents.Get(tx, key)
		if changed = err == nil; errors.Is(err, store.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		again := c.event("consent.withdraw", e.Subject)
		again.Cause = "restore"
		return errors.Join(consents.Delete(tx, key), f.core.Audit.Append(ctx, tx, again))
	})
	return changed, err
}
