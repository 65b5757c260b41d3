package login

import (
	"context"
	"fmt"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

// A Cause tells the audit log why an attempt failed. The claimant never sees it.
type Cause string

// A Finding is what a Verifier saw in one piece of evidence. It is data, and no
// verdict: that is reached only in the transaction, so that parallel guesses get
// no more verdicts than serial ones.
type Finding struct {
	// Cause is empty if the evidence was right.
	Cause Cause
	// Futile is true if no evidence of this sort could have been right, as a spent code
	// cannot. It is then no guess, and counts against nobody.
	Futile bool
	// Authenticator is the ID of the one that answered.
	Authenticator string
	Proof         authenticators.Proof

	// Challenge is the one that the evidence answers. It is used up whatever the verdict.
	Challenge *Challenge
	// Trace is kept whatever the verdict.
	Trace Trace
	// Code is spent only by a login that succeeds.
	Code Code
	// Rehash is done after a successful login has committed.
	Rehash *Rehash
	// Password is what was learnt of one that was right.
	Password PasswordFacts

	// method is set by Authenticate.
	method authenticators.Method
}

// A Trace is what evidence shows about an authenticator, as a key's counter does.
type Trace interface {
	// Keep changes the subscriber, and returns what speaks against the evidence.
	Keep(ctx context.Context, tx *store.Tx, s *accounts.Subscriber) (Cause, error)
}

// A Code is a one-time code that matched.
type Code interface {
	// Spend returns the authenticator with the code spent, or a cause if it was
	// spent before. It changes nothing that a points to.
	Spend(a accounts.Authenticator) (Spent, Cause)
}

// Spent is what a login stores of a Code.
type Spent struct {
	Authenticator accounts.Authenticator
	// Notice is for the subscriber, if it has a Headline.
	Notice accounts.Change
}

// apply holds a finding against the subscriber as the transaction sees them, and
// returns what speaks against it. It makes the changes that stand whatever the
// verdict. Only admit stores what is spent.
func (f Finding) apply(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, now time.Time) (*Spent, Cause, error) {
	// The challenge comes first, or anyone could suspend a key by replaying an assertion.
	if f.Challenge != nil {
		if cause, err := f.Challenge.spend(tx, now); cause != "" || err != nil {
			return nil, cause, err
		}
	}
	if f.Trace != nil {
		if cause, err := f.Trace.Keep(ctx, tx, s); cause != "" || err != nil {
			return nil, cause, err
		}
	}
	if f.Cause != "" {
		return nil, f.Cause, nil
	}
	switch a := s.Authenticator(f.Authenticator); {
	case a == nil || !a.Usable(now):
		return nil, "authenticator_not_active", nil
	case f.Code != nil:
		spent, cause := f.Code.Spend(*a)
		return &spent, cause, nil
	case f.Challenge == nil && !a.Kind().Knowledge():
		// Only a memorised secret may be given twice (63B 5.2.8).
		return nil, "", fmt.Errorf("the verifier of %s found nothing to spend, so its evidence could be replayed", f.method)
	}
	return nil, "", nil
}
