// Package tokenfile reads the seed files that come with OTP tokens: PSKC
// (RFC 6030), SafeNet's XML, CSV, Yubico's logs, and lists of otpauth URIs. It
// stores nothing, and no error or reason of its own quotes a seed.
package tokenfile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// Limits of a file.
const (
	MaxSize    = 64 << 20
	MaxEntries = 100_000
)

// Options supply what a file does not say.
type Options struct {
	// Charset names a legacy code page.
	Charset string
	// SeedFormat says how a CSV file writes its seeds.
	SeedFormat otpseed.SeedFormat
	// Defaults fill in the parameters that an entry leaves out.
	Defaults otp.Params
	// Counter, if not nil, is that of each HOTP entry that has none.
	Counter *uint64
	// Serial names an entry that has none.
	Serial string
	// Key is a PSKC file's pre-shared key, and Passphrase the source of its
	// derived key. Each is called at most once, and only if the file needs it.
	Key, Passphrase func() (hsm.Secret, error)
}

func (o Options) validate() error {
	if _, err := cmp.Or(o.SeedFormat, otpseed.Hex).Decode(""); err != nil {
		return err
	}
	return o.Defaults.WithDefaults().Validate()
}

// An Entry is a token, or something that could not be read as one.
type Entry struct {
	// Place finds the entry in its file: "line 7" or "key package 2".
	Place string
	otpseed.Token
	// Skip says why the entry cannot be imported.
	Skip error

	assumed []Assumption
}

// A File is what a seed file holds, in its order.
type File struct {
	Entries []Entry
	// Ignored names the CSV columns that mean nothing here.
	Ignored []string
}

// Wipe overwrites every seed.
func (f File) Wipe() {
	for _, entry := range f.Entries {
		entry.Seed.Wipe()
	}
}

// Read tells the formats apart by content. An error means that nothing in
// the file should be imported.
func Read(r io.Reader, opts Options) (File, error) {
	if err := opts.validate(); err != nil {
		return File{}, err
	}
	if err := textfile.CheckSize(r, MaxSize); err != nil {
		return File{}, err
	}
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(buffered.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return File{}, err
	}
	if err := nameBinaryFormat(head); err != nil {
		return File{}, err
	}
	text, err := textfile.ReadXML(buffered, MaxSize, opts.Charset)
	if err != nil {
		return File{}, err
	}
	defer clear(text)
	var file File
	switch {
	case len(bytes.TrimSpace(text)) == 0:
		err = errors.New("the file is empty")
	case bytes.HasPrefix(bytes.TrimSpace(text), []byte("<")):
		err = file.readXML(text, opts)
	case regexp.MustCompile(`(?im)^[ \t"]*otpauth(-migration)?://`).Match(text):
		err = file.readURIs(text, opts)
	default:
		err = file.readCSV(text, opts)
	}
	if err == nil && len(file.Entries) == 0 {
		err = errors.New("the file lists no tokens")
	}
	if err != nil {
		file.Wipe()
		return File{}, err
	}
	file.skipRepeats()
	return file, nil
}

func tooMany() error { return fmt.Errorf("the file has more than %d entries: split it", MaxEntries) }

// add completes and checks an entry.
func (f *File) add(place string, d draft, opts Options) error {
	if len(f.Entries) == MaxEntries {
		return tooMany()
	}
	d.Serial = cmp.Or(d.Serial, opts.Serial)
	d.complete(opts)
	token, skip := d.Token, cmp.Or(d.skip, d.Validate())
	if skip != nil {
		token.Seed.Wipe()
		if !otpseed.Printable(token.Serial) || isSeed(token.Serial) { // columns may be swapped
			token.Serial = ""
		}
		token = otpseed.Token{Serial: token.Serial}
	}
	f.Entries = append(f.Entries, Entry{Place: place, Token: token, Skip: skip, assumed: d.assumed})
	return nil
}

// skipRepeats keeps the first of identical entries, and none of those that
// share a serial but disagree.
func (f *File) skipRepeats() {
	first := map[string]int{}
	for i := range f.Entries {
		entry := &f.Entries[i]
		if entry.Skip != nil {
			continue
		}
		j, seen := first[otpseed.SerialKey(entry.Serial)]
		if !seen {
			first[otpseed.SerialKey(entry.Serial)] = i
			continue
		}
		earlier := &f.Entries[j]
		entry.Skip = fmt.Errorf("it repeats %s", earlier.Place)
		if entry.Params != earlier.Params || !bytes.Equal(entry.Seed, earlier.Seed) {
			const conflict = "%s has the same serial with another seed or other parameters"
			entry.Skip, earlier.Skip = fmt.Errorf(conflict, earlier.Place), fmt.Errorf(conflict, entry.Place)
		}
	}
}
