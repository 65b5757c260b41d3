package aftermath

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/store"
)

const (
	pageSize = 1000
	// writers commit subscribers side by side, so that they share syncs.
	writers = 64
)

type counts struct {
	subscribers, subscribersBarred, authenticatorsBarred, passwords int
	invitations, dates                                              int
	enrolmentCodes, lookupRevoked, lookupKept, counters             int
}

// settleAccounts reads outside its transactions, which is safe only because
// nothing else has the database.
func (s *settlement) settleAccounts(ctx context.Context) error {
	all := accounts.New(s.core)
	for after := ""; ; {
		page, err := all.List(ctx, after, pageSize)
		if err != nil || len(page) == 0 {
			return err
		}
		var group errgroup.Group
		group.SetLimit(writers)
		for i := range page {
			subscriber := &page[i]
			events := s.settle(subscriber)
			group.Go(func() error {
				return s.core.Store.Update(ctx, func(tx *store.Tx) error {
					errs := []error{all.Put(tx, subscriber)}
					for _, e := range events {
						errs = append(errs, s.core.Audit.Append(ctx, tx, e))
					}
					return errors.Join(errs...)
				})
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		after = page[len(page)-1].ID
	}
}

func verbOf(state accounts.State) string {
	return map[accounts.State]string{
		accounts.Revoked: "revoke", accounts.Suspended: "suspend", accounts.Expired: "expire", accounts.Locked: "lock",
	}[state]
}

// settle changes one subscriber and returns the events that say so.
func (s *settlement) settle(subscriber *accounts.Subscriber) (events []audit.Event) {
	s.counts.subscribers++
	subscriber.SessionEpoch++
	// Become refuses only a state that the subscriber is already in or past.
	if state, ok := s.later.subscribers[subscriber.ID]; ok && subscriber.BecomeAgain(state) == nil {
		s.counts.subscribersBarred++
		events = append(events, audit.Event{Kind: "subscriber." + verbOf(state), Subject: subscriber.ID, Cause: "restore"})
	}
	if why, ok := s.later.shut[subscriber.ID]; ok && subscriber.Source.Shut == "" {
		s.counts.subscribersBarred++
		subscriber.Source.Shut = why // the first reading suspends them
	}
	// Whoever saw a code that has since been used could take the whole account.
	if len(subscriber.Enrolment.CodeHash) > 0 && s.now.Before(subscriber.Enrolment.Expires) {
		s.counts.enrolmentCodes++
	}
	subscriber.Enrolment, subscriber.Recovery = accounts.Enrolment{}, nil
	events = append(events, s.settleRollout(subscriber)...)

	hadTwoFactors := twoFactors(subscriber)
	for i := range subscriber.Authenticators {
		a := &subscriber.Authenticators[i]
		state, barred := s.later.authenticators[a.ID]
		switch {
		case a.State == accounts.Revoked:
			continue
		case barred && a.Become(state) == nil:
			s.counts.authenticatorsBarred++
			if a.Method == authenticators.Password && state == accounts.Revoked {
				s.counts.passwords++
			}
			events = append(events, authenticatorEvent(subscriber, a))
		}
		if a.OTP != nil {
			s.spendCodes(a)
		}
		if forgetsSpent(a) && s.distrustList(a) && a.Become(accounts.Revoked) == nil {
			s.counts.lookupRevoked++
			events = append(events, authenticatorEvent(subscriber, a))
		}
	}
	if hadTwoFactors && !twoFactors(subscriber) {
		// Whoever holds the factor that is left must not replace the other.
		subscriber.Floor = max(subscriber.Floor, authenticators.AAL2)
	}
	return events
}

func authenticatorEvent(subscriber *accounts.Subscriber, a *accounts.Authenticator) audit.Event {
	return audit.Event{Kind: "authenticator." + verbOf(a.State), Subject: subscriber.ID, Cause: "restore",
		Details: map[string]string{"authenticator": a.ID, "method": string(a.Method)}}
}

// spendCodes moves a token past every code that it is known to have shown. For
// a clock that is the whole window; for a counter, one code a recorded login.
func (s *settlement) spendCodes(a *accounts.Authenticator) {
	state := &a.OTP.State
	if a.OTP.Params.Kind == otp.HOTP {
		s.counts.counters++
		state.Next += s.later.uses[a.ID]
		return
	}
	latest := s.now.Unix()/int64(a.OTP.Params.Period) + state.Drift + 1
	state.Next = max(state.Next, uint64(latest+1))
}

// forgetsSpent reports whether an authenticator may have used codes that the backup takes
// for fresh. That is assumed of any kind with no other defence: a list of look-up codes is one.
func forgetsSpent(a *accounts.Authenticator) bool {
	kind := a.Kind()
	return a.State != accounts.Revoked && kind.Possession() && kind.Guessed() && a.OTP == nil && a.Phone == nil
}

// The log says that a list was used, and rightly not which code.
func (s *settlement) distrustList(a *accounts.Authenticator) bool {
	switch {
	case !s.later.until.IsZero():
		return s.later.uses[a.ID] > 0
	case s.options.KeepLookupCodes:
		s.counts.lookupKept++
		return false
	default:
		return true
	}
}
