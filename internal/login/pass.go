package login

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

// A passage is what Pass adds to a claim.
type passage struct {
	use func(*store.Tx, SessionToken) error
	// placed is true if the claim's Browser names a place.
	placed bool
}

// Pass is Authenticate for a protocol that has neither browsers nor sessions. If the evidence
// holds, use runs in the login's transaction, and the session ends before that commits.
//
// The claim's Browser names the place that it comes from. Without one the claimant
// waits as a stranger does, or anyone could reach the failure limit at once.
func (l *Login) Pass(ctx context.Context, claim Claim, use func(*store.Tx, SessionToken) error) error {
	claim.passage = &passage{use: use, placed: len(claim.Browser) > 0}
	if !claim.passage.placed {
		claim.Browser = hsm.Secret(rand.Text())
	}
	_, _, err := l.Authenticate(ctx, claim)
	return err
}

// pass ends the transaction of a claim that was admitted.
func (c Claim) pass(tx *store.Tx, v verdict) error {
	if c.passage == nil || v.session == nil {
		return nil
	}
	if err := c.passage.use(tx, v.token); err != nil {
		return err
	}
	return sessions.Delete(tx, v.token.key())
}

// meet notes where a login came from.
func (c Claim) meet(s *accounts.Subscriber) {
	if c.passage == nil {
		s.Meet(c.Browser)
	} else if c.passage.placed {
		s.MeetPlace(c.Browser)
	}
}

// CodeStart returns where a one-time password begins, in a field that has a password before it and
// is longer than the shortest code. It is no verdict. Each token is tried on the one ending of its
// own length, here as in the claim that follows, so the field stays one guess at each.
func (l *Login) CodeStart(ctx context.Context, username string, field hsm.Secret) (int, error) {
	attempt := Attempt{Now: l.core.Now()}
	err := l.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		attempt.Subscriber, _, err = l.Identify(tx, Claim{Username: username})
		return err
	})
	if err != nil {
		return 0, err
	}
	var starts []int
	for _, a := range attempt.Subscriber.InForce(attempt.Now, authenticators.OTP) {
		if start := len(field) - a.OTP.Params.Digits; start > 0 && !slices.Contains(starts, start) {
			starts = append(starts, start)
		}
	}
	if len(starts) == 0 {
		return len(field) - otp.Params{}.WithDefaults().Digits, nil
	}
	chosen := starts[0]
	for _, start := range starts[1:] {
		attempt.Evidence = field[start:]
		finding, err := l.verifiers[authenticators.OTP].Check(ctx, attempt)
		if err != nil {
			return 0, err
		}
		if finding.Cause == "" || finding.Futile {
			chosen = start
		}
	}
	return chosen, nil
}
