// Package rollout brings second factors to many subscribers at once: it says who stands where,
// invites them, and sets the date. What an invitation allows is not decided here, but by changes.Needs.
package rollout

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// MaxBatch is the most subscribers that one request names.
	MaxBatch = 200
	// writers commit subscribers side by side, so that they share syncs.
	writers = 64
)

// DateEvent is the kind of audit event that has a subscriber's new date, as its detail "from".
const DateEvent = "subscriber.require_second_factor"

// A Rollout serves one appliance.
type Rollout struct {
	core     *appliance.Core
	accounts *accounts.Accounts
	login    *login.Login
}

// New returns an appliance's rollout.
func New(core *appliance.Core, a *accounts.Accounts, l *login.Login) *Rollout {
	return &Rollout{core: core, accounts: a, login: l}
}

// each changes subscribers in a transaction apiece, so a batch that is cut short leaves nobody
// half done. It returns the places in ids of those who changed.
func (r *Rollout) each(ctx context.Context, ids []string, change func(int, *store.Tx, *accounts.Subscriber) (bool, error)) ([]int, error) {
	if len(ids) == 0 || len(ids) > MaxBatch || len(slices.Compact(slices.Sorted(slices.Values(ids)))) != len(ids) {
		return nil, refusal.BadRequest("name 1 to %d subscribers, each once", MaxBatch)
	}
	unchanged, changed := errors.New("unchanged"), make([]bool, len(ids))
	var group errgroup.Group
	group.SetLimit(writers)
	for i, id := range ids {
		group.Go(func() error {
			err := r.accounts.Update(ctx, id, func(tx *store.Tx, s *accounts.Subscriber) (err error) {
				if changed[i], err = change(i, tx, s); err == nil && !changed[i] {
					return unchanged
				}
				return err
			})
			if errors.Is(err, unchanged) {
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var places []int
	for i := range ids {
		if changed[i] {
			places = append(places, i)
		}
	}
	return places, nil
}

// Withdraw voids invitations, takes back mail that has not left, and returns how many it voided. Dates stay.
func (r *Rollout) Withdraw(ctx context.Context, ids []string) (int, error) {
	changed, err := r.each(ctx, ids, func(_ int, tx *store.Tx, s *accounts.Subscriber) (bool, error) {
		was := s.Invitation
		if !r.core.Now().Before(was.Expires) {
			return false, nil
		}
		if s.Enrolment.Expires.Equal(was.Expires) { // and not a code that a registrar handed out
			s.Enrolment = accounts.Enrolment{}
		}
		s.Invitation = accounts.Invitation{}
		return true, errors.Join(outbox.Recall(tx, was.Receipt), r.accounts.Record(ctx, tx, s, accounts.Change{Kind: "invitation.withdraw"}))
	})
	return len(changed), err
}

// A Requirement sets the date from which one factor opens no service.
type Requirement struct {
	Subscribers []string  `json:"subscribers" doc:"1 to 200 identifiers."`
	From        time.Time `json:"from,omitzero" doc:"Never, if absent."`
	Postpone    bool      `json:"postpone,omitempty" doc:"Also replace an earlier date, such as one that an import set."`
}

// Moves reports whether the requirement would replace a subscriber's own date.
func (q Requirement) Moves(own time.Time) bool {
	return !own.Equal(q.From) && (q.Postpone || policy.Earlier(own, q.From).Equal(q.From))
}

// Require returns how many dates it changed.
func (r *Rollout) Require(ctx context.Context, q Requirement) (int, error) {
	q.From = q.From.UTC().Truncate(time.Second)
	details := map[string]string{"from": policy.Date{At: q.From}.String()}
	changed, err := r.each(ctx, q.Subscribers, func(_ int, tx *store.Tx, s *accounts.Subscriber) (bool, error) {
		if s.State == accounts.Revoked || !q.Moves(s.SecondFactorDue) {
			return false, nil
		}
		s.SecondFactorDue = q.From
		return true, r.accounts.Record(ctx, tx, s, accounts.Change{Kind: DateEvent, Details: details})
	})
	return len(changed), err
}
