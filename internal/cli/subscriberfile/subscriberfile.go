// Package subscriberfile reads the users that another identity provider
// exported as CSV, JSON or LDIF, or that a PAM module keeps. Nobody comes out of it
// weaker than the source had them: what guards an account is carried, or the row is
// skipped. It holds a row at a time, and no error or reason of its own quotes a secret.
package subscriberfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/accounts"
)

// The limits of a file.
const (
	MaxSize = 512 << 20
	MaxRows = 1_000_000
	// maxClaims counts NameIDs, keys and mail addresses, which are indexed in memory.
	maxClaims = 3_000_000
)

// Options supply what a file does not say.
type Options struct {
	// Charset names a legacy code page.
	Charset string
	// Username names the column of usernames, if it has no usual name.
	Username string
	// Attributes maps further columns to the attributes that they become.
	Attributes map[string]string
	// Split, if set, separates the values of an attribute within a cell.
	Split string
	// Ignore names columns that are left out on purpose, whatever they hold.
	Ignore []string
	// FactorsLater takes people whose second factor the file does not carry, with MustAddFactor set.
	FactorsLater bool
	// Realm chooses among those of a Keycloak export, and Issuer among those of otpauth links.
	Realm, Issuer string
	// Owner is the username for a .google_authenticator file, which names nobody.
	Owner string
}

// A reader collects a file's rows.
type reader struct {
	opts Options
	now  time.Time
	// realm is that of the rows being read.
	realm   realm
	columns *columns
	file    *File
	rows    int
	// people and claimed give the entry that has a username, and a NameID, key or address.
	people, claimed index
}

// Read tells the formats apart by content. An error means that nothing in the
// file should be imported. The caller closes the File.
func Read(in io.Reader, opts Options) (*File, error) {
	columns, err := newColumns(opts)
	if err != nil {
		return nil, err
	}
	text := &source{}
	defer text.Close()
	if err := text.fill(in, opts.Charset); err != nil {
		return nil, err
	}
	r := &reader{
		opts: opts, now: time.Now(), columns: columns, people: newIndex(), claimed: newIndex(),
		file: &File{factorsLater: opts.FactorsLater, Supplies: accounts.Attributes{}},
	}
	err = r.readAny(text)
	if err == nil && r.file.Len() == 0 {
		err = errors.New("the file lists no people")
		if r.file.PassedOver > 0 {
			err = fmt.Errorf("%w, only groups, computers or other entries (%d)", err, r.file.PassedOver)
		}
	}
	if err = cmp.Or(text.err, err, r.columns.checkAsked()); err != nil {
		r.file.Close()
		return nil, err
	}
	r.file.Ignored = slices.Sorted(maps.Keys(r.columns.ignored))
	return r.file, nil
}

func (r *reader) add(line int, row *row) error {
	if row.notPerson || !row.directory.IsPerson() {
		r.file.PassedOver++
		return nil
	}
	if r.rows++; r.rows > MaxRows {
		return fmt.Errorf("the file has more than %d rows: split it", MaxRows)
	}
	return r.merge(row.entry(line))
}
