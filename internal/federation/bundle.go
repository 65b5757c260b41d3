package federation

import (
	"cmp"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
)

// A Wanted attribute is one that a relying party asks for and its policy allows.
type Wanted struct {
	Name     string `json:"name"`
	Required bool   `json:"required,omitempty"`
	// As is what the protocol calls it, and Also any further names. Without one it leaves only as the subject's identifier.
	As   string   `json:"as,omitempty"`
	Also []string `json:"also,omitempty"`
}

// SentAs returns every name that it leaves under.
func (w Wanted) SentAs() []string {
	if w.As == "" {
		return nil
	}
	return append([]string{w.As}, w.Also...)
}

// An Attribute is a wanted attribute with a subscriber's values.
type Attribute struct {
	Wanted
	Values []string
}

// Want adds an attribute to a list, which has each only once, however many names it leaves under.
func Want(list []Wanted, name string, required bool, as ...string) []Wanted {
	i := slices.IndexFunc(list, func(w Wanted) bool { return w.Name == name })
	if i < 0 {
		i, list = len(list), append(list, Wanted{Name: name})
	}
	w := &list[i]
	w.Required = w.Required || required
	for _, as := range as {
		if w.As == "" {
			w.As = as
		} else if as != "" && !slices.Contains(w.SentAs(), as) && len(w.Also) < maxRelease {
			w.Also = append(w.Also, as)
		}
	}
	return list
}

// Entries returns the release list as the officer gave it.
func (p Policy) Entries() []string {
	if p.ReleaseAs != nil {
		return p.ReleaseAs
	}
	return p.Release
}

// Renamed returns the attribute that an officer has sent under a name.
func (p Policy) Renamed(as string) (name string, ok bool) {
	for _, entry := range p.ReleaseAs {
		if name, to, renamed := strings.Cut(entry, "="); renamed && to == as {
			return name, true
		}
	}
	return "", false
}

// Fixes reports whether a fixed value is sent under a name.
func (p Policy) Fixes(as string) bool {
	return slices.ContainsFunc(p.Fixed, func(fixed string) bool { return strings.HasPrefix(fixed, as+"=") })
}

// OwnNames returns the names that an officer chose: those of renamed attributes and of fixed values.
func (p Policy) OwnNames() (names []string) {
	for _, entry := range p.ReleaseAs {
		if _, as, renamed := strings.Cut(entry, "="); renamed {
			names = append(names, as)
		}
	}
	for _, fixed := range p.Fixed {
		name, _, _ := strings.Cut(fixed, "=")
		names = append(names, name)
	}
	return names
}

// keepsName reports whether a released attribute may leave under the name that its protocol has for it.
func (p Policy) keepsName(name string) bool {
	return p.ReleaseAs == nil || slices.ContainsFunc(p.ReleaseAs, func(entry string) bool { return sameName(entry, name) })
}

// URI returns a well-known attribute's URI, or "".
func (p Policy) URI(name string) string {
	if known := LookUp(name); known.Name != TargetedID || p.ReleaseAs != nil {
		return known.URI
	}
	return "" // in a record of an earlier release it is a stored attribute like any other
}

// insistsOn reports whether an officer has ruled out a login without an attribute that the subscriber has.
func (p Policy) insistsOn(name string) bool {
	return Lists(p.Require, name) && Lists(p.Release, name) || p.Subject != "" && sameName(p.Subject, name)
}

// Wants holds what a request asks for against the policy as it is now, and adds what is sent unasked.
func (party *RelyingParty) Wants(asked []Wanted) (wanted []Wanted) {
	p := party.Policy
	for _, w := range asked {
		if listed, allowed := Listed(p.Release, w.Name); allowed && p.keepsName(listed) {
			wanted = Want(wanted, w.Name, w.Required, w.SentAs()...)
		} else if allowed {
			wanted = Want(wanted, listed, w.Required)
		}
	}
	for _, entry := range p.Entries() {
		name, as, _ := strings.Cut(entry, "=")
		if name != entry && p.ReleaseAs != nil {
			wanted = Want(wanted, name, false, as)
		} else if speller, ok := party.Registration.(Asker); ok && Lists(p.Require, entry) && !sends(asked, entry) {
			wanted = Want(wanted, entry, false, speller.UsualName(p, entry))
		}
	}
	if p.Subject != "" {
		listed, _ := Listed(p.Release, p.Subject)
		wanted = Want(wanted, cmp.Or(listed, p.Subject), true)
	}
	for i := range wanted {
		wanted[i].Required = wanted[i].Required || p.insistsOn(wanted[i].Name)
	}
	return wanted
}

func sends(list []Wanted, name string) bool {
	return slices.ContainsFunc(list, func(w Wanted) bool { return w.As != "" && SameAttribute(w.Name, name) })
}

// bundle returns the attributes that may leave for a request, and that have values.
func (f *Federation) bundle(s *accounts.Subscriber, party *RelyingParty, asked []Wanted) (bundle []Attribute) {
	for _, wanted := range party.Wants(asked) {
		values := f.values(s, party, wanted.Name)
		if namesGroups(wanted.Name) {
			values = party.Policy.groupsToSend(values)
		}
		if len(values) > 0 {
			bundle = append(bundle, Attribute{Wanted: wanted, Values: values})
		}
	}
	return bundle
}

// values returns what an attribute says of a subscriber.
func (f *Federation) values(s *accounts.Subscriber, party *RelyingParty, name string) []string {
	proofing, stored := s.Proofing(), ValuesOf(s.Attributes, name)
	switch {
	case name == PairwiseID:
		return []string{f.pairwise(s, party) + "@" + f.names.Scope}
	case name == SubjectID:
		return []string{f.Derive("subject", s.ID) + "@" + f.names.Scope}
	case name == TargetedID && party.Policy.URI(name) != "":
		return []string{f.opaque(s, party)}
	case namesAssurance(name):
		return slices.DeleteFunc(slices.Clone(stored), f.reserved)
	case name == "uid" && len(stored) == 0:
		return []string{s.Username}
	case (name == "givenName" || name == "sn") && proofing.Named():
		// A verified name stands in for whatever was stored.
		if verified := map[string]string{"givenName": proofing.GivenName, "sn": proofing.FamilyName}[name]; verified != "" {
			return []string{verified}
		}
		return nil
	}
	return stored
}

// spelling returns released attributes and the fixed values, once under each name that they leave under.
func (p Policy) spelling(released []Attribute) (all []Attribute) {
	send := func(name, as string, values ...string) {
		i := slices.IndexFunc(all, func(a Attribute) bool { return a.As == as })
		if i < 0 {
			all = append(all, Attribute{Wanted: Wanted{Name: name, As: as}, Values: slices.Clip(values)})
			return
		}
		for _, value := range values {
			if !slices.Contains(all[i].Values, value) {
				all[i].Values = append(all[i].Values, value)
			}
		}
	}
	for _, a := range released {
		for _, as := range a.SentAs() {
			send(a.Name, as, a.Values...)
		}
	}
	for _, fixed := range p.Fixed {
		name, value, _ := strings.Cut(fixed, "=")
		send(name, name, value)
	}
	return all
}
