package accounts

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Create adds a pending subscriber and returns their enrolment code.
func (a *Accounts) Create(ctx context.Context, username string, attributes Attributes) (s *Subscriber, code hsm.Secret, err error) {
	s = &Subscriber{Username: username, Attributes: attributes, State: Pending}
	code = a.NewEnrolmentCode(s)
	err = a.core.Store.Update(ctx, func(tx *store.Tx) error {
		if err := a.Insert(tx, s); err != nil {
			return err
		}
		return a.core.Audit.Append(ctx, tx, audit.Event{Kind: "subscriber.create", Subject: s.ID})
	})
	if err != nil {
		return nil, nil, err
	}
	return s, code, nil
}

// Insert checks a new subscriber, gives them an identifier and stores them. A
// username or an email address is never given out twice, even after a purge.
func (a *Accounts) Insert(tx *store.Tx, s *Subscriber) error {
	s.Username = strings.TrimSpace(s.Username)
	if err := cmp.Or(CheckLine("username", s.Username, MaxName), s.Attributes.Check()); err != nil {
		return err
	}
	key := a.usernameKey(s.Username)
	switch _, err := usernames.Get(tx, key); {
	case err == nil:
		return usernameTaken()
	case !errors.Is(err, store.ErrNotFound):
		return err
	}
	maps.DeleteFunc(s.Attributes, func(_ string, values []string) bool { return len(values) == 0 })
	s.ID, s.Created = ident.New(), a.core.Now().UTC()
	if err := a.claim(tx, s.ID, append(s.Attributes.mail(), s.Email)...); err != nil {
		return err
	}
	return errors.Join(usernames.Put(tx, key, []byte(s.ID)), a.Put(tx, s))
}

// Update changes a subscriber in one transaction. The change records its own events.
func (a *Accounts) Update(ctx context.Context, id string, change func(*store.Tx, *Subscriber) error) error {
	return a.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		s, err := a.require(tx, id)
		if err != nil {
			return err
		}
		if err := a.recordDue(tx, s); err != nil {
			return err
		}
		if err := change(tx, s); err != nil {
			return refusal.About(id, err)
		}
		return a.Put(tx, s)
	})
}

// Edit changes a subscriber and records the event, in one transaction.
func (a *Accounts) Edit(ctx context.Context, id string, event audit.Event, change func(*store.Tx, *Subscriber) error) error {
	event.Subject = id
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error {
		if err := change(tx, s); err != nil {
			return err
		}
		return a.core.Audit.Append(ctx, tx, event)
	})
}

// ReissueCode replaces the enrolment code of a subscriber who has bound nothing.
func (a *Accounts) ReissueCode(ctx context.Context, id string) (code hsm.Secret, expires time.Time, err error) {
	err = a.Edit(ctx, id, audit.Event{Kind: "subscriber.reissue_code"}, func(_ *store.Tx, s *Subscriber) error {
		if !s.Unenrolled() {
			return WrongState("the subscriber is %s: only one who has not enrolled gets a new code", s.State)
		}
		code = a.NewEnrolmentCode(s)
		expires = s.Enrolment.Expires
		return nil
	})
	return code, expires, err
}
