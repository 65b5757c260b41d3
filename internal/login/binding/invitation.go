package binding

import (
	"context"
	"errors"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/store"
)

// AcceptInvitation lets this session, and no other, add the invitation's one authenticator.
// Until that is bound the code can be given again, so that someone who is interrupted can go on.
func (b *Binder) AcceptInvitation(ctx context.Context, token login.SessionToken, code hsm.Secret) error {
	const kind = "invitation.accept"
	var subscriber string
	wrong := errors.New("wrong invitation code")
	err := b.Change(ctx, token, changes.AcceptInvitation, func(tx *store.Tx, session *login.Session) error {
		s := session.Subscriber
		subscriber = s.ID
		if !s.Invitation.Accepts(code, b.core.Now()) {
			return wrong
		}
		s.Invitation.Session = session.ID
		return b.accounts.Record(ctx, tx, s, accounts.Change{Kind: kind, Details: map[string]string{"session": session.ID}})
	})
	if errors.Is(err, wrong) {
		// The code has 130 bits. Counting guesses would only let a thief of the password lock it.
		return b.Deny(ctx, subscriber, kind, "wrong_invitation_code", func(*store.Tx, *accounts.Subscriber) error { return nil })
	}
	return err
}
