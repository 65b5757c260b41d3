package ldapentry

import (
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/unicode/norm"
)

// FoldDN returns the form in which DNs are compared: case, spacing, escapes and
// the order within an RDN make no difference. What is no DN equals only itself.
func FoldDN(dn string) string {
	if isPlain(dn) {
		return strings.ToLower(dn)
	}
	parsed, err := ldap.ParseDN(dn)
	if err != nil {
		return dn
	}
	rdns := make([]string, len(parsed.RDNs))
	for i, rdn := range parsed.RDNs {
		var parts []string
		for _, part := range rdn.Attributes {
			value := strings.Join(strings.Fields(strings.ToLower(norm.NFKC.String(part.Value))), " ")
			for _, special := range [][2]string{{`\`, `\5c`}, {",", `\2c`}, {"+", `\2b`}} {
				value = strings.ReplaceAll(value, special[0], special[1])
			}
			parts = append(parts, strings.ToLower(part.Type)+"="+value)
		}
		slices.Sort(parts)
		rdns[i] = strings.Join(parts, "+")
	}
	return strings.Join(rdns, ",")
}

// isPlain spares most DNs the parser: a pass folds one for every membership.
func isPlain(dn string) bool {
	for i := range len(dn) {
		switch c := dn[i]; {
		case c < ' ' || c > '~' || strings.IndexByte(`\+;#"`, c) >= 0:
			return false
		case c == ' ' && (i == 0 || i == len(dn)-1 || strings.ContainsAny(dn[i-1:i]+dn[i+1:i+2], " ,=")):
			return false
		}
	}
	return true
}

// below reports whether the entry is inside a container, given as folded RDNs without the suffix.
func (e Entry) below(container string) bool {
	return strings.Contains(FoldDN(e.DN), ","+container+",")
}

// Naming returns the attribute's only value or, of several, the one that is in the entry's RDN. Otherwise it returns "".
func (e Entry) Naming(attribute string) string {
	values := e.Values(attribute)
	if len(values) == 1 {
		return values[0]
	}
	rdn, _, _ := strings.Cut(FoldDN(e.DN), ",")
	for _, value := range values {
		if slices.Contains(strings.Split(rdn, "+"), FoldDN(fold(attribute)+"="+ldap.EscapeDN(value))) {
			return value
		}
	}
	return ""
}
