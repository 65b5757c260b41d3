package tokenfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/text/width"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// ErrSeedFormat means that a CSV file's seeds could be read in two ways.
var ErrSeedFormat = errors.New("cannot tell whether the seeds are base32 or hex")

// columns holds the place of each known column, or -1.
type columns struct {
	serial, seed, kind, algorithm, digits, period, counter int
	manufacturer, model, notBefore, notAfter               int

	format       otpseed.SeedFormat // if the seed column's name gives it
	ignored      []string
	restrictions []restriction
}

func findColumns(header textfile.Header) columns {
	unused := slices.Clone(header)
	find := func(names ...string) int {
		i := header.Index(names...)
		if i >= 0 {
			unused[i] = ""
		}
		return i
	}
	c := columns{
		serial:       find("serial", "serial number", "serial no", "token serial", "sn", "token id"),
		seed:         -1,
		kind:         find("type", "kind", "token type", "otp type"),
		algorithm:    find("algorithm", "hash", "hash function", "hash algorithm", "hashlib"),
		digits:       find("digits", "otp length", "otplen", "response length", "length"),
		period:       find("period", "time interval", "interval", "time step", "step"),
		counter:      find("counter", "moving factor"),
		manufacturer: find("manufacturer", "vendor"),
		model:        find("model"),
		notBefore:    find("start date", "not before", "valid from", "validity period start"),
		notAfter: find("expiry date", "expiry", "expires", "expires at", "expiration date", "expiration", "end date",
			"not after", "valid until", "valid to", "validity period end"),
	}
	for _, format := range []otpseed.SeedFormat{otpseed.Base32, otpseed.Hex, otpseed.Base64, ""} {
		for _, name := range []string{"secret", "seed", "secret key", "key", "otp key"} {
			if c.seed < 0 {
				c.seed, c.format = find(name+string(format), string(format)+name), format
			}
		}
	}
	for i, name := range unused {
		if r, ok := restrictionNamed(name); ok {
			r.column = i
			c.restrictions = append(c.restrictions, r)
		} else if name != "" {
			c.ignored = append(c.ignored, name)
		}
	}
	return c
}

func (f *File) readCSV(text []byte, opts Options) error {
	table, err := textfile.NewTable(bytes.NewReader(text), func(h textfile.Header) bool {
		c := findColumns(h)
		return c.serial >= 0 && c.seed >= 0
	})
	if errors.Is(err, textfile.ErrNoHeader) {
		if err := nameFormat(textFormats, text); err != nil {
			return err
		}
		return f.readHeaderless(text, opts)
	}
	if err != nil {
		return err
	}
	var rows []textfile.Row
	for len(rows) <= MaxEntries {
		row, err := table.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
		tidy(row.Cells)
		rows = append(rows, row)
	}
	c := findColumns(table.Header())
	format, assumed, err := seedFormat(cmp.Or(opts.SeedFormat, c.format), rows, c.seed)
	if err != nil {
		return err
	}
	c.format, f.Ignored = format, c.ignored
	for _, row := range rows {
		d := c.draft(row)
		d.assumed = assumed
		if err := f.add(fmt.Sprintf("line %d", row.Line), d, opts); err != nil {
			return err
		}
	}
	return nil
}

// tidy undoes full-width characters, and line breaks within a cell, which come of typing.
func tidy(cells []string) {
	for i, cell := range cells {
		cells[i] = strings.Join(strings.Fields(width.Fold.String(cell)), " ")
	}
}

// seedFormat returns the stated format, or else the one that the seeds show.
func seedFormat(stated otpseed.SeedFormat, rows []textfile.Row, column int) (otpseed.SeedFormat, []Assumption, error) {
	if stated != "" || len(rows) == 0 {
		return stated, nil, nil
	}
	format, err := inferSeedFormat(rows, column)
	return format, []Assumption{{Parameter: "seed format", Value: string(format), Flag: "--seed-format"}}, err
}

func readsAs(format otpseed.SeedFormat, text string) bool {
	seed, err := format.Decode(text)
	defer seed.Wipe()
	return err == nil && len(seed) >= otpseed.MinSeed
}

// inferSeedFormat answers only if some seed can be read in one way alone, and
// no seed in the other way alone.
func inferSeedFormat(rows []textfile.Row, column int) (otpseed.SeedFormat, error) {
	only, both := map[otpseed.SeedFormat]int{}, false
	for _, row := range slices.Backward(rows) {
		switch asHex, asBase32 := readsAs(otpseed.Hex, row.Cell(column)), readsAs(otpseed.Base32, row.Cell(column)); {
		case asHex && asBase32:
			both = true
		case asHex:
			only[otpseed.Hex] = row.Line
		case asBase32:
			only[otpseed.Base32] = row.Line
		}
	}
	switch {
	case len(only) == 0 && !both:
		return "", fmt.Errorf("%w: none is either, with at least %d bytes", ErrSeedFormat, otpseed.MinSeed)
	case len(only) == 0:
		return "", ErrSeedFormat
	case len(only) > 1:
		return "", fmt.Errorf("%w: line %d has base32 and line %d hex", ErrSeedFormat, only[otpseed.Base32], only[otpseed.Hex])
	case only[otpseed.Hex] > 0:
		return otpseed.Hex, nil
	default:
		return otpseed.Base32, nil
	}
}

func (c columns) draft(row textfile.Row) draft {
	if row.Err != nil {
		return draft{skip: row.Err}
	}
	var f fields
	for _, r := range c.restrictions {
		f.Fail(r.check(row.Cell(r.column)))
	}
	kind, algorithm := row.Cell(c.kind), row.Cell(c.algorithm)
	// Some vendors write TOTP or HOTP under "algorithm", as PSKC does.
	if kind == "" && strings.HasSuffix(textfile.Fold(algorithm), "otp") {
		kind, algorithm = algorithm, ""
	}
	token := otpseed.Token{
		Serial:       f.serial(row.Cell(c.serial)),
		Manufacturer: row.Cell(c.manufacturer),
		Model:        row.Cell(c.model),
		Params: otp.Params{
			Kind:      f.Kind(kind),
			Algorithm: f.Algorithm(algorithm),
			Digits:    f.Small("number of digits", row.Cell(c.digits)),
			Period:    f.Period(row.Cell(c.period)),
		},
		Counter:   f.Count("counter", row.Cell(c.counter)),
		Seed:      f.Seed(c.format, row.Cell(c.seed)),
		NotBefore: f.date("start date", row.Cell(c.notBefore)),
		NotAfter:  f.expiry(row.Cell(c.notAfter)),
	}
	d := draft{Token: token, skip: f.Err, counted: row.Cell(c.counter) != ""}
	if d.counted && token.Params.Period == 0 {
		d.usual.Kind = otp.HOTP
	}
	return d
}
