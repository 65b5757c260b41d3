package binding

import (
	"context"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

func newAddress() mailing {
	return mailing{change: changes.SetAddress, codes: "unconfirmed-email", purpose: "confirm this address", sent: "email.begin", missed: "email.confirm"}
}

// BeginEmail sends a code to the address at which the subscriber wants notices.
func (b *Binder) BeginEmail(ctx context.Context, token login.SessionToken, address string) error {
	address, err := oob.Email.Address(address)
	if err != nil {
		return refusal.BadRequest("address: %s", err)
	}
	return b.mail(ctx, token, newAddress(), address)
}

// ConfirmEmail moves the subscriber's notices to the address that received the
// code, and tells the address that they went to before.
func (b *Binder) ConfirmEmail(ctx context.Context, token login.SessionToken, code hsm.Secret) (string, error) {
	matched, err := b.checkMail(ctx, token, newAddress(), code)
	if err != nil {
		return "", err
	}
	return matched.address, b.changeByMail(ctx, token, matched, func(tx *store.Tx, session *login.Session) error {
		s := session.Subscriber
		settled := session.TwoFactors() || session.Enrolling() && s.NoticeAddress() == ""
		return b.accounts.ConfirmEmail(ctx, tx, s, matched.address, settled)
	})
}
