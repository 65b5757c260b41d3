// Package passwords verifies passwords at login, and vets and hashes new ones.
// It stores nothing: package binding decides who may change or reset a password.
package passwords

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Passwords verifies and hashes passwords.
type Passwords struct {
	core     *appliance.Core
	hasher   *password.Hasher
	params   password.Params
	breached func(hsm.Secret) (bool, error)
	queue    queue
	// directory is nil unless one checks passwords.
	directory *Directory
}

// Accept adds passwords to the methods of l. New hashes cost params.
func Accept(core *appliance.Core, l *login.Login, hasher *password.Hasher, params password.Params) *Passwords {
	p := &Passwords{core: core, hasher: hasher, params: params, queue: queue{free: math.MaxInt}}
	l.Accept(authenticators.Password, p)
	return p
}

// Share has logins take turns at a hasher with so many workers, and lets so many wait.
// It must be called before the first request.
func (p *Passwords) Share(workers, waiting int) {
	// The one more keeps a worker busy while another login's pepper is in the device.
	p.queue.free, p.queue.room = workers+1, waiting
}

// RefuseBreached keeps subscribers from choosing a password that listed reports.
// It must be called before the first request.
func (p *Passwords) RefuseBreached(listed func(hsm.Secret) (bool, error)) { p.breached = listed }

// Traits implements login.Verifier.
func (*Passwords) Traits(*store.Tx, *accounts.Authenticator) (authenticators.Traits, error) {
	return password.Traits(), nil
}

// Check implements login.Verifier.
func (p *Passwords) Check(ctx context.Context, attempt login.Attempt) (login.Finding, error) {
	keys, form := p.core.Keys, p.core.Profile().Passwords.Normalisation
	active, _, err := keys.ActivePepper(ctx)
	if err != nil {
		return login.Finding{}, err
	}
	var a *accounts.Authenticator
	if own := attempt.Subscriber.InForce(attempt.Now, authenticators.Password); len(own) > 0 {
		a = own[0]
	}
	if err := p.queue.wait(ctx, attempt.Rank); err != nil {
		return login.Finding{}, busy(err)
	}
	hashed := sync.OnceFunc(p.queue.done)
	defer hashed()

	rehash := login.Rehash{Params: p.params, Form: form, Pepper: active}
	if a != nil && a.Password != nil && !p.InDirectory(attempt.Subscriber) {
		return p.checkOwn(ctx, attempt, a, rehash)
	}
	if p.directory != nil {
		return p.checkInDirectory(ctx, attempt, a, rehash, hashed)
	}
	_, err = p.hasher.Verify(ctx, password.Decoy(p.params, form), attempt.Evidence, keys.Pepper(active))
	if err == nil || errors.Is(err, password.ErrMismatch) {
		return noPassword(), nil
	}
	return login.Finding{}, busy(err)
}

func noPassword() login.Finding { return login.Finding{Cause: "no_password", Futile: true} }

func (p *Passwords) checkOwn(ctx context.Context, attempt login.Attempt, a *accounts.Authenticator, due login.Rehash) (login.Finding, error) {
	record := *a.Password
	var finding login.Finding
	var err error
	if record.Legacy != nil {
		record.Params, record.Form = due.Params, due.Form // the decoy's cost today, not at the import
		if finding.Password.Unfit, err = p.unfit(attempt); err != nil {
			return login.Finding{}, err
		}
	}
	due.Match, err = p.hasher.Verify(ctx, record, attempt.Evidence, p.core.Keys.Pepper(a.Pepper))
	if errors.Is(err, password.ErrMismatch) {
		return login.Finding{Cause: "wrong_password"}, nil
	}
	if err != nil {
		return login.Finding{}, busy(err)
	}
	finding.Authenticator, finding.Proof = a.ID, due.Match.Proof()
	if a.Pepper != due.Pepper || record.Legacy != nil || record.Params != due.Params || record.Form != due.Form {
		finding.Rehash = &due
	}
	return finding, nil
}

// unfit reports whether a password from elsewhere would be refused as a new one. It is asked of
// right and wrong ones alike, or its time would tell them apart while no guess is counted.
func (p *Passwords) unfit(attempt login.Attempt) (bool, error) {
	err := p.policy().Check(attempt.Evidence, attempt.Subscriber.Username)
	if _, refused := errors.AsType[*password.Refusal](err); refused {
		return true, nil
	}
	return false, err
}

func (p *Passwords) policy() password.Policy {
	policy := p.core.Profile().PasswordPolicy()
	policy.Breached = p.breached
	return policy
}

// IsCurrent reports whether chosen is the password that the subscriber has now.
func (p *Passwords) IsCurrent(ctx context.Context, s *accounts.Subscriber, chosen hsm.Secret) (bool, error) {
	current := *s.Password()
	if current.Password == nil {
		return false, nil // only a directory that is asked no more ever knew it
	}
	current.State, current.Expires = accounts.Active, time.Time{}
	only := &accounts.Subscriber{ID: s.ID, Authenticators: []accounts.Authenticator{current}}
	finding, err := p.Check(ctx, login.Attempt{Subscriber: only, Evidence: chosen, Now: p.core.Now()})
	return err == nil && finding.Cause == "", err
}

// New vets and hashes a password that a subscriber has chosen.
func (p *Passwords) New(ctx context.Context, chosen hsm.Secret, username string) (accounts.Authenticator, error) {
	policy := p.policy()
	err := policy.Check(chosen, username)
	if why, ok := errors.AsType[*password.Refusal](err); ok {
		return accounts.Authenticator{}, &refusal.Error{Kind: refusal.Invalid, Code: "password_rejected", Reason: string(why.Reason), Detail: why.Detail}
	}
	if err != nil {
		return accounts.Authenticator{}, err
	}
	id, pepper, err := p.core.Keys.ActivePepper(ctx)
	if err != nil {
		return accounts.Authenticator{}, err
	}
	record, err := p.hasher.Hash(ctx, p.params, policy.Form, chosen, pepper)
	return accounts.Authenticator{Method: authenticators.Password, Password: &record, Pepper: id}, busy(err)
}

// Import peppers the digest that another system made of a password.
func (p *Passwords) Import(ctx context.Context, old password.Legacy, digest hsm.Secret) (*password.Record, keyring.ID, error) {
	id, pepper, err := p.core.Keys.ActivePepper(ctx)
	if err != nil {
		return nil, "", err
	}
	record, err := old.Import(ctx, digest, p.params, p.core.Profile().Passwords.Normalisation, pepper)
	return &record, id, err
}

func busy(err error) error {
	if errors.Is(err, password.ErrBusy) {
		return refusal.New(refusal.Busy, "overloaded", "%s", err)
	}
	return err
}
