package federation

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// offered holds the ID of each relying party whose policy has IDPInitiated, under its
	// key, so that an account page does not read a whole federation. It allows nothing.
	offered store.Table[string] = "offered-parties"

	maxOffered = 200
)

// offer keeps offered in step with a relying party that is about to be stored. It writes nothing if it refuses.
func (f *Federation) offer(tx *store.Tx, party *RelyingParty) error {
	key := f.PartyKey(party.ID)
	_, err := offered.Get(tx, key)
	switch listed := err == nil; {
	case !listed && !errors.Is(err, store.ErrNotFound):
		return err
	case listed == party.Policy.IDPInitiated:
		return nil
	case listed:
		return offered.Delete(tx, key)
	}
	rows, err := offered.Scan(tx, store.Range{})
	if err != nil {
		return err
	}
	if len(rows) >= maxOffered {
		return refusal.New(refusal.Conflict, "policy_unmet", "%d relying parties have idp_initiated, which is the limit", maxOffered)
	}
	return offered.Put(tx, key, party.ID)
}

// Offered returns, by name, the relying parties that take a login begun here and whose rule lets a session's subscriber in.
func (f *Federation) Offered(ctx context.Context, token login.SessionToken) (list []*RelyingParty, err error) {
	err = f.core.Store.View(ctx, func(tx *store.Tx) error {
		list = nil
		session, err := f.login.Session(tx, token)
		if err != nil {
			return err
		}
		if err := session.Require(tx, authenticators.AAL1, time.Time{}); err != nil {
			return err
		}
		rows, err := offered.Scan(tx, store.Range{SkipDamaged: true})
		for _, row := range rows {
			// One that cannot be read must not take the account page with it.
			if party, err := f.PartyIn(tx, row.Value); err == nil && party.Policy.IDPInitiated && f.Admit(session.Subscriber, party) == nil {
				list = append(list, party)
			}
		}
		return err
	})
	slices.SortFunc(list, func(a, b *RelyingParty) int {
		return cmp.Or(strings.Compare(strings.ToLower(cmp.Or(a.Name, a.ID)), strings.ToLower(cmp.Or(b.Name, b.ID))), strings.Compare(a.ID, b.ID))
	})
	return list, err
}
