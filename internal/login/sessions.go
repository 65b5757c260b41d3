package login

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// maxListed is the most sessions of one subscriber that are listed.
const maxListed = 1000

// SessionsOf returns a subscriber's live sessions, newest first.
func (l *Login) SessionsOf(tx *store.Tx, s *accounts.Subscriber) ([]*Session, error) {
	now := l.core.Now()
	var live []*Session
	for page := (store.Range{Prefix: s.ID, Limit: maxListed}); len(live) < maxListed; {
		rows, err := sessions.Scan(tx, page, now)
		if err != nil {
			return nil, err
		}
		for _, row := range rows {
			session, err := l.evaluate(tx, s, row.Value, now)
			if err != nil {
				return nil, err
			}
			session.key, page.After = row.Key, row.Key
			if session.live(now) {
				live = append(live, session)
			}
		}
		if len(rows) < maxListed {
			break
		}
	}
	slices.SortFunc(live, func(a, b *Session) int { return b.Created.Compare(a.Created) })
	return live[:min(len(live), maxListed)], nil
}

// List returns a subscriber's live sessions to an officer.
func (l *Login) List(ctx context.Context, subscriber string) (live []*Session, err error) {
	s, err := l.accounts.Show(ctx, subscriber)
	if err != nil {
		return nil, err
	}
	err = l.core.Store.View(ctx, func(tx *store.Tx) error {
		live, err = l.SessionsOf(tx, s)
		return err
	})
	return live, err
}

// ListOwn returns the token's session, and all live sessions of its subscriber.
func (l *Login) ListOwn(ctx context.Context, token SessionToken) (own *Session, live []*Session, err error) {
	err = l.core.Store.View(ctx, func(tx *store.Tx) error {
		own, live, err = l.own(tx, token)
		return err
	})
	return own, live, err
}

func (l *Login) own(tx *store.Tx, token SessionToken) (*Session, []*Session, error) {
	own, err := l.Session(tx, token)
	if err == nil {
		err = own.Require(tx, authenticators.AAL1, time.Time{})
	}
	if err != nil {
		return nil, nil, err
	}
	live, err := l.SessionsOf(tx, own.Subscriber)
	return own, live, err
}

// Logout ends the token's session. It is refused for one that has gone idle, and ends that too.
func (l *Login) Logout(ctx context.Context, token SessionToken) error {
	err := l.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		session, err := l.Session(tx, token)
		if err != nil {
			return err
		}
		return session.End(ctx, tx, "logout")
	})
	if refusal.Code(err) != "" {
		return cmp.Or(l.endIdle(ctx, token), err)
	}
	return err
}

// EndOwn ends one of the sessions of the token's subscriber.
func (l *Login) EndOwn(ctx context.Context, token SessionToken, id string) error {
	return l.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		own, live, err := l.own(tx, token)
		if err != nil {
			return err
		}
		if id != own.ID {
			if err := own.May(tx, changes.EndSession); err != nil {
				return err
			}
		}
		if i := slices.IndexFunc(live, func(s *Session) bool { return s.ID == id }); i >= 0 {
			return live[i].End(ctx, tx, "ended_by_subscriber")
		}
		return refusal.About(own.Subscriber.ID, refusal.New(refusal.NotFound, "no_such_session", "the subscriber has no such session"))
	})
}

// EndAll ends every session of a subscriber.
func (l *Login) EndAll(ctx context.Context, subscriber string) error {
	return l.accounts.Edit(ctx, subscriber, audit.Event{Kind: "session.end", Cause: "all_ended"}, func(_ *store.Tx, s *accounts.Subscriber) error {
		s.SessionEpoch++
		return nil
	})
}

// End removes the session and records why.
func (s *Session) End(ctx context.Context, tx *store.Tx, cause string) error {
	return errors.Join(sessions.Delete(tx, s.key), s.login.core.Audit.Append(ctx, tx,
		audit.Event{Kind: "session.end", Subject: s.Subscriber.ID, Cause: cause, Details: map[string]string{"session": s.ID}}))
}
