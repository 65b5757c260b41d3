package federation

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/refusal"
)

// A Disclosure is the part of a policy that shapes what is sent.
type Disclosure struct {
	// ReleaseAs is set only where Release, which holds bare names, does not say it all. An earlier
	// release stored "mail=email" as a name and sent nothing for it, and such a record still sends nothing.
	ReleaseAs []string `json:"release_as,omitempty" doc:"The release list as it was given, if it has NAME=AS or eduPersonTargetedID."`
	// Require names released attributes that a subscriber cannot hold back.
	Require []string `json:"require,omitempty"`
	// Fixed holds NAME=VALUE, which is sent about everyone alike.
	Fixed []string `json:"fixed,omitempty"`
	// GroupFilter, if set, holds patterns of which a group must match one to be sent.
	GroupFilter []string `json:"group_filter,omitempty"`
	ShortGroups bool     `json:"short_groups,omitempty"`
	// Subject, if set, is the attribute whose value takes the place of the pairwise identifier.
	Subject string `json:"subject,omitempty"`
	// WaiveConsent holds only while the profile allows it.
	WaiveConsent bool `json:"waive_consent,omitempty"`
}

// A DisclosureChange sets the fields that are not nil.
type DisclosureChange struct {
	Require      *[]string `json:"require,omitempty" doc:"Released attributes that are always sent, and that a person cannot hold back."`
	Fixed        *[]string `json:"fixed,omitempty" doc:"Each is NAME=VALUE."`
	GroupFilter  *[]string `json:"group_filter,omitempty" doc:"Each is a DN, a short name, PREFIX* or *,PARENT-DN. None sends every group."`
	ShortGroups  *bool     `json:"short_groups,omitempty" doc:"Send groups by their short names."`
	Subject      *string   `json:"subject,omitempty" doc:"The attribute that is the NameID or sub. Empty is the pairwise identifier."`
	WaiveConsent *bool     `json:"waive_consent,omitempty"`
}

func (c DisclosureChange) apply(d Disclosure) (Disclosure, error) {
	d.Require = tidy(Or(c.Require, d.Require), func(name string) string { return LookUp(name).Name })
	d.Fixed = tidy(Or(c.Fixed, d.Fixed), tidyPair)
	d.GroupFilter = tidy(Or(c.GroupFilter, d.GroupFilter), strings.TrimSpace)
	d.ShortGroups, d.WaiveConsent = Or(c.ShortGroups, d.ShortGroups), Or(c.WaiveConsent, d.WaiveConsent)
	d.Subject = LookUp(strings.TrimSpace(Or(c.Subject, d.Subject))).Name
	if slices.Contains(d.GroupFilter, "*") {
		d.GroupFilter = nil
	}

	err := cmp.Or(checkList("require", d.Require), checkList("fixed", d.Fixed), checkList("group_filter", d.GroupFilter),
		accounts.CheckLine("subject", cmp.Or(d.Subject, "none"), accounts.MaxName))
	if err != nil {
		return d, err
	}
	for _, fixed := range d.Fixed {
		name, value, _ := strings.Cut(fixed, "=")
		if name == "" || value == "" {
			return d, refusal.BadRequest("fixed has %.100q: use NAME=VALUE", fixed)
		}
		if err := checkSentName("", name); err != nil {
			return d, err
		}
	}
	for _, pattern := range d.GroupFilter {
		if _, ok := readPattern(pattern); !ok {
			return d, refusal.BadRequest("group_filter has %.100q: use a DN, a short name, PREFIX* or *,PARENT-DN", pattern)
		}
	}
	if namesGroups(d.Subject) || namesAssurance(d.Subject) {
		return d, refusal.BadRequest("subject is %s, which many people share: choose an attribute such as uid or mail", d.Subject)
	}
	return d, nil
}

