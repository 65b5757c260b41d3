// Package binding lets subscribers change their own accounts: authenticators, address
// and closing. The account is always the session's: no request can name another.
package binding

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// ConfirmWithin is how long a pending authenticator waits to be confirmed.
const ConfirmWithin = 15 * time.Minute

// A Binder binds the authenticators of one appliance's subscribers.
type Binder struct {
	core       *appliance.Core
	accounts   *accounts.Accounts
	login      *login.Login
	passwords  *passwords.Passwords
	confirmers map[authenticators.Method]Confirmer
}

// New returns a Binder for passwords. Each other kind of authenticator binds through it.
func New(core *appliance.Core, a *accounts.Accounts, l *login.Login, p *passwords.Passwords) *Binder {
	return &Binder{core: core, accounts: a, login: l, passwords: p, confirmers: map[authenticators.Method]Confirmer{}}
}

// A Confirmer does the slow work of checking that the subscriber holds a pending
// authenticator. The function that it returns runs in the transaction, on the
// authenticator as it is then, just before it becomes active.
type Confirmer func(ctx context.Context, session *login.Session, pending *accounts.Authenticator, evidence hsm.Secret) (func(*store.Tx, *accounts.Authenticator) error, error)

// Accept adds a method that needs confirming. It must be called before the first request.
func (b *Binder) Accept(method authenticators.Method, c Confirmer) { b.confirmers[method] = c }

// Authorise returns the session if it may make a change now. It spares the slow work
// of a request that Change would refuse.
func (b *Binder) Authorise(ctx context.Context, token login.SessionToken, c changes.Change) (session *login.Session, err error) {
	err = b.core.Store.View(ctx, func(tx *store.Tx) error {
		session, err = b.authorise(tx, token, c)
		return err
	})
	return session, err
}

func (b *Binder) authorise(tx *store.Tx, token login.SessionToken, c changes.Change) (*login.Session, error) {
	session, err := b.login.Session(tx, token)
	if err != nil {
		return nil, err
	}
	return session, session.May(tx, c)
}

// Change is the one way in which a session changes its account. It runs apply in a
// transaction if the session may make the change, and stores the subscriber afterwards.
func (b *Binder) Change(ctx context.Context, token login.SessionToken, c changes.Change, apply func(*store.Tx, *login.Session) error) error {
	return b.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		session, err := b.authorise(tx, token, c)
		if err != nil {
			return err
		}
		s := session.Subscriber
		before, oneFactor := b.usable(s), session.Recent() < authenticators.AAL2
		hadPassword := s.Password() != nil
		if err := apply(tx, session); err != nil {
			return refusal.About(s.ID, err)
		}
		added := slices.ContainsFunc(b.usable(s), func(id string) bool { return !slices.Contains(before, id) })
		switch {
		case added && session.Enrolling():
			// A recovery is complete only now. Until then, what was kept must
			// not be enough to replace what was lost.
			s.Floor = authenticators.None
		case added && oneFactor && (c == changes.AddFactor || !hadPassword):
			s.Trial = b.core.Now().UTC().Add(accounts.SettlesIn)
			s.Invitation.Void()
		}
		return errors.Join(b.login.KeepLevel(tx, s), session.Touch(tx), b.accounts.Put(tx, s))
	})
}

func (b *Binder) usable(s *accounts.Subscriber) (ids []string) {
	for _, a := range s.Usable(b.core.Now()) {
		ids = append(ids, a.ID)
	}
	return ids
}

// Begin adds a pending authenticator to s and returns its ID.
func (b *Binder) Begin(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a accounts.Authenticator) (string, error) {
	a.State, a.Expires = accounts.Pending, b.core.Now().UTC().Add(ConfirmWithin)
	if err := b.add(tx, s, &a); err != nil {
		return "", err
	}
	return a.ID, b.Record(ctx, tx, "authenticator.begin", s, &a)
}

// Bind adds an authenticator to s that needs no confirming, and returns its ID.
func (b *Binder) Bind(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a accounts.Authenticator) (string, error) {
	a.State = accounts.Pending
	if err := b.add(tx, s, &a); err != nil {
		return "", err
	}
	return a.ID, b.activate(ctx, tx, s, s.Authenticator(a.ID))
}

func (b *Binder) add(tx *store.Tx, s *accounts.Subscriber, a *accounts.Authenticator) (err error) {
	if a.Name != "" {
		err = accounts.CheckLine("name", a.Name, accounts.MaxName)
	}
	if err == nil && a.Pepper != "" {
		err = b.core.Keys.StillActive(tx, a.Pepper)
	}
	if err == nil && a.Seed != nil {
		err = b.core.Keys.StillCurrent(tx, *a.Seed)
	}
	a.ID = cmp.Or(a.ID, ident.New())
	return cmp.Or(err, s.Add(*a, b.core.Now()))
}

func (b *Binder) activate(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a *accounts.Authenticator) error {
	if err := a.Become(accounts.Active); err != nil {
		return err
	}
	if s.State == accounts.Pending {
		if err := s.Become(accounts.Active); err != nil {
			return err
		}
	}
	a.Bound = b.core.Now().UTC()
	return errors.Join(
		b.Record(ctx, tx, "authenticator.bind", s, a),
		b.accounts.Notify(tx, s, "authenticator.bind", "An authenticator was added to your account", "It is "+a.Describe()+"."),
	)
}

// Record writes the event of something done to an authenticator of s.
func (b *Binder) Record(ctx context.Context, tx *store.Tx, kind string, s *accounts.Subscriber, a *accounts.Authenticator) error {
	return b.core.Audit.Append(ctx, tx, audit.Event{Kind: kind, Subject: s.ID, Details: map[string]string{"authenticator": a.ID, "method": string(a.Method)}})
}

// Deny commits the count of a wrong guess with its event, and only then refuses.
func (b *Binder) Deny(ctx context.Context, subscriber, kind string, cause login.Cause, count func(*store.Tx, *accounts.Subscriber) error) error {
	if err := b.accounts.Edit(ctx, subscriber, audit.Event{Kind: kind, Outcome: audit.Denied, Cause: string(cause)}, count); err != nil {
		return err
	}
	return login.Denied()
}
