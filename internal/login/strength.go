package login

import (
	"context"
	"time"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

// PasswordFacts is what a verifier learnt of a right password that was not chosen here.
type PasswordFacts struct {
	// Unfit is true if it is temporary, has expired, or could not be chosen here.
	Unfit bool
	// Directory is true if it is the directory's, where it was last Changed, if that is known.
	Directory bool
	Changed   time.Time
}

// judgePassword holds a password that was just verified against the profile's least length
// and strength, which one from elsewhere or from under another profile may lack.
func (l *Login) judgePassword(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, verified hsm.Secret, facts PasswordFacts) error {
	a, rules := s.Password(), l.core.Profile().Passwords
	e := &a.Exposure
	if e.Strength.Length == 0 || facts.Directory {
		e.Strength = password.Measure(verified)
	}
	fit := !facts.Unfit && e.Strength.Length >= rules.MinLength && e.Strength.Bits >= rules.MinBits

	// What was held against the directory's password ends with it, and so do the sessions that it opened.
	changed := facts.Changed.After(a.Bound) && facts.Changed.After(e.Since)
	if facts.Directory && (changed || fit && e.OnlyWeak) {
		*e = accounts.Exposure{Strength: e.Strength, Since: l.core.Now().UTC()}
		if facts.Changed.After(e.Since) { // the directory's clock is ahead
			e.Since = facts.Changed
		}
		s.SessionEpoch++
		if err := l.accounts.Record(ctx, tx, s, accounts.Change{Kind: "authenticator.renew", Cause: "directory", Authenticator: a}); err != nil {
			return err
		}
	}
	if fit || e.Compromised {
		return nil
	}
	e.Compromised, e.OnlyWeak = true, true
	return l.accounts.Record(ctx, tx, s, accounts.Change{
		Kind: "authenticator.compromise", Cause: "too_weak", Authenticator: a,
		Headline: "You must change your password", Detail: "It is too easy to guess, or is not meant to last. Log in and choose a new one.",
	})
}
