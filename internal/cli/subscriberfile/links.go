package subscriberfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/cli/tokenfile"
)

// readLinks reads otpauth and otpauth-migration links, one a line, whose labels are the usernames.
// It takes one issuer's only: an app's export also holds its owner's seeds for other sites.
func (r *reader) readLinks(text *source) error {
	issuers := map[string]bool{}
	for _, line := range text.content() {
		all, _ := accountsIn(string(line)) // the second pass reports it
		for _, one := range all {
			if len(issuers) < maxRealms || one.Issuer == r.opts.Issuer {
				issuers[fmt.Sprintf("%.255s", one.Issuer)] = true
			}
		}
	}
	issuer, err := choose("issuer", slices.Collect(maps.Keys(issuers)), r.opts.Issuer)
	if err != nil {
		return err
	}
	for number, line := range text.content() {
		all, why := accountsIn(string(line))
		if why != nil {
			all = []tokenfile.Migrated{{Issuer: issuer}}
		}
		for _, one := range all {
			if one.Issuer != issuer {
				continue
			}
			row := r.newRow()
			row.fail(why)
			row.Username, row.OTP = strings.TrimSpace(strings.TrimPrefix(one.Name, issuer+":")), []string{one.URI}
			if err := r.add(number, row); err != nil {
				return err
			}
		}
	}
	return nil
}

func accountsIn(link string) ([]tokenfile.Migrated, error) {
	if strings.HasPrefix(strings.ToLower(link), "otpauth-migration:") {
		return tokenfile.ReadMigration(link)
	}
	uri, err := url.Parse(link)
	if err != nil || uri.Scheme != "otpauth" { // the error would quote the seed
		return nil, errors.New("it is not an otpauth URI")
	}
	issuer, name, found := strings.Cut(strings.TrimPrefix(uri.Path, "/"), ":")
	if !found {
		issuer, name = "", issuer
	}
	return []tokenfile.Migrated{{Name: name, Issuer: strings.TrimSpace(cmp.Or(uri.Query().Get("issuer"), issuer)), URI: link}}, nil
}
