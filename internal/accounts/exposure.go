package accounts

import (
	"context"
	"math"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/store"
)

// Exposure is how much guessing an authenticator has seen. All but Guesses is
// kept for a password only.
type Exposure struct {
	// Strength is zero for an imported password until its first login.
	Strength password.Strength `json:"strength,omitzero"`
	// Guesses counts every failure in the authenticator's life.
	Guesses int64 `json:"guesses,omitempty"`
	// Run holds the latest failures since the last success.
	Run Misses `json:"run,omitempty"`
	// Attacked follows a burst of failures, and Compromised a report. Only a new
	// password clears them.
	Attacked    bool `json:"attacked,omitempty"`
	Compromised bool `json:"compromised,omitempty"`
	// OnlyWeak is true if it is Compromised for its weakness, and nobody has reported it.
	OnlyWeak bool `json:"only_weak,omitempty"`
	// Since is when it was last suspected or seen to change. A directory's password that is newer is another.
	Since time.Time `json:"since,omitzero"`
}

// Resists reports whether the guesses at a method so far, with the login in hand
// as one more, had a chance below 2^-bits. Each was tried on all its authenticators.
func (s *Subscriber) Resists(method authenticators.Method, bits int, now time.Time) bool {
	var chance float64
	for _, a := range s.InForce(now, method) {
		chance += float64(a.Exposure.Guesses+1) * a.chance()
	}
	return bits == 0 || chance < math.Ldexp(1, -bits)
}

// chance is that of one guess at a usable authenticator.
func (a *Authenticator) chance() float64 {
	// How many codes are good at once, and how many different ones a telephone can get.
	const timeWindow, counterWindow, sentCodes = 3, 10, 1e8
	switch a.Kind().Type {
	case kinds.MemorisedSecret:
		return math.Ldexp(1, -a.Exposure.Strength.Bits)
	case kinds.OTPDevice:
		if a.OTP == nil { // another kind of device, whose codes are not known here
			return 1
		}
		if a.OTP.Params.Kind == otp.HOTP {
			return counterWindow / math.Pow10(a.OTP.Params.Digits)
		}
		return timeWindow / math.Pow10(a.OTP.Params.Digits)
	case kinds.OutOfBand:
		return 1 / sentCodes
	case kinds.LookupSecret, kinds.Cryptographic:
		return 0 // beyond guessing
	case kinds.Unknown:
	}
	return 1
}

// Suspect reports whether the password must not be chosen again.
func (e Exposure) Suspect() bool { return e.Attacked || e.Compromised }

// Misses are the times of the latest failures, oldest first.
type Misses []time.Time

// Add keeps no more failures than the rate can need.
func (m Misses) Add(now time.Time, rate policy.Rate) Misses {
	m = append(m, now.UTC())
	return m[max(0, len(m)-rate.Limit):]
}

// Within counts the failures that the rate still holds against the subscriber.
func (m Misses) Within(now time.Time, rate policy.Rate) (n int) {
	for _, at := range m {
		if now.Sub(at) < rate.Within.Duration {
			n++
		}
	}
	return n
}

// FullUntil returns the time up to which the rate's limit is reached, or the zero time.
func (m Misses) FullUntil(rate policy.Rate) time.Time {
	if rate.Limit == 0 || len(m) < rate.Limit {
		return time.Time{}
	}
	return m[len(m)-rate.Limit].Add(rate.Within.Duration)
}

// Password returns the subscriber's password in whatever state, or nil.
func (s *Subscriber) Password() *Authenticator {
	for i := range s.Authenticators {
		if a := &s.Authenticators[i]; a.Method == authenticators.Password && a.State != Revoked {
			return a
		}
	}
	return nil
}

// MustChangePassword reports whether a compromise is suspected.
func (s *Subscriber) MustChangePassword() bool {
	a := s.Password()
	return a != nil && a.Exposure.Compromised
}

// Compromise ends a subscriber's sessions and makes them choose a new password.
func (a *Accounts) Compromise(ctx context.Context, id, reason string) error {
	if err := CheckLine("reason", reason, MaxReason); err != nil {
		return err
	}
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error {
		s.SessionEpoch++
		return a.Distrust(ctx, tx, s, reason)
	})
}

// Distrust forces a new password (63B#0520). The caller ends the sessions and
// stores the subscriber.
func (a *Accounts) Distrust(ctx context.Context, tx *store.Tx, s *Subscriber, reason string) error {
	au := s.Password()
	if au == nil {
		return WrongState("the subscriber has no password")
	}
	au.Exposure.Compromised, au.Exposure.OnlyWeak, au.Exposure.Since = true, false, a.core.Now().UTC()
	s.Browsers = nil // one may be the thief's
	s.dropUnsettled(a.core.Now())
	return a.Record(ctx, tx, s, Change{
		Kind: "authenticator.compromise", Cause: reason, Authenticator: au,
		Headline: "You must change your password", Detail: "It may be known to someone else. Log in and choose a new one.",
	})
}
