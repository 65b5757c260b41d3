package federation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
)

// disclosureWarnings name the settings that come to nothing, or to more than they seem to.
func (f *Federation) disclosureWarnings(party *RelyingParty) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	p := party.Policy
	for _, name := range p.Release {
		if p.ReleaseAs == nil && (strings.Contains(name, "=") || sameName(name, TargetedID)) {
			warn("an earlier version took %q for the name of a stored attribute, and so it stays until release is set again", name)
		}
	}
	for _, name := range p.Require {
		if !Lists(p.Release, name) {
			warn("require has %q, which is not in release and so is not sent", name)
		}
	}
	anywhere := func(text string) bool { p, _ := readPattern(text); return p.dn == "" }
	switch groups := Lists(p.Release, "memberOf"); {
	case !groups && (p.ShortGroups || len(p.GroupFilter) > 0):
		warn("group_filter and short_groups do nothing, because memberOf is not in release")
	case p.ShortGroups && (len(p.GroupFilter) == 0 || slices.ContainsFunc(p.GroupFilter, anywhere)):
		warn("short_groups sends groups of one name in different OUs alike: a group_filter of DNs, or *,PARENT-DN, keeps the others out")
	}
	if p.WaiveConsent && !f.waived(party) {
		warn("people are asked for consent, because the profile lets none be waived")
	}
	return warnings
}

// sampled is how many subscribers Unmatched reads at most.
const sampled = 5000

// Unmatched warns of each name and rule in a policy that fits no subscriber, as a misspelt one does.
func (f *Federation) Unmatched(ctx context.Context, party *RelyingParty) (warnings []string, err error) {
	type probe struct {
		what string
		fits func(*accounts.Subscriber) bool
	}
	var open []probe
	p := party.Policy
	for _, rule := range slices.DeleteFunc(slices.Clone(p.Allow), func(rule string) bool { return rule == nobody }) {
		alone := &RelyingParty{ID: party.ID, Policy: Policy{Allow: []string{rule}, Sector: p.Sector}}
		open = append(open, probe{fmt.Sprintf("allow has %q", rule), func(s *accounts.Subscriber) bool { return f.Admit(s, alone) == nil }})
	}
	for _, text := range p.GroupFilter {
		alone := Disclosure{GroupFilter: []string{text}}
		open = append(open, probe{fmt.Sprintf("group_filter has %q", text), func(s *accounts.Subscriber) bool {
			return len(alone.groupsToSend(Groups(s.Attributes))) > 0
		}})
	}
	has := func(name string) func(*accounts.Subscriber) bool {
		return func(s *accounts.Subscriber) bool { return len(f.values(s, party, name)) > 0 }
	}
	for _, name := range p.Release {
		if LookUp(name).URI == "" && !namesGroups(name) { // a well-known name is not misspelt
			open = append(open, probe{fmt.Sprintf("release has %q", name), has(name)})
		}
	}
	if p.Subject != "" {
		open = append(open, probe{fmt.Sprintf("subject is %q", p.Subject), has(p.Subject)})
	}
	if len(open) == 0 {
		return nil, nil
	}

	read, enough := 0, errors.New("enough were read")
	err = f.accounts.Each(ctx, func(s *accounts.Subscriber) error {
		open = slices.DeleteFunc(open, func(p probe) bool { return p.fits(s) })
		if read++; len(open) == 0 || read == sampled {
			return enough
		}
		return nil
	})
	whom := "no subscriber"
	if errors.Is(err, enough) {
		whom = fmt.Sprintf("none of the %d subscribers that were looked at", sampled)
	} else if err != nil {
		return nil, err
	}
	for _, p := range open {
		warnings = append(warnings, p.what+", which matches "+whom)
	}
	return warnings, nil
}
