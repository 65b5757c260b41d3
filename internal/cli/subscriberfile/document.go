package subscriberfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/keyward/keyward/internal/files/textfile"
)

// A document walks through JSON, and holds at most maxRecord bytes of it.
type document struct {
	*jsontext.Decoder
	text *bufio.Reader
	read int64

	// counted follows behind, to say on which line a value starts.
	counted *bufio.Reader
	offset  int64
	line    int
}

func newDocument(text *source) *document {
	d := &document{text: text.From(0), counted: text.From(0), line: 1}
	// Each row is checked for repeated members when it is read.
	d.Decoder = jsontext.NewDecoder(d, jsontext.AllowDuplicateNames(true))
	return d
}

func (d *document) Read(p []byte) (int, error) {
	if d.read-d.InputOffset() > maxRecord {
		return 0, fmt.Errorf("a JSON value is %w: the limit is %d bytes", textfile.ErrTooLarge, maxRecord)
	}
	n, err := d.text.Read(p[:min(len(p), textfile.MaxRow)])
	d.read += int64(n)
	return n, err
}

// isOneValue reports whether the text is valid JSON, with nothing after it.
func (d *document) isOneValue() bool {
	if d.SkipValue() != nil {
		return false
	}
	_, err := d.ReadToken()
	return errors.Is(err, io.EOF)
}

// next returns a whole value, and its line.
func (d *document) next() (line int, value jsontext.Value, err error) {
	value, err = d.ReadValue()
	for start := d.InputOffset() - int64(len(value)); err == nil && d.offset < start; d.offset++ {
		var c byte
		if c, err = d.counted.ReadByte(); c == '\n' {
			d.line++
		}
	}
	return d.line, value, err
}

// eachTop visits the file's object, or each object in its list. visit consumes it.
func (d *document) eachTop(visit func(place int) error) error {
	if d.PeekKind() != '[' {
		return visit(0)
	}
	_, err := d.ReadToken()
	for place := 0; err == nil && d.PeekKind() != ']'; place++ {
		if d.PeekKind() == '{' {
			err = visit(place)
		} else {
			err = d.SkipValue()
		}
	}
	return err
}

// eachName visits the members of an object. visit consumes the value.
func (d *document) eachName(visit func(name string) error) error {
	_, err := d.ReadToken()
	for err == nil && d.PeekKind() != '}' {
		var name jsontext.Token
		if name, err = d.ReadToken(); err == nil {
			err = visit(name.String())
		}
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

// readDocument reads one realm's people, a list of people, or one person.
func (r *reader) readDocument(text *source) error {
	all, err := findRealms(newDocument(text))
	if err != nil {
		return err
	}
	chosen, err := chooseRealm(all, r.opts.Realm)
	d := newDocument(text)
	switch {
	case err != nil:
		return err
	case len(chosen) == 0 && d.PeekKind() == '[':
		return r.readList(d)
	case len(chosen) == 0:
		return r.readNext(d)
	}
	return d.eachTop(func(place int) error {
		i := slices.IndexFunc(chosen, func(one realm) bool { return one.place == place })
		if i < 0 {
			return d.SkipValue()
		}
		r.realm = chosen[i]
		return d.eachName(func(name string) error {
			if isListOfPeople(name, d) {
				return r.readList(d)
			}
			return d.SkipValue()
		})
	})
}

func (r *reader) readList(d *document) error {
	_, err := d.ReadToken()
	for err == nil && d.PeekKind() != ']' {
		err = r.readNext(d)
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

func (r *reader) readNext(d *document) error {
	line, value, err := d.next()
	if err != nil {
		return err
	}
	return r.readObject(line, value)
}
