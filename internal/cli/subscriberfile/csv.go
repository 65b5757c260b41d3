package subscriberfile

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/files/textfile"
)

func (r *reader) readCSV(text *source) error {
	table, err := r.findTable(text)
	if err != nil {
		return err
	}
	header := table.Header()
	r.columns.adoptBareSeeds(header)
	dn := header.Index("dn", "distinguishedName")
	for {
		cells, err := table.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		row := r.newRow()
		row.fail(cells.Err)
		row.misaligned = cells.Err != nil
		row.directory.DN = fromCSVDE(cells.Cell(dn))
		for i, name := range header {
			if dn < 0 {
				row.set(name, cells.Cell(i))
			} else {
				row.setCSVDE(name, cells.Cell(i))
			}
		}
		if err := r.add(cells.Line, row); err != nil {
			return err
		}
	}
}

func (r *reader) findTable(text *source) (table *textfile.Table, err error) {
	isUsername := func(name string) bool { return slices.Contains(r.columns.usernames, fold(name)) }
	// A title such as "User" above the header must not pass for it, so a header
	// of one column is the second choice.
	for _, least := range []int{2, 1} {
		table, err = textfile.NewTable(text.From(0), func(h textfile.Header) bool { return len(h) >= least && slices.ContainsFunc(h, isUsername) })
		if !errors.Is(err, textfile.ErrNoHeader) {
			return table, err
		}
	}
	return nil, fmt.Errorf("%w: the file is not JSON Lines, LDIF, or CSV with a column %q", err, cmp.Or(r.opts.Username, "username"))
}

var csvdeValue = regexp.MustCompile(`(\\+.|[^;\\])+`)

// setCSVDE takes a cell of Active Directory's csvde, which joins values with semicolons and doubles a DN's backslashes.
func (r *row) setCSVDE(name, cell string) {
	values := []string{cell}
	if attribute := r.columns.find(name).directory; cell != "" && slices.Contains([]string{"memberOf", "isMemberOf", "objectClass"}, attribute) {
		values = csvdeValue.FindAllString(strings.ReplaceAll(cell, `\\,`, `\,`), -1)
	}
	for _, value := range values {
		r.setRaw(name, fromCSVDE(value))
	}
}

// fromCSVDE decodes X'4dc3bc', which stands for any value that is not ASCII.
func fromCSVDE(value string) string {
	if digits, ok := strings.CutPrefix(value, "X'"); ok && strings.HasSuffix(digits, "'") {
		if raw, err := hex.DecodeString(digits[:len(digits)-1]); err == nil {
			return string(raw)
		}
	}
	return value
}
