package aftermath

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/store"
)

// narrowAccount repeats an event that left an account usable but worth less.
func narrowAccount(ctx context.Context, core *appliance.Core, e audit.Event) error {
	again := audit.Event{Kind: e.Kind, Cause: "restore", Details: e.Details}
	return accounts.New(core).Edit(ctx, e.Subject, again, func(_ *store.Tx, s *accounts.Subscriber) error {
		if e.Kind == "subscriber.proof" {
			return lowerProofing(s, e.Details["level"])
		}
		expires := &s.Expires
		if id := e.Details["authenticator"]; id != "" {
			a, err := s.Require(id)
			if err != nil {
				return err
			}
			if e.Kind == "authenticator.compromise" {
				a.Exposure.Compromised, a.Exposure.OnlyWeak = true, false
			}
			if e.Kind != "subscriber.set_expiry" {
				a.Exposure.Since = e.Time
			}
			a.Exposure.Attacked = a.Exposure.Attacked || e.Kind == "authenticator.suspect"
			expires = &a.Expires
		}
		if e.Kind != "subscriber.set_expiry" {
			return nil
		}
		at, err := time.Parse(time.RFC3339, e.Details["expires"])
		if err != nil || at.IsZero() || !expires.IsZero() && at.After(*expires) {
			return grantsMore()
		}
		*expires = at
		return nil
	})
}

func lowerProofing(s *accounts.Subscriber, recorded string) error {
	level, err := strconv.ParseUint(recorded, 10, 8)
	if err != nil || level == 0 || policy.AL(level) >= s.Proofing().Level {
		return grantsMore()
	}
	s.Proofings[len(s.Proofings)-1].Level = policy.AL(level)
	return nil
}

func grantsMore() error {
	return accounts.WrongState("it takes nothing away: a registrar must record it again")
}

// twoFactors reports whether a password and something else are bound. A ceremony
// has no profile, so it cannot weigh them more finely.
func twoFactors(s *accounts.Subscriber) bool {
	return s.Password() != nil && slices.ContainsFunc(s.Authenticators, func(a accounts.Authenticator) bool {
		return a.Kind().Possession() && a.State != accounts.Pending && a.State != accounts.Revoked
	})
}
