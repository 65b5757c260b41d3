package federation

import (
	"encoding/hex"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/keyward/keyward/internal/freetext"
)

// A group is a value of memberOf in the form in which it is compared.
type group struct {
	// dn is empty if the value is no DN.
	dn string
	// parent is the rest of the DN after its first part.
	parent string
	// short is the value of a DN's first part, as it is spelt, or else the whole value.
	short string
}

// readGroup reads a DN as RFC 4514 writes it. Case, spacing and the way of escaping make no difference.
// The daemon links no LDAP library, so FuzzGroup holds this against one.
func readGroup(value string) group {
	plain := group{short: value}
	var g group
	var rdns, rdn []string
	for rest, end := value, byte(','); end != 0; {
		kind, after, found := strings.Cut(rest, "=")
		if kind = strings.Trim(kind, " "); !found || kind == "" || strings.TrimFunc(kind, inAttributeType) != "" {
			return plain
		}
		var text string
		var ok bool
		if text, end, rest, ok = readDNValue(after); !ok {
			return plain
		}
		if g.short == "" {
			g.short = text
		}
		words := strings.FieldsFunc(fold(text), func(r rune) bool { return r == ' ' })
		rdn = append(rdn, fold(kind)+"="+hex.EncodeToString([]byte(strings.Join(words, " "))))
		if end != '+' {
			if len(rdns) == 0 && len(rdn) > 1 { // no one of several values is its name
				g.short = value
			}
			slices.Sort(rdn)
			rdns, rdn = append(rdns, strings.Join(rdn, "+")), nil
		}
	}
	g.dn, g.parent = strings.Join(rdns, ","), strings.Join(rdns[1:], ",")
	return g
}

func inAttributeType(r rune) bool {
	return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || r == '-' || r == '.')
}

// readDNValue reads up to an unescaped comma or plus sign, which it returns as end. That is 0 after the last value.
func readDNValue(s string) (value string, end byte, rest string, ok bool) {
	if strings.HasPrefix(strings.TrimLeft(s, " "), "#") { // BER, which no directory writes for a group
		return "", 0, "", false
	}
	var text []byte
	for s != "" && end == 0 {
		c := s[0]
		s = s[1:]
		switch c {
		case ',', '+':
			end = c
		case '"', ';', '<', '>', 0:
			return "", 0, "", false
		case '\\':
			if octet, err := hex.DecodeString(s[:min(2, len(s))]); err == nil && len(octet) == 1 {
				text, s = append(text, octet[0]), s[2:]
			} else if s != "" && strings.ContainsAny(s[:1], ` "#+,;<=>\`) {
				text, s = append(text, s[0]), s[1:]
			} else {
				return "", 0, "", false
			}
		default:
			text = append(text, c)
		}
	}
	value = strings.Trim(string(text), " ")
	return value, end, s, freetext.IsLine(value) && value != ""
}

// covers reports whether an officer who wrote g meant another group too. A DN means
// only itself. A short name means every group of that name, wherever it is.
func (g group) covers(other group) bool {
	if g.dn != "" {
		return g.dn == other.dn
	}
	return fold(g.short) == fold(other.short)
}

// InGroup reports whether stored attributes name a group that an officer means by written.
func InGroup(stored map[string][]string, written string) bool {
	meant := readGroup(written)
	return slices.ContainsFunc(Groups(stored), func(value string) bool { return meant.covers(readGroup(value)) })
}

// A pattern is an entry of a group filter.
type pattern struct {
	group
	// prefix is set for PREFIX*, and below for *,PARENT-DN.
	prefix, below bool
}

func readPattern(text string) (p pattern, ok bool) {
	if parent, below := strings.CutPrefix(text, "*,"); below {
		p = pattern{group: readGroup(parent), below: true}
		return p, p.dn != "" && !strings.Contains(parent, "*")
	}
	text, prefix := strings.CutSuffix(text, "*")
	p = pattern{group: readGroup(text), prefix: prefix}
	return p, !strings.Contains(text, "*") && (!prefix || p.dn == "")
}

func (p pattern) matches(g group) bool {
	switch {
	case p.below:
		return g.parent == p.dn
	case p.prefix:
		return strings.HasPrefix(fold(g.short), fold(p.short))
	default:
		return p.covers(g)
	}
}

// groupsToSend filters and shortens a subscriber's groups.
func (d Disclosure) groupsToSend(values []string) (sent []string) {
	if len(d.GroupFilter) == 0 && !d.ShortGroups {
		return values
	}
	patterns, seen := make([]pattern, len(d.GroupFilter)), map[string]bool{}
	for i, text := range d.GroupFilter {
		patterns[i], _ = readPattern(text) // it was checked before it was stored
	}
	for _, value := range values {
		g := readGroup(value)
		if len(patterns) > 0 && !slices.ContainsFunc(patterns, func(p pattern) bool { return p.matches(g) }) {
			continue
		}
		if d.ShortGroups {
			value = g.short
		}
		if !seen[value] {
			sent, seen[value] = append(sent, value), true
		}
	}
	return sent
}

// fold lowers case, but never makes ASCII of a look-alike such as the kelvin sign.
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if lower := unicode.ToLower(r); r < utf8.RuneSelf || lower >= utf8.RuneSelf {
			return lower
		}
		return r
	}, s)
}
