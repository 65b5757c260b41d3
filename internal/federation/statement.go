package federation

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login"
)

// The names under which an assertion states its levels.
const (
	AssuranceAttribute = "eduPersonAssurance"
	AssuranceClaim     = "eduperson_assurance"
	assurancePrefix    = "urn:keyward:assurance:"
)

// statesLevels reports whether anything calls for a statement: proofing on record,
// a level with a name, or a place in the release policy.
func (f *Federation) statesLevels(session *login.Session, party *RelyingParty) bool {
	return len(session.Subscriber.Proofings) > 0 || len(f.profileClasses()) > 0 || Lists(party.Policy.Release, AssuranceAttribute)
}

// statement returns the values by which an assertion states its levels. They are
// about the login, so they need no consent.
func (f *Federation) statement(a login.Assurance) []string {
	grades := &f.core.Profile().Assurance
	values := []string{
		fmt.Sprint(assurancePrefix, "proofing:", a.Proofing),
		fmt.Sprint(assurancePrefix, "authentication:", a.Authentication),
		fmt.Sprint(assurancePrefix, "al:", a.Overall),
	}
	for level := policy.AL(1); level <= a.Overall; level++ {
		if uri := grades.Asserted(level); uri != "" {
			values = append(values, uri)
		}
	}
	return values
}

// reserved reports whether only Keyward may say a value, so that a stored
// attribute cannot claim a level.
func (f *Federation) reserved(value string) bool {
	value = strings.ToLower(strings.TrimSpace(value))
	for level := policy.AL(1); level <= policy.MaxAL; level++ {
		if strings.EqualFold(value, f.core.Profile().Assurance.At(level).Name()) {
			return true
		}
	}
	return strings.HasPrefix(value, assurancePrefix) || strings.Contains(value, "://id.incommon.org/assurance/")
}

// Stating returns all that leaves, once under each name: the released attributes, the fixed values and
// the grant's statement. That goes under the protocol's name for it, unless the relying party asked by another.
func (g Grant) Stating(released []Attribute, as string) []Attribute {
	all, stated := g.Party.Policy.spelling(released), len(g.statement) == 0
	for i, a := range all {
		if a.As == as || SameAttribute(a.Name, AssuranceAttribute) {
			all[i].Values, stated = slices.Concat(g.statement, a.Values), true
		}
	}
	if stated {
		return all
	}
	return append(all, Attribute{Wanted: Wanted{Name: AssuranceAttribute, As: as}, Values: g.statement})
}
