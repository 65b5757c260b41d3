package tokenfile

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

var hasCounter = regexp.MustCompile(`(?i)[?&;]counter=[^&]`)

// readURIs reads one otpauth URI or otpauth-migration link a line. Empty lines and # comments are passed over.
func (f *File) readURIs(text []byte, opts Options) error {
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		if line = strings.Trim(strings.TrimSpace(line), `"`); line == "" || line[0] == '#' {
			continue
		}
		if err := f.readURI(fmt.Sprintf("line %d", number), line, opts); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) readURI(place, uri string, opts Options) error {
	if !isMigration(uri) {
		token, skip := otpseed.ParseURI(uri)
		return f.add(place, draft{Token: token, skip: skip, counted: hasCounter.MatchString(uri)}, opts)
	}
	accounts, skip := ReadMigration(uri)
	if skip != nil {
		return f.add(place, draft{skip: skip}, opts)
	}
	for i, account := range accounts {
		if err := f.readURI(fmt.Sprintf("%s, account %d", place, i+1), account.URI, opts); err != nil {
			return err
		}
	}
	return nil
}
