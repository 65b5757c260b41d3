package importer

import (
	"errors"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

// match returns the subscriber whom a person is, with the marks of what imports gave them,
// or store.ErrNotFound. The entry decides. A name counts only where nothing shows that it
// has passed to someone else, and only for a subscriber who came from a source.
func (im *Importer) match(tx *store.Tx, a *arrival) (s *accounts.Subscriber, marks [][]byte, err error) {
	err = store.ErrNotFound
	if a.Entry != "" {
		s, err = im.accounts.FindEntry(tx, a.Entry)
	}
	byName := errors.Is(err, store.ErrNotFound)
	if byName {
		s, err = im.accounts.Find(tx, a.Username)
	}
	if err != nil {
		return nil, nil, err
	}
	marks, err = imports.Get(tx, s.ID)
	imported := err == nil
	if !imported && !errors.Is(err, store.ErrNotFound) {
		return nil, nil, err
	}
	switch {
	case !imported && !a.follow():
		err = conflict("the username belongs to a subscriber who was not imported")
	case !byName, s.Source.Adoptable(im.core.Now()), a.Shut != "": // the last can only take away
		err = nil
	case !imported && !s.Source.Followed:
		err = conflict("the username belongs to a subscriber who was created here: if they are this person, run keyward directory adopt")
	case a.EntryCreated.After(s.Created), a.Update && a.Entry != "" && s.Source.Entry != "":
		err = nameReused()
	case a.Update && !a.follow() && !a.spelledAs(s):
		err = otherSpelling(s)
	}
	return s, marks, err
}

func nameReused() error {
	return conflict("the username is or was that of another entry, whose account nobody inherits: " +
		"give the newcomer another name, or run keyward directory adopt if this is the same person")
}

func (a *arrival) isEntryOf(s *accounts.Subscriber) bool {
	return a.Entry != "" && strings.EqualFold(a.Entry, s.Source.Entry)
}

// spelledAs is strict because the old system may have taken "Ann" and "ann" for two people.
func (a *arrival) spelledAs(s *accounts.Subscriber) bool {
	return norm.NFC.String(s.Username) == norm.NFC.String(a.Username)
}

func otherSpelling(s *accounts.Subscriber) error {
	return conflict("the username is that of %q in another spelling: write it the same if this is the same person", s.Username)
}
