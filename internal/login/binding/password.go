package binding

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// SetPassword binds a password and returns its ID. Replacing one ends the
// subscriber's other sessions.
func (b *Binder) SetPassword(ctx context.Context, token login.SessionToken, chosen hsm.Secret) (string, error) {
	session, err := b.Authorise(ctx, token, changes.SetPassword)
	if err != nil {
		return "", err
	}
	fresh, err := b.newPassword(ctx, session.Subscriber, chosen)
	if err != nil {
		return "", err
	}
	return fresh.ID, b.Change(ctx, token, changes.SetPassword, func(tx *store.Tx, session *login.Session) error {
		if old := session.Subscriber.Password(); old != nil {
			if err := session.Supersede(tx, old.ID, fresh.ID); err != nil {
				return err
			}
		}
		return b.replacePassword(ctx, tx, session, fresh)
	})
}

// A chosenPassword is vetted and hashed, and not yet bound.
type chosenPassword struct {
	accounts.Authenticator
	// unchanged is true if it is the password that it replaces.
	unchanged bool
}

func (b *Binder) newPassword(ctx context.Context, s *accounts.Subscriber, chosen hsm.Secret) (fresh chosenPassword, err error) {
	if b.passwords.InDirectory(s) {
		return fresh, refusal.About(s.ID, inDirectory())
	}
	if fresh.Authenticator, err = b.passwords.New(ctx, chosen, s.Username); err != nil {
		return fresh, refusal.About(s.ID, err)
	}
	fresh.ID, fresh.Exposure.Strength = ident.New(), password.Measure(chosen)
	if old := s.Password(); old != nil && (old.Exposure.Guesses > 0 || barred(old)) {
		fresh.unchanged, err = b.passwords.IsCurrent(ctx, s, chosen)
	}
	return fresh, err
}

func (b *Binder) replacePassword(ctx context.Context, tx *store.Tx, session *login.Session, fresh chosenPassword) error {
	s := session.Subscriber
	if least := b.core.Profile().Passwords.MinLengthAlone; fresh.Exposure.Strength.Length < least && !hasSecondFactor(s, b.core.Now()) {
		return rejected(password.TooShort, "the password is too short: use at least %d characters, or add a second factor first", least)
	}
	if old := s.Password(); old != nil {
		if fresh.unchanged {
			if barred(old) {
				return rejected("reused", "the new password must differ from the old one")
			}
			// Whatever was guessed at it still was.
			fresh.Exposure.Guesses = old.Exposure.Guesses
		}
		if err := errors.Join(old.Become(accounts.Revoked), b.Record(ctx, tx, "authenticator.revoke", s, old)); err != nil {
			return err
		}
	}
	delete(s.Failures, authenticators.Password)
	_, err := b.Bind(ctx, tx, s, fresh.Authenticator)
	return err
}

// barred reports whether choosing a password again would undo what was held against it.
func barred(old *accounts.Authenticator) bool {
	return old.Exposure.Suspect() || old.State != accounts.Active
}

func hasSecondFactor(s *accounts.Subscriber, now time.Time) bool {
	return slices.ContainsFunc(s.Usable(now), func(a *accounts.Authenticator) bool { return a.Kind().Possession() })
}

func rejected(reason password.Reason, format string, args ...any) error {
	e := refusal.New(refusal.Invalid, "password_rejected", format, args...)
	e.Reason = string(reason)
	return e
}

func inDirectory() error {
	return rejected("directory", "this password is kept in your organisation's directory: change it there, and then sign in here with the new one")
}
