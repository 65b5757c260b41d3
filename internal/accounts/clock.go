package accounts

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A Change is something that happened to a subscriber, with what they are told of it.
type Change struct {
	Kind, Cause string
	// Authenticator is set if the change concerns one.
	Authenticator *Authenticator
	Details       map[string]string
	// Headline is empty if there is no notice.
	Headline, Detail string
}

// Record writes a change's event and its notice.
func (a *Accounts) Record(ctx context.Context, tx *store.Tx, s *Subscriber, c Change) error {
	// What time did came first.
	if err := a.recordDue(tx, s); err != nil {
		return err
	}
	event := audit.Event{Kind: c.Kind, Subject: s.ID, Cause: c.Cause, Details: c.Details}
	if c.Authenticator != nil {
		event.Details = map[string]string{"authenticator": c.Authenticator.ID, "method": string(c.Authenticator.Method)}
		maps.Copy(event.Details, c.Details)
	}
	if err := a.core.Audit.Append(ctx, tx, event); err != nil || c.Headline == "" {
		return err
	}
	return a.Notify(tx, s, c.Kind, c.Headline, c.Detail)
}

// age applies what the passing of time has done since the record was stored.
// Every read does so, which makes each rule exact without waiting for a sweep;
// Put then writes the events. A ceremony has no profile, and ages nothing.
func (a *Accounts) age(s *Subscriber) {
	if a.core.Profile == nil {
		return
	}
	profile, now := a.core.Profile(), a.core.Now().UTC()
	if s.State == Revoked || s.State == Expired {
		if s.Hold.Since.IsZero() { // a restore put it there
			s.Hold.Since, s.undated = now, true
		}
		return
	}
	if r := &s.Revocation; r.Decision == Undecided && reached(r.Due, now) && s.hold(Revoked, string(Upheld), r.Due) == nil {
		r.Decision, r.At, r.Due = Upheld, r.Due, time.Time{}
		s.due = append(s.due, r.upheld())
		return
	}
	s.freeKeys()
	if reached(s.LockedUntil, now) && s.LockedOut(profile.Failures) && s.Unlock(profile.Failures) == nil {
		s.due = append(s.due, Change{Kind: "subscriber.unlock", Cause: "time"})
	}
	for i := range s.Authenticators {
		if au := &s.Authenticators[i]; au.State != Pending && au.Lapsed(now) && au.Become(Expired) == nil {
			s.due = append(s.due, Change{
				Kind: "authenticator.expire", Cause: "time", Authenticator: &Authenticator{ID: au.ID, Method: au.Method},
				Headline: "One of your authenticators has expired", Detail: "It was " + au.Describe() + ".",
			})
		}
	}
	if reached(s.Expires, now) && s.hold(Expired, "time", s.Expires) == nil {
		s.due = append(s.due, Change{Kind: "subscriber.expire", Cause: "time", Headline: "Your account has expired", Detail: "You can no longer log in with it."})
		return
	}
	s.ageSource(now)
	if dormant := profile.Lifecycle.DormantAfter.After(s.lastActive()); reached(dormant, now) && s.hold(Suspended, causeDormant, dormant) == nil {
		s.due = append(s.due, Change{
			Kind: "subscriber.suspend", Cause: causeDormant,
			Headline: "Your account was suspended", Detail: "It has not been used for a long time. Your help desk can lift the suspension.",
		})
	}
	lapsed := s.owesTerms(profile.Terms, now)
	if lapsed && !s.TermsLapsed && !s.LastLogin.IsZero() {
		s.due = append(s.due, Change{
			Kind: "subscriber.lapse_terms", Cause: "time",
			Headline: "Please accept the terms of service", Detail: "Your account opens no service until you log in and accept them.",
		})
	}
	s.TermsLapsed = lapsed
}

// untilOlder ends a decision about the subscriber when time would next change them.
func (a *Accounts) untilOlder(tx *store.Tx, s *Subscriber) {
	if a.core.Profile == nil {
		return
	}
	profile, now := a.core.Profile(), a.core.Now()
	UntilNext(tx, now, s.Expires, s.LockedUntil, s.Enrolment.Expires, s.Revocation.Due, s.Unsettled.Until, s.Trial, s.Source.Until,
		s.TermsDue(profile.Terms), profile.Lifecycle.DormantAfter.After(s.lastActive()))
	for i := range s.Authenticators {
		UntilNext(tx, now, s.Authenticators[i].NotBefore, s.Authenticators[i].Expires)
	}
	if s.Recovery != nil {
		UntilNext(tx, now, s.Recovery.Expires)
	}
}

// UntilNext gives tx.Until those of the deadlines that are still to come.
func UntilNext(tx *store.Tx, now time.Time, deadlines ...time.Time) {
	for _, deadline := range deadlines {
		if deadline.After(now) {
			tx.Until(deadline)
		}
	}
}

// reached takes the zero deadline for none.
func reached(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

func (s *Subscriber) lastActive() time.Time {
	return slices.MaxFunc([]time.Time{s.Created, s.LastLogin, s.Resumed}, time.Time.Compare)
}

// Overdue reports whether time has changed the subscriber in a way that is not stored yet.
func (s *Subscriber) Overdue() bool { return len(s.due) > 0 || s.undated }

// recordDue names Keyward as the actor, and not whoever happened to read the record.
func (a *Accounts) recordDue(tx *store.Tx, s *Subscriber) error {
	due := s.due
	s.due, s.undated = nil, false
	for _, c := range due {
		if err := a.Record(context.Background(), tx, s, c); err != nil {
			return err
		}
	}
	return nil
}

// SetExpiry sets when an account ends, or one of its authenticators if that is
// named. The zero time means never. A time in the past means now, since
// retention runs from the expiry and nobody may shorten it.
func (a *Accounts) SetExpiry(ctx context.Context, id, authenticator string, at time.Time) error {
	if now := a.core.Now(); reached(at, now) {
		at = now
	}
	event := audit.Event{Kind: "subscriber.set_expiry", Details: map[string]string{"expires": at.UTC().Format(time.RFC3339)}}
	if authenticator != "" {
		event.Details["authenticator"] = authenticator
	}
	return a.Edit(ctx, id, event, func(_ *store.Tx, s *Subscriber) error {
		if s.State == Revoked || s.State == Expired {
			return WrongState("the subscriber is %s", s.State)
		}
		if authenticator == "" {
			s.Expires = at.UTC()
			return nil
		}
		au, err := s.Require(authenticator)
		switch {
		case err != nil:
			return err
		case au.State != Active && au.State != Suspended:
			return WrongState("the authenticator is %s", au.State)
		case au.fromInventory() && !au.Expires.IsZero() && (at.IsZero() || at.After(au.Expires)):
			return refusal.BadRequest("a token's expiry can only be brought forward")
		}
		au.Expires = at.UTC()
		return nil
	})
}
