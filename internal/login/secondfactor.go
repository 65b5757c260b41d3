package login

import (
	"context"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// RequireSecondFactor refuses, from the subscriber's date, unless the proofs given at or after since reach AAL2.
func (s *Session) RequireSecondFactor(tx *store.Tx, since time.Time) error {
	if !s.login.secondFactorDue(tx, s.Subscriber) || s.Since(since) >= authenticators.AAL2 {
		return nil
	}
	level, err := s.login.AccountLevel(tx, s.Subscriber)
	if err != nil {
		return err
	}
	if level >= authenticators.AAL2 {
		return s.stepUp(tx, authenticators.AAL2, since)
	}
	return refusal.About(s.Subscriber.ID, refusal.New(refusal.Forbidden, "second_factor_required", "a second factor must be added first"))
}

// OwesSecondFactor reports whether the subscriber's date has come, and they have none in force.
func (l *Login) OwesSecondFactor(tx *store.Tx, s *accounts.Subscriber) (bool, error) {
	if !l.secondFactorDue(tx, s) {
		return false, nil
	}
	has, err := l.HasSecondFactor(tx, s)
	return !has, err
}

// HasSecondFactor reports whether the subscriber's authenticators reach AAL2 now. Locked
// ones count, since a stranger can lock them.
func (l *Login) HasSecondFactor(tx *store.Tx, s *accounts.Subscriber) (bool, error) {
	var all []authenticators.Traits
	for _, a := range s.InForce(l.core.Now()) {
		if a.Lookup != nil && a.Lookup.List.Remaining() == 0 {
			continue
		}
		traits, err := l.traits(tx, a)
		if err != nil {
			return false, err
		}
		all = append(all, traits)
	}
	return l.core.Profile().Rule().Reach(all) >= authenticators.AAL2, nil
}

func (l *Login) secondFactorDue(tx *store.Tx, s *accounts.Subscriber) bool {
	due, now := s.SecondFactorFrom(l.core.Profile()), l.core.Now()
	accounts.UntilNext(tx, now, due)
	return !due.IsZero() && !now.Before(due)
}

// A SecondFactor is what a front end must know to lead a subscriber to one.
type SecondFactor struct {
	Due                               time.Time
	Missing, Invited, NeedsInvitation bool
}

// SecondFactor says where the session's subscriber stands. It allows nothing.
func (s *Session) SecondFactor(ctx context.Context) (SecondFactor, error) {
	core, subscriber := s.login.core, s.Subscriber
	f := SecondFactor{Due: subscriber.SecondFactorFrom(core.Profile())}
	if subscriber.Floor >= authenticators.AAL2 {
		return f, nil
	}
	err := core.Store.View(ctx, func(tx *store.Tx) error {
		level, err := s.login.AccountLevel(tx, subscriber)
		f.Missing = level < authenticators.AAL2
		return err
	})
	f.Invited = f.Missing && core.Now().Before(subscriber.Invitation.Expires)
	f.NeedsInvitation = f.Missing && core.Profile().Levels.BindAtAAL2 && !s.Enrolling() && !s.invited()
	return f, err
}
