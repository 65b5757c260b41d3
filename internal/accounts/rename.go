package accounts

import (
	"context"
	"errors"
	"strings"

	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Rename gives a subscriber another username. Their identifiers, authenticators and
// sessions stay, and the old name is kept from everyone else.
func (a *Accounts) Rename(ctx context.Context, id, username string) error {
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error {
		if s.Source.Followed {
			return WrongState("the subscriber follows the directory: rename their entry there")
		}
		return a.RenameIn(ctx, tx, s, username)
	})
}

// RenameIn is Rename in a caller's transaction. A refusal comes before any change.
// The caller stores the subscriber.
func (a *Accounts) RenameIn(ctx context.Context, tx *store.Tx, s *Subscriber, username string) error {
	username = strings.TrimSpace(username)
	switch {
	case s.State == Revoked:
		return WrongState("the subscriber is revoked")
	case username == s.Username:
		return WrongState("the subscriber has that username already")
	}
	if err := CheckLine("username", username, MaxName); err != nil {
		return err
	}
	key := a.usernameKey(username)
	switch owner, err := usernames.Get(tx, key); {
	case err == nil && string(owner) != s.ID:
		return usernameTaken()
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return err
	}
	old := s.Username
	s.Username = username
	return errors.Join(usernames.Put(tx, key, []byte(s.ID)), a.Record(ctx, tx, s, Change{
		Kind: "subscriber.rename", Headline: "Your username has changed", Detail: "It was " + old + ", and is now " + username + ".",
	}))
}

func usernameTaken() error {
	return refusal.New(refusal.Conflict, "username_taken", "that username is or was in use")
}
