package binding

import (
	"context"
	"errors"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Remove revokes one of the subscriber's authenticators, but never the last.
// Every session loses the proofs that it gave.
func (b *Binder) Remove(ctx context.Context, token login.SessionToken, id string) error {
	return b.Change(ctx, token, changes.Abandon, func(tx *store.Tx, session *login.Session) error {
		s, now := session.Subscriber, b.core.Now()
		a, err := s.Require(id)
		if err != nil {
			return err
		}
		if a.State == accounts.Pending {
			return errors.Join(a.Become(accounts.Revoked), b.Record(ctx, tx, "authenticator.revoke", s, a))
		}
		if err := session.May(tx, changes.Remove); err != nil {
			return err
		}
		if a.Usable(now) && len(s.Usable(now)) == 1 {
			return refusal.New(refusal.Conflict, "last_authenticator", "this is the only authenticator: add another first")
		}
		if err := b.Revoke(ctx, tx, s, a); err != nil {
			return err
		}
		if b.login.ShortPassword(s) && !hasSecondFactor(s, now) {
			return refusal.New(refusal.Conflict, "last_authenticator", "the password is too short to stand alone: choose a longer one first")
		}
		hadTwo := s.Floor >= authenticators.AAL2
		s.Floor = authenticators.None // the subscriber's own choice, made at the account's level
		level, err := b.login.AccountLevel(tx, s)
		if err == nil && hadTwo && level < authenticators.AAL2 && !s.SecondFactorFrom(b.core.Profile()).IsZero() {
			return refusal.New(refusal.Conflict, "last_authenticator", "this account must keep a second factor: add another first")
		}
		return err
	})
}

// Revoke ends an authenticator of s for good, and tells the subscriber.
func (b *Binder) Revoke(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a *accounts.Authenticator) error {
	return b.RevokeFor(ctx, tx, s, a, "", nil)
}

// RevokeFor is Revoke with a reason and details for the audit log. Changes to the
// account go on needing the level that it had.
func (b *Binder) RevokeFor(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a *accounts.Authenticator, reason string, details map[string]string) error {
	if err := b.login.KeepLevel(tx, s); err != nil {
		return err
	}
	if err := a.Become(accounts.Revoked); err != nil {
		return err
	}
	return b.accounts.Record(ctx, tx, s, accounts.Change{
		Kind: "authenticator.revoke", Cause: reason, Authenticator: a, Details: details,
		Headline: "An authenticator was removed from your account", Detail: "It was " + a.Describe() + ".",
	})
}
