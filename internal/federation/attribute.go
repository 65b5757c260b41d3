package federation

import (
	"maps"
	"slices"
	"strings"
)

// The attributes that Keyward derives. No stored attribute can stand in for them.
const (
	PairwiseID = "pairwise-id"
	SubjectID  = "subject-id"
	TargetedID = "eduPersonTargetedID"
)

// Mail is the attribute that a relying party may also be given as an identifier.
const Mail = "mail"

// A WellKnown attribute has a name for people and a URI for SAML.
type WellKnown struct{ Name, URI string }

func wellKnownAttributes() [28]WellKnown {
	const (
		x500      = "urn:oid:2.5.4."
		cosine    = "urn:oid:0.9.2342.19200300.100.1."
		inetOrg   = "urn:oid:2.16.840.1.113730.3.1."
		eduPerson = "urn:oid:1.3.6.1.4.1.5923.1.1.1."
		schac     = "urn:oid:1.3.6.1.4.1.25178.1.2."
		oasis     = "urn:oasis:names:tc:SAML:attribute:"
	)
	return [...]WellKnown{
		{Mail, cosine + "3"},
		{"displayName", inetOrg + "241"},
		{"givenName", x500 + "42"},
		{"sn", x500 + "4"},
		{"cn", x500 + "3"},
		{"uid", cosine + "1"},
		{"o", x500 + "10"},
		{"ou", x500 + "11"},
		{"title", x500 + "12"},
		{"telephoneNumber", x500 + "20"},
		{"mobile", cosine + "41"},
		{"departmentNumber", inetOrg + "2"},
		{"employeeNumber", inetOrg + "3"},
		{"employeeType", inetOrg + "4"},
		{"preferredLanguage", inetOrg + "39"},
		{"eduPersonAffiliation", eduPerson + "1"},
		{"eduPersonPrimaryAffiliation", eduPerson + "5"},
		{"eduPersonPrincipalName", eduPerson + "6"},
		{"eduPersonEntitlement", eduPerson + "7"},
		{"eduPersonScopedAffiliation", eduPerson + "9"},
		{TargetedID, eduPerson + "10"},
		{"eduPersonAssurance", eduPerson + "11"},
		{"eduPersonUniqueId", eduPerson + "13"},
		{"eduPersonOrcid", eduPerson + "16"},
		{"isMemberOf", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1"},
		{"schacHomeOrganization", schac + "9"},
		{PairwiseID, oasis + PairwiseID},
		{SubjectID, oasis + SubjectID},
	}
}

// LookUp finds a well-known attribute by its name in any case, its URI or its
// SAML 1 name. Any other attribute keeps its name and has no URI.
func LookUp(name string) WellKnown {
	short := strings.TrimPrefix(name, "urn:mace:dir:attribute-def:")
	for _, known := range wellKnownAttributes() {
		if name == known.URI || strings.EqualFold(short, known.Name) {
			return known
		}
	}
	return WellKnown{Name: name}
}

// SameAttribute ignores case, as directories do, and takes memberOf for isMemberOf.
func SameAttribute(a, b string) bool { return sameName(a, b) || namesGroups(a) && namesGroups(b) }

// namesGroups is no part of LookUp, because each of the two leaves under its own name.
func namesGroups(name string) bool { return sameName(name, "memberOf") || sameName(name, "isMemberOf") }

func sameName(a, b string) bool {
	if strings.Contains(a, ":") || strings.Contains(b, ":") {
		a, b = LookUp(a).Name, LookUp(b).Name
	}
	return strings.EqualFold(a, b)
}

// Lists reports whether a list names an attribute, in any spelling.
func Lists(list []string, name string) bool {
	return slices.ContainsFunc(list, func(listed string) bool { return SameAttribute(listed, name) })
}

// Listed returns a list's own spelling of an attribute, the closest if it has several.
func Listed(list []string, name string) (string, bool) {
	for _, same := range []func(a, b string) bool{sameName, SameAttribute} {
		if i := slices.IndexFunc(list, func(listed string) bool { return same(listed, name) }); i >= 0 {
			return list[i], true
		}
	}
	return "", false
}

// ValuesOf finds a stored attribute under any spelling of its name.
func ValuesOf(stored map[string][]string, name string) []string {
	if namesGroups(name) {
		return Groups(stored)
	}
	if values, ok := stored[name]; ok {
		return values
	}
	var spelling string
	for candidate := range stored {
		if SameAttribute(candidate, name) {
			spelling = max(spelling, candidate) // the same choice every time
		}
	}
	return stored[spelling]
}

// Groups returns a subscriber's groups, under whichever names they are stored.
func Groups(stored map[string][]string) (groups []string) {
	seen := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(stored)) {
		if !namesGroups(name) {
			continue
		}
		for _, group := range stored[name] {
			if !seen[group] {
				groups = append(groups, group)
			}
			seen[group] = true
		}
	}
	return groups
}
