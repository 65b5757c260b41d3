package accounts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/keyward/keyward/store"
)

// The causes of a hold that Keyward itself acts on.
const (
	causeDormant   = "dormant"
	causeRequested = "revocation_requested"
	causeStaff     = "staff"
)

// A Hold says since when, and why, a subscriber is in a state that bars them.
type Hold struct {
	Since time.Time `json:"since,omitzero"`
	Cause string    `json:"cause,omitempty"`
	// Before is the state that lifting a suspension returns to.
	Before State `json:"before,omitempty"`
}

func (s *Subscriber) hold(to State, cause string, since time.Time) error {
	before := s.State
	if err := s.Become(to); err != nil {
		return err
	}
	s.Hold = Hold{Since: since.UTC(), Cause: cause, Before: before}
	return nil
}

// Suspend bars a subscriber, and ends their sessions and codes, until Resume.
func (a *Accounts) Suspend(ctx context.Context, id, reason string) error {
	if err := CheckLine("reason", reason, MaxReason); err != nil {
		return err
	}
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error { return a.suspend(ctx, tx, s, causeStaff, reason) })
}

func (a *Accounts) suspend(ctx context.Context, tx *store.Tx, s *Subscriber, cause, reason string) error {
	if s.heldBySource() {
		s.Hold.Cause = cause // the source cannot lift it now
	} else if err := s.hold(Suspended, cause, a.core.Now()); err != nil {
		return err
	}
	return a.Record(ctx, tx, s, Change{
		Kind: "subscriber.suspend", Cause: reason, Headline: "Your account was suspended", Detail: "You cannot log in until the suspension is lifted.",
	})
}

// Resume lifts a suspension. The reason says how the registrar made sure of the person.
func (a *Accounts) Resume(ctx context.Context, id, reason string) error {
	if err := CheckLine("reason", reason, MaxReason); err != nil {
		return err
	}
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error {
		if s.Revocation.Decision == Undecided {
			return WrongState("a request for revocation is pending: uphold or deny it")
		}
		if err := s.overruleSource(a.core.Now()); err != nil {
			return err
		}
		return a.resume(ctx, tx, s, reason)
	})
}

func (a *Accounts) resume(ctx context.Context, tx *store.Tx, s *Subscriber, reason string) error {
	if s.State != Suspended {
		return WrongState("the subscriber is %s, not suspended", s.State)
	}
	if err := s.hold(cmp.Or(s.Hold.Before, Active), "resumed", a.core.Now()); err != nil {
		return err
	}
	s.Resumed = s.Hold.Since
	return a.Record(ctx, tx, s, Change{
		Kind: "subscriber.resume", Cause: reason, Headline: "The suspension of your account was lifted", Detail: "You can use it as before.",
	})
}

// Dormant reports whether the subscriber is suspended for disuse.
func (s *Subscriber) Dormant() bool { return s.State == Suspended && s.Hold.Cause == causeDormant }

// Reopen ends a lock, an expiry or a suspension for a subscriber who is being
// recovered. Unless all authenticators are new, the guesses at them still count.
func (a *Accounts) Reopen(ctx context.Context, tx *store.Tx, s *Subscriber, allNew bool) error {
	now, before := a.core.Now().UTC(), s.State
	if s.Source.Shut != "" {
		return WrongState("the subscriber is %s in the directory or the file that they came from", s.Source.Shut)
	}
	s.Source.Recovered, s.Source.AwaitsPassword = s.Source.Followed, false
	if allNew {
		s.Misses = nil
	} else if now.Before(s.Misses.FullUntil(a.core.Profile().Failures.Window)) {
		return WrongState("the account has had all the failures that the profile allows: keep no authenticator")
	}
	s.Resumed, s.Browsers, s.Lifted, s.MissedMails = now, nil, false, 0
	if before == Expired {
		s.Expires = time.Time{}
	}
	if before == Pending || before == Active {
		return nil
	}
	change := Change{Kind: "subscriber.resume", Cause: "recovery"}
	if before == Locked {
		change.Kind = "subscriber.unlock"
	}
	return errors.Join(s.Unlock(a.core.Profile().Failures), a.Record(ctx, tx, s, change))
}