// tidy drops blank and repeated entries. It returns nil if none is left.
func tidy(given []string, spell func(string) string) (list []string) {
	for _, entry := range given {
		// checkList refuses one over the limit, so there is no need to compare more.
		if entry = spell(strings.TrimSpace(entry)); entry != "" && (len(list) > maxRelease || !slices.Contains(list, entry)) {
			list = append(list, entry)
		}
	}
	return list
}

func tidyPair(entry string) string {
	if left, right, ok := strings.Cut(entry, "="); ok {
		return strings.TrimSpace(left) + "=" + strings.TrimSpace(right)
	}
	return entry
}

// cleanRelease returns a policy's Release and ReleaseAs.
func cleanRelease(given []string) (names, entries []string, err error) {
	if len(given) > maxRelease {
		return nil, nil, refusal.BadRequest("release names %d attributes, over the limit of %d", len(given), maxRelease)
	}
	names, plain := []string{}, true
	for _, entry := range tidy(given, tidyPair) {
		name, as, renamed := strings.Cut(entry, "=")
		if err := accounts.CheckLine("a name in release", name, accounts.MaxName); err != nil {
			return nil, nil, err
		}
		if i := slices.IndexFunc(names, func(listed string) bool { return sameName(listed, name) }); i >= 0 {
			name = names[i]
		} else {
			name = LookUp(name).Name
			names = append(names, name)
		}
		if entry = name; renamed {
			if err := checkSentName(name, as); err != nil {
				return nil, nil, err
			}
			entry += "=" + as
		}
		if !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
		plain = plain && !renamed && name != TargetedID
	}
	if plain {
		return names, nil, nil
	}
	return names, entries, checkList("release", entries)
}

// checkSentName refuses to send an attribute, or with no source a fixed value, under a name that only Keyward fills.
func checkSentName(source, as string) error {
	if err := accounts.CheckLine("the name that "+cmp.Or(source, "a fixed value")+" is sent under", as, accounts.MaxName); err != nil {
		return err
	}
	if strings.ContainsAny(as, ",=") {
		return refusal.BadRequest("nothing can be sent as %.100q: a name holds no comma or equals sign", as)
	}
	if namesAssurance(source) {
		return refusal.BadRequest("%s cannot be renamed: it carries Keyward's statement of assurance", source)
	}
	for _, method := range []string{"claims/authnmethodsreferences", "ws/2008/06/identity/claims/authenticationmethod"} {
		if strings.EqualFold(as, "http://schemas.microsoft.com/"+method) {
			return refusal.BadRequest("nothing can be sent as %q: a relying party would take it for how the person logged in", as)
		}
	}
	if slices.ContainsFunc([]string{"sub", "iss", "aud", "acr"}, func(claim string) bool { return strings.EqualFold(as, claim) }) {
		return refusal.BadRequest("nothing can be sent as %q, which is a claim of OpenID Connect's own: subject chooses what names a person", as)
	}
	for _, own := range []string{AssuranceAttribute, PairwiseID, SubjectID, TargetedID} {
		if spelt(as, own) && source != own {
			return refusal.BadRequest("nothing else can be sent as %q: only Keyward says what %s holds", as, own)
		}
	}
	return nil
}

// spelt reports whether a relying party might take a name for a well-known attribute's.
func spelt(name, known string) bool {
	name = strings.ToLower(name)
	return name == strings.ToLower(LookUp(known).URI) || sameName(strings.ReplaceAll(name, "_", ""), known) ||
		sameName(strings.ReplaceAll(name, "_", "-"), known)
}

func namesAssurance(name string) bool { return spelt(name, AssuranceAttribute) }

// describe leaves out what is not set, so that most relying parties' events and proposals stay short.
func (d Disclosure) describe(details map[string]string) {
	for name, value := range map[string]string{
		"require": quoteAll(d.Require), "fixed": quoteAll(d.Fixed), "group_filter": quoteAll(d.GroupFilter), "subject": d.Subject,
		"short_groups": strconv.FormatBool(d.ShortGroups), "waive_consent": strconv.FormatBool(d.WaiveConsent),
	} {
		if value != "" && (value != "false" || name == "subject") {
			details[name] = value
		}
	}
}
