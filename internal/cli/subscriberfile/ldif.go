package subscriberfile

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// A record is one entry of an LDIF file.
type record struct {
	line  int
	dn    string
	pairs []pair
	// err is why the entry as a whole cannot be trusted.
	err error
}

// A pair is an attribute's name and one decoded value, or why that cannot be had.
type pair struct {
	name, value string
	err         error
}

func (c record) entry() ldapentry.Entry {
	e := ldapentry.Entry{DN: c.dn}
	for _, p := range c.pairs {
		e.Add(p.name, p.value)
	}
	return e
}

func (c record) isSound() bool {
	return c.err == nil && !slices.ContainsFunc(c.pairs, func(p pair) bool { return p.err != nil })
}

// readLDIF reads the file twice, since a person's tokens and groups may follow them.
func (r *reader) readLDIF(text *source) error {
	r.file.Whole = true
	others := &related{members: newIndex(), byDN: newIndex(), byOwner: newIndex()}
	defer others.kept.Close()
	if err := eachRecord(text, others.learn); err != nil {
		return err
	}
	others.members = index{}
	if err := eachRecord(text, func(c record) error { return r.readRecord(c, others) }); err != nil {
		return err
	}
	return others.nameUnclaimed(r)
}

func (r *reader) readRecord(c record, others *related) error {
	// A policy often borrows the class person, and a token may have been exported without its classes.
	e := c.entry()
	if !e.IsPerson() || e.Is("pwdPolicy") && e.Value("uid") == "" || e.Value("ipatokenOwner") != "" {
		r.file.PassedOver++
		return nil
	}
	row := r.newRow()
	row.fail(c.err)
	row.directory.DN = c.dn
	hasToken := e.Value("oathTOTPToken")+e.Value("oathHOTPToken") != ""
	for _, p := range c.pairs {
		column := r.columns.see(p.name)
		switch {
		case hasToken && strings.HasPrefix(column.folded, "oath") && column.directory == "": // the entry is its own token
		case p.err == nil:
			row.setRaw(p.name, p.value)
		case row.set(p.name, "") || column.looks != likeNothing:
			row.fail(p.err)
		}
	}
	if err := others.complete(row); err != nil {
		return err
	}
	return r.add(c.line, row)
}

// eachRecord visits the content records of RFC 2849, as slapcat, ldapsearch and ldifde write them.
func eachRecord(text *source, visit func(record) error) error {
	const lineCost = 64
	var lines [][]byte
	number, start, size := 0, 0, 0
	end := func() error {
		defer func() { lines, size = nil, 0 }()
		c, isEntry, err := parseRecord(start, lines)
		if err != nil || !isEntry {
			return err
		}
		if size > maxRecord {
			c.err = fmt.Errorf("it is over the limit of %d bytes", maxRecord)
		}
		return visit(c)
	}
	for line := range text.lines() {
		number++
		starts := func(name string) bool {
			return len(line) >= len(name) && bytes.EqualFold(line[:len(name)], []byte(name))
		}
		blank := len(bytes.TrimSpace(line)) == 0
		// A dn starts a record even where the empty line was lost, or two people would be one.
		if blank && (len(line) == 0 || len(lines) == 0) || starts("dn:") {
			if err := end(); err != nil {
				return err
			}
		}
		if blank {
			continue
		}
		if len(lines) == 0 {
			start = number
		}
		// Of a record that is too large, only the classes matter: it may be a group.
		kept := len(lines) == 0 || starts("objectclass:") && len(lines) < maxRecord/lineCost+100 && len(line) < 100
		switch size += len(line) + lineCost; {
		case size > maxRecord && !kept:
		case line[0] == ' ' && len(lines) > 0:
			lines[len(lines)-1] = append(lines[len(lines)-1], line[1:]...)
		default:
			lines = append(lines, bytes.Clone(line))
		}
	}
	return end()
}

func parseRecord(start int, lines [][]byte) (c record, isEntry bool, err error) {
	c.line = start
	stray := false
	for _, line := range lines {
		name, value, ok := strings.Cut(string(line), ":")
		switch name = strings.TrimSpace(name); strings.ToLower(name) {
		case "dn":
			p := decode(name, value)
			c.dn, c.err, isEntry = p.value, cmp.Or(c.err, p.err), true
		case "changetype":
			if !strings.EqualFold(strings.TrimSpace(value), "add") {
				c.err = cmp.Or(c.err, errors.New("it is a change, not a whole entry"))
			}
		case "result":
			if value = strings.TrimSpace(value); !isEntry && !strings.HasPrefix(value, "0 ") {
				return c, false, fmt.Errorf("line %d: the search that made the file failed or was cut short (%.60s)", start, value)
			}
		case "version", "search", "ref", "control", "pagedresults":
		default:
			if line[0] == '#' {
				continue
			}
			if stray = true; ok {
				c.pairs = append(c.pairs, decode(name, value))
			} else {
				c.err = cmp.Or(c.err, errors.New("one of its lines has no colon"))
			}
		}
	}
	if !isEntry && stray {
		return c, false, fmt.Errorf("line %d: a record has no dn; is there an empty line inside the one before?", start)
	}
	return c, isEntry, nil
}

// decode takes what follows the first colon of a line.
func decode(name, value string) pair {
	if encoded, ok := strings.CutPrefix(value, ":"); ok {
		raw, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(encoded), ""))
		if err != nil {
			return pair{name: name, err: fmt.Errorf("its %.60s is not valid base64", name)}
		}
		return pair{name: name, value: string(raw)}
	}
	if strings.HasPrefix(value, "<") {
		return pair{name: name, err: fmt.Errorf("its %.60s refers to a URL, which is not followed", name)}
	}
	return pair{name: name, value: strings.TrimSpace(value)}
}
