package importer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/store"
)

// A Link is what a source is told of a subscriber. Of one who was created here, that is only LocalName.
type Link struct {
	ID        string        `json:"id,omitempty"`
	Username  string        `json:"username,omitempty"`
	Created   time.Time     `json:"created_at,omitzero"`
	Entry     string        `json:"entry,omitempty"`
	Followed  bool          `json:"followed,omitempty"`
	Adoptable bool          `json:"adoptable,omitempty"`
	Revoked   bool          `json:"revoked,omitempty"`
	Shut      accounts.Shut `json:"shut,omitempty"`
	Digest    string        `json:"digest,omitempty" doc:"Of what the directory supplies. An entry with the same one need not be sent."`
	LocalName string        `json:"local_name,omitempty" doc:"A digest of the username, by which a namesake who leaves the directory is noticed."`
}

// LocalName returns what a Link has for a username.
func LocalName(username string) string {
	return accounts.Digest(accounts.FoldUsername(username), nil, accounts.Demands{})
}

// Open reports whether the subscriber came from a source, which has not shut them.
func (l Link) Open() bool { return l.ID != "" && l.Shut == "" && !l.Revoked }

// Links reads a page of the subscribers. Next is empty after the last page.
func (im *Importer) Links(ctx context.Context, after string) (links []Link, next string, err error) {
	const pageSize = 500
	page, err := im.accounts.List(ctx, after, pageSize)
	if err != nil {
		return nil, "", err
	}
	if len(page) == pageSize {
		next = page[pageSize-1].ID
	}
	err = im.core.Store.View(ctx, func(tx *store.Tx) error {
		links = []Link{}
		for i := range page {
			s := &page[i]
			sourced, err := im.Sourced(tx, s)
			if err != nil {
				return err
			}
			if !sourced {
				if s.MayLogIn() {
					links = append(links, Link{LocalName: LocalName(s.Username)})
				}
				continue
			}
			link := Link{
				ID: s.ID, Username: s.Username, Entry: s.Source.Entry, Followed: s.Source.Followed,
				Revoked: s.State == accounts.Revoked, Shut: s.Source.Shut, Created: s.Created, Adoptable: s.Source.Adoptable(im.core.Now()),
			}
			if s.Source.Followed && !im.wantsPassword(s) {
				link.Digest = accounts.Digest(s.Username, s.Supplied(), s.Source.Demands)
			}
			links = append(links, link)
		}
		return nil
	})
	return links, next, err
}

// Sourced reports whether a source has a say over a subscriber. None has over one who was created here.
func (im *Importer) Sourced(tx *store.Tx, s *accounts.Subscriber) (bool, error) {
	if s.Purged || s.Source.Followed || s.Source.Adoptable(im.core.Now()) {
		return !s.Purged, nil
	}
	_, err := imports.Get(tx, s.ID)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// wantsPassword reports whether the directory's password should begin to count. It never joins
// an account that is in use, and one that was revoked returns only with a registrar's recovery.
func (im *Importer) wantsPassword(s *accounts.Subscriber) bool {
	mode := im.passwords.Mode()
	if mode == passwords.Never || !s.Source.Followed || !s.MayLogIn() || s.Password() != nil {
		return false
	}
	if s.Source.Recovered {
		return mode == passwords.Always // otherwise the subscriber chooses one
	}
	hadOne := slices.ContainsFunc(s.Authenticators, func(a accounts.Authenticator) bool { return a.Method == authenticators.Password })
	return !hadOne && (s.LastLogin.IsZero() || s.Source.AwaitsPassword)
}

// givePassword adds a password that holds no secret. It carries the state and the failures of the directory's.
func (im *Importer) givePassword(ctx context.Context, tx *store.Tx, s *accounts.Subscriber) error {
	if s.State == accounts.Pending {
		if err := s.Become(accounts.Active); err != nil {
			return err
		}
	}
	s.Source.Recovered, s.Source.AwaitsPassword = false, false
	a := accounts.Authenticator{ID: ident.New(), Method: authenticators.Password, State: accounts.Active, Bound: im.core.Now().UTC()}
	return errors.Join(s.Add(a, a.Bound), im.accounts.Record(ctx, tx, s, accounts.Change{Kind: "authenticator.bind", Cause: "directory", Authenticator: &a}))
}
