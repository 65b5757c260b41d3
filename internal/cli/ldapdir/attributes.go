package ldapdir

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/freetext"
)

// A mapping gives a subscriber one of the directory's attributes.
type mapping struct{ from, to string }

// parseMappings reads NAME and NAME=AS.
func parseMappings(list []string) (mappings []mapping, err error) {
	for _, text := range list {
		from, to, renamed := strings.Cut(text, "=")
		m := mapping{strings.TrimSpace(from), strings.TrimSpace(to)}
		if !renamed {
			m.to = m.from
		}
		if err := checkAttribute(m.from); err != nil {
			return nil, err
		}
		if err := freetext.CheckLine("the name after "+m.from+"=", m.to, accounts.MaxName); err != nil {
			return nil, err
		}
		if containsFold([]string{"memberOf", "isMemberOf"}, m.to) {
			return nil, fmt.Errorf("%s comes from [groups]: take it out of this list", m.to)
		}
		mappings = append(mappings, m)
	}
	return mappings, nil
}

// checkAttribute refuses what may hold a secret, and with it every other way to ask for one: *, an OID or an ;option.
func checkAttribute(name string) error {
	const letters = "abcdefghijklmnopqrstuvwxyz"
	lower := strings.ToLower(name)
	if lower == "" || !strings.Contains(letters, lower[:1]) || strings.Trim(lower, letters+"0123456789-_") != "" {
		return fmt.Errorf("%.60q is not the name of an attribute", name)
	}
	lower = strings.ReplaceAll(lower, "publickey", "")
	for _, word := range []string{"passw", "pwd", "secret", "credential", "hash", "key", "seed", "totp", "hotp", "token", "pkcs12", "recovery"} {
		if strings.Contains(lower, word) {
			return fmt.Errorf("%s may hold a secret, so it is never read", name)
		}
	}
	return nil
}

// carry returns the attributes that a subscriber gets, and what it had to drop. Values
// are sorted, because a server may give them in any order and a pass must see no change.
func (d *Directory) carry(e ldapentry.Entry, username string, groups []string) (attributes accounts.Attributes, dropped []error) {
	attributes = accounts.Attributes{}
	add := func(name string, values []string) {
		for _, value := range values {
			if err := freetext.CheckValue("a value of its "+name, value); err != nil {
				dropped = append(dropped, err)
			} else {
				attributes[name] = append(attributes[name], value)
			}
		}
	}
	for _, m := range d.attributes {
		add(m.to, e.Values(m.from))
	}
	add("memberOf", groups)
	for name, values := range attributes {
		slices.Sort(values)
		attributes[name] = slices.Compact(values)
	}
	if uid := attributes["uid"]; len(uid) == 1 && accounts.FoldUsername(uid[0]) == accounts.FoldUsername(username) {
		delete(attributes, "uid")
	}
	return attributes, dropped
}
