package subscriberfile

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/spool"
)

const (
	// maxPerson is the most that an entry may take as JSON.
	maxPerson = 82 << 10
	// maxSpooled bounds the temporary file, to which each row writes its person anew.
	// Its offsets fit in 32 bits.
	maxSpooled = 6 * MaxSize
)

// An Entry is a person, or a row that could not be read as one.
type Entry struct {
	Line int
	importer.Person
	// Skip says why the row cannot be imported.
	Skip string `json:",omitempty"`
	// After is the line of an earlier person with the same mail address.
	After int `json:",omitempty"`
	Remarks
}

func skipped(e Entry, why string) Entry {
	// The report shows less of a username, and no valid one is longer.
	return Entry{Line: e.Line, Person: importer.Person{Username: fmt.Sprintf("%.300s", e.Username)}, Skip: why}
}

// A File is what an export holds, in its order. Rows about one person are one entry.
type File struct {
	// Ignored names the columns that were not used.
	Ignored []string
	// PassedOver counts the entries that are not people.
	PassedOver int
	// Supplies has, with no values, each attribute that the file has a column for.
	Supplies accounts.Attributes
	// Whole is true if the file's format leaves out only what a person does not have.
	Whole bool

	factorsLater bool
	entries      spool.Spool
	offsets      []uint32
}

// Len returns the number of entries.
func (f *File) Len() int { return len(f.offsets) }

// Entry returns an entry, and about how many bytes it takes as JSON.
func (f *File) Entry(i int) (e Entry, size int, err error) {
	e, size, err = f.stored(i)
	return e.settled(f.factorsLater), size, err
}

func (f *File) stored(i int) (e Entry, size int, err error) {
	encoded, err := f.entries.Record(int64(f.offsets[i]))
	if err == nil {
		err = json.Unmarshal(encoded, &e)
	}
	return e, len(encoded), err
}

// Close discards the entries.
func (f *File) Close() { f.entries.Close() }

// put replaces an entry or, at Len, adds one.
func (f *File) put(i int, e Entry) error {
	if e.Skip != "" {
		e = skipped(e, e.Skip)
	}
	encoded, err := json.Marshal(e)
	if err == nil && len(encoded) > maxPerson {
		encoded, err = json.Marshal(skipped(e, fmt.Sprintf("it is over the limit of %d bytes for one person", maxPerson)))
	}
	if err != nil {
		return err
	}
	if f.entries.Size() > maxSpooled {
		return errors.New("the file has too many rows for each person: split it")
	}
	if i == f.Len() {
		f.offsets = append(f.offsets, 0)
	}
	offset, err := f.entries.Append(encoded)
	f.offsets[i] = uint32(offset)
	return err
}
