// Package login turns a claimant's evidence into a session, and a session into
// a level. It never takes a caller's word for either.
//
// Start at Login.Authenticate. A Verifier, one for each method, gives a Finding;
// decide holds the findings against the records; and evaluate says what the
// session is worth whenever it is used.
package login

import (
	"context"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/memo"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/store"
)

// A Login authenticates the subscribers of one appliance.
type Login struct {
	core      *appliance.Core
	accounts  *accounts.Accounts
	verifiers map[authenticators.Method]Verifier
	slates    memo.Map[source, slate]
}

// New returns a Login that accepts enrolment codes and nothing else yet.
func New(core *appliance.Core, a *accounts.Accounts) *Login {
	return &Login{core: core, accounts: a, verifiers: map[authenticators.Method]Verifier{}}
}

// Accept adds a method. It must be called before the first request.
func (l *Login) Accept(method authenticators.Method, v Verifier) {
	if kinds.Of(method).Type == kinds.Unknown {
		panic("login: package kinds has no row for the method " + string(method))
	}
	l.verifiers[method] = v
}

// A Verifier checks the evidence of one method.
type Verifier interface {
	// Check does the slow work and changes nothing. It costs the same whether or
	// not the subscriber exists or has such an authenticator. An error means
	// that there is no verdict, and counts against nobody.
	Check(ctx context.Context, attempt Attempt) (Finding, error)
	// Traits returns the most that an authenticator is trusted for now. Proofs
	// in live sessions are lowered to it.
	Traits(tx *store.Tx, a *accounts.Authenticator) (authenticators.Traits, error)
}

// An Identifier is a Verifier whose evidence can say who the claimant is.
type Identifier interface {
	// Identify returns the identifier of the subscriber claimed, or "".
	Identify(tx *store.Tx, evidence hsm.Secret) (string, error)
}

// An Attempt is one piece of evidence.
type Attempt struct {
	// Subscriber is empty, not nil, if there is no such subscriber.
	Subscriber *accounts.Subscriber
	// Session is the ID of the session that is stepping up, if one is.
	Session  string
	Evidence hsm.Secret
	Now      time.Time
	// Rank is its place in any queue for slow work, lowest first: the subscriber's own
	// browsers come before strangers, and those who have lately failed come last.
	Rank int
	// Moot is true if the claim will fail before a password is weighed. Such a guess
	// counts for nothing here, so it must not be passed on to a directory.
	Moot bool
}
