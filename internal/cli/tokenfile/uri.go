package tokenfile

import (
	"fmt"
	"strings"

	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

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
		return f.add(place, token, skip, opts)
	}
	accounts, skip := ReadMigration(uri)
	if skip != nil {
		return f.add(place, otpseed.Token{}, skip, opts)
	}
	for i, account := range accounts {
		if err := f.readURI(fmt.Sprintf("%s, account %d", place, i+1), account.URI, opts); err != nil {
			return err
		}
	}
	return nil
}
