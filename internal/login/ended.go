package login

import (
	"context"
	"errors"
	"slices"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

// Ended reports whether a session was ended, has lost its subscriber or has run out of its
// lifetime. One that only went idle here has not: its person may be busy at a relying party.
func (l *Login) Ended(tx *store.Tx, subscriber, id string) (bool, error) {
	s, err := l.accounts.Get(tx, subscriber)
	if errors.Is(err, store.ErrNotFound) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	rows, err := sessions.Scan(tx, store.Range{Prefix: s.ID}, l.core.Now())
	if err != nil {
		return false, err
	}
	stands := func(row store.Row[record]) bool { return row.Value.ID == id && row.Value.Epoch == s.SessionEpoch }
	return !s.MayLogIn() || !slices.ContainsFunc(rows, stands), nil
}

// SessionID returns the ID of a token's session even if that has gone idle, or "" if it is no longer on record.
func (l *Login) SessionID(tx *store.Tx, token SessionToken) (string, error) {
	r, err := sessions.Get(tx, token.key(), l.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return "", nil
	}
	return r.ID, err
}

// endIdle ends a session that is on record and no longer live, so that its relying parties hear of the logout.
func (l *Login) endIdle(ctx context.Context, token SessionToken) error {
	var id string
	find := func(tx *store.Tx) (err error) {
		id, err = l.SessionID(tx, token)
		return err
	}
	if err := l.core.Store.View(ctx, find); err != nil || id == "" {
		return err
	}
	return l.core.Store.Update(ctx, func(tx *store.Tx) error {
		if err := find(tx); err != nil || id == "" {
			return err
		}
		idle := Session{ID: id, Subscriber: &accounts.Subscriber{ID: token.subscriber()}, login: l, key: token.key()}
		return idle.End(ctx, tx, "logout")
	})
}
