package login

import (
	"context"
	"errors"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/store"
)

// A Rehash brings a password that was just verified under the present cost and pepper.
type Rehash struct {
	Match  password.Match
	Params password.Params
	Form   password.Form
	Pepper keyring.ID
}

// rehash leaves alone a password that was changed meanwhile, which has another ID.
func (l *Login) rehash(ctx context.Context, subscriber, id string, r Rehash) error {
	record, err := r.Match.Renew(ctx, r.Params, r.Form, l.core.Keys.Pepper(r.Pepper))
	if err != nil {
		return err
	}
	event := audit.Event{Kind: "authenticator.rehash", Details: map[string]string{"authenticator": id, "pepper": string(r.Pepper)}}
	return l.accounts.Edit(ctx, subscriber, event, func(tx *store.Tx, s *accounts.Subscriber) error {
		a := s.Authenticator(id)
		if a == nil || a.State == accounts.Revoked {
			return errors.New("the password was replaced during the login")
		}
		a.Password, a.Pepper = &record, r.Pepper
		return l.core.Keys.StillActive(tx, r.Pepper)
	})
}
