package binding

import (
	"context"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

func reset() mailing {
	return mailing{
		change: changes.ResetPassword, codes: "password-resets", purpose: "choose a new password",
		sent: "subscriber.begin_reset", missed: "subscriber.recover",
	}
}

// BeginReset sends the code that lets a subscriber replace a forgotten or leaked password.
func (b *Binder) BeginReset(ctx context.Context, token login.SessionToken) error {
	session, err := b.Authorise(ctx, token, changes.ResetPassword)
	if err == nil && b.passwords.InDirectory(session.Subscriber) {
		return refusal.About(session.Subscriber.ID, inDirectory())
	}
	return b.mail(ctx, token, reset(), "")
}

// Reset replaces the password, and ends every session.
func (b *Binder) Reset(ctx context.Context, token login.SessionToken, code, chosen hsm.Secret) error {
	matched, err := b.checkMail(ctx, token, reset(), code)
	if err != nil {
		return err
	}
	fresh, err := b.newPassword(ctx, matched.subscriber, chosen)
	if err != nil {
		return err
	}
	return b.changeByMail(ctx, token, matched, func(tx *store.Tx, session *login.Session) error {
		s, cause := session.Subscriber, "two_authenticators"
		if old := s.Password(); old != nil && old.Exposure.Compromised && session.Proved()[old.ID].Method != "" {
			cause = "compromised_password"
		}
		if err := b.replacePassword(ctx, tx, session, fresh); err != nil {
			return err
		}
		s.SessionEpoch++
		return b.accounts.Record(ctx, tx, s, accounts.Change{
			Kind: "subscriber.recover", Cause: cause,
			Headline: "Your password was reset", Detail: "A login and a code sent by email were used.",
		})
	})
}
