package tokenfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// maxTitles is how many lines may stand above the first token.
const maxTitles = 50

// longNumber is in most rows of tokens, and in no header.
var longNumber = regexp.MustCompile(`\d{4}`)

var errUnknownFormat = errors.New(`the file is not PSKC, a list of otpauth URIs, or CSV with a header that names "serial" and ` +
	`"secret" columns; nor is it SafeNet XML, a Yubico log, or OATH CSV (serial, seed, type, digits, period or counter)`)

// readHeaderless reads the two kinds of CSV whose columns are known by their order: OATH CSV and Yubico's logs.
func (f *File) readHeaderless(text []byte, opts Options) error {
	// This version of privacyIDEA's OATH CSV starts each row with the token's owner.
	if regexp.MustCompile(`^"?#\s*version:\s*2\b`).Match(text) {
		f.Ignored = []string{"username", "resolver", "realm"}
	}
	rows, err := splitRows(string(text), len(f.Ignored))
	if err != nil {
		return err
	}
	read := yubicoDraft
	if !slices.ContainsFunc(rows, isYubicoRow) {
		format, assumed, err := seedFormat(opts.SeedFormat, rows, 1)
		if err != nil {
			return err
		}
		read = func(row textfile.Row) draft { return oathDraft(row, format, assumed) }
	}
	for _, row := range rows {
		d := draft{skip: row.Err}
		if row.Err == nil {
			d = read(row)
		}
		if err := f.add(fmt.Sprintf("line %d", row.Line), d, opts); err != nil {
			return err
		}
	}
	return nil
}

// splitRows leaves out comments, titles and the first cells of each row. The first row of a token decides the separator.
func splitRows(text string, unwanted int) (rows []textfile.Row, err error) {
	number, separators, found := 0, ",;\t|", false
	for line := range strings.Lines(text) {
		number++
		if line = strings.TrimRight(line, " \t\n"); strings.HasPrefix(strings.TrimLeft(line, ` "`), "#") {
			continue
		}
		row, separator := splitRow(line, separators, unwanted)
		row.Line = number
		switch {
		case isYubicoRow(row) || isOATHRow(row):
			separators, found = string(separator), true
		case len(row.Cells) == 0 && row.Err == nil, !found && len(row.Cells) < 2, row.Err == nil && row.Cells[0] == "LOGGING START":
			continue
		case !found && (len(rows) == maxTitles || !longNumber.MatchString(line)):
			return nil, errUnknownFormat // a header with other names, whose columns may mean something else
		}
		if rows = append(rows, row); len(rows) > MaxEntries {
			return nil, tooMany()
		}
	}
	if !found {
		return nil, errUnknownFormat
	}
	// Every row reaches the widest format's last column.
	for i, row := range rows {
		if row.Err == nil && len(row.Cells) < 2 {
			rows[i].Err = errors.New("it has no seed")
		}
		rows[i].Cells = slices.Concat(row.Cells, make([]string, max(0, yubicoColumns-len(row.Cells))))
	}
	return rows, nil
}

// splitRow prefers the separator that gives the most cells.
func splitRow(line, separators string, unwanted int) (best textfile.Row, by rune) {
	if len(line) > 4096 {
		return textfile.Row{Err: errors.New("the line has more than 4096 bytes")}, 0
	}
	for _, separator := range separators {
		reader := csv.NewReader(strings.NewReader(line))
		reader.Comma, reader.TrimLeadingSpace = separator, separator != '\t'
		cells, err := reader.Read()
		if _, malformed := errors.AsType[*csv.ParseError](err); malformed {
			if len(best.Cells) == 0 {
				best.Err = errors.New("a quotation mark is out of place")
			}
			continue
		}
		cells = cells[min(unwanted, len(cells)):]
		tidy(cells)
		for len(cells) > 0 && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		if len(cells) > len(best.Cells) {
			best, by = textfile.Row{Cells: cells}, separator
		}
	}
	return best, by
}

func isSeed(text string) bool { return readsAs(otpseed.Hex, text) || readsAs(otpseed.Base32, text) }

// isOATHRow wants a digit, because the words of a header can pass for base32.
func isOATHRow(row textfile.Row) bool {
	return len(row.Cells) >= 2 && isSeed(row.Cells[1]) && strings.ContainsAny(row.Cells[0]+row.Cells[1], "0123456789")
}

// oathDraft reads "serial, seed, type, digits, period or counter", as privacyIDEA and LinOTP do.
func oathDraft(row textfile.Row, format otpseed.SeedFormat, assumed []Assumption) draft {
	var f fields
	cells := row.Cells
	d := draft{assumed: assumed, Token: otpseed.Token{Serial: f.serial(cells[0])}}
	d.Params = otp.Params{Kind: f.Kind(cells[2]), Digits: f.Small("number of digits", cells[3])}
	d.Seed = f.Seed(format, cells[1])
	switch {
	case strings.Join(cells[5:], "") != "":
		f.Fail(errors.New("it has more than five cells: give the file a header that names them"))
	case d.Params.Kind == otp.TOTP:
		d.Params.Period = f.Period(cells[4])
	case d.Params.Kind == otp.HOTP:
		d.Counter, d.counted = f.Count("counter", cells[4]), cells[4] != ""
	case cells[4] != "":
		f.Fail(errors.New("it has no type, so its fifth cell may be a period or a counter"))
	}
	d.usual, d.skip = otp.Params{Kind: otp.HOTP, Algorithm: algorithmOfSize(d.Seed)}, f.Err
	return d
}
