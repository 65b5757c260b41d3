package federation

import (
	"context"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A restore calls these with the events that came after its backup. Each takes
// away what its event took away, grants nothing, and reports whether anything
// changed. So none needs a session or an approval.

// NarrowPolicy makes a relying party's policy at least as strict as a
// relying_party.update event left it.
func (f *Federation) NarrowPolicy(ctx context.Context, e audit.Event) (changed bool, err error) {
	err = f.core.Store.Update(ctx, func(tx *store.Tx) error {
		stored, err := f.PartyIn(tx, e.Subject)
		if err != nil {
			return err
		}
		party := *stored
		change := party.Policy.stricter(e.Details)
		narrowed := party.Registration.Narrowed(e.Details)
		if narrowed != nil {
			party.Registration = narrowed
		}
		if changed = narrowed != nil || change != (PolicyChange{}); !changed {
			return nil
		}
		return f.Register(ctx, tx, party, change, nil)
	})
	if refusal.Code(err) == CodeNoSuchParty { // it came after the backup, or was removed
		return false, nil
	}
	return changed, err
}

// stricter returns what is stricter than p in another policy's details.
func (p Policy) stricter(details map[string]string) (c PolicyChange) {
	for level := p.MinAAL + 1; level <= authenticators.AAL3; level++ {
		if details["min_aal"] == level.String() {
			c.MinAAL = new(int(level))
		}
	}
	if allow := allowedByBoth(p.Allow, unquoteAll(details["allow"])); !slices.Equal(allow, p.Allow) {
		c.Allow = &allow
	}
	c.DisclosureChange = p.Disclosure.stricter(details)
	release := p.releasedByBoth(strings.Split(details["release"], ","))
	if c.GroupFilter != nil && len(*c.GroupFilter) == 0 { // the two filters have nothing in common
		c.GroupFilter = nil
		release = slices.DeleteFunc(release, func(entry string) bool { return namesGroups(nameIn(entry)) })
	}
	if !slices.Equal(release, p.Entries()) {
		c.Release = &release
	}
	unnamed := Or(c.Subject, p.Subject) == "" && !slices.ContainsFunc(release, func(entry string) bool { return nameIn(entry) == Mail })
	if p.NameID == EmailNameID && details["name_id"] != EmailNameID {
		c.NameID = new(details["name_id"])
	} else if p.NameID == EmailNameID && unnamed {
		c.NameID = new(Auto)
	}
	optional := func(encryption string) bool { return encryption == Auto || encryption == EncryptionOff }
	if optional(p.Encryption) && !optional(details["encryption"]) {
		c.Encryption = new(details["encryption"])
	}
	if !p.SignedRequests && details["signed_requests"] == "true" {
		c.SignedRequests = new(true)
	}
	if !p.HolderOfKey && details["holder_of_key"] == "true" {
		c.HolderOfKey = new(true)
	}
	if p.IDPInitiated && details["idp_initiated"] != "true" {
		c.IDPInitiated = new(false)
	}
	if p.IgnoreExpiry && details["ignore_expiry"] != "true" {
		c.IgnoreExpiry = new(false)
	}
	return c
}

func nameIn(entry string) string {
	name, _, _ := strings.Cut(entry, "=")
	return name
}

// releasedByBoth returns the entries of p that a later release list has too. An
// attribute that it still allows, but under none of the same names, keeps its own.
func (p Policy) releasedByBoth(later []string) []string {
	both := []string{}
	for _, entry := range p.Entries() {
		name := nameIn(entry)
		renamed := name != entry
		allowed := slices.ContainsFunc(later, func(other string) bool { return SameAttribute(nameIn(other), name) })
		keptAlready := slices.ContainsFunc(p.ReleaseAs, func(own string) bool { return nameIn(own) == name && slices.Contains(later, own) })
		switch {
		case renamed && p.ReleaseAs == nil: // it sends nothing, and must not begin to
		case slices.Contains(later, entry):
			both = append(both, entry)
		case allowed && !keptAlready && !slices.Contains(both, name):
			both = append(both, name)
		}
	}
	return both
}

func (d Disclosure) stricter(details map[string]string) (c DisclosureChange) {
	common := func(list []string, setting string) *[]string {
		later := unquoteAll(details[setting])
		if both := slices.DeleteFunc(slices.Clone(list), func(e string) bool { return !slices.Contains(later, e) }); len(both) < len(list) {
			return &both
		}
		return nil
	}
	c.Require, c.Fixed = common(d.Require, "require"), common(d.Fixed, "fixed")
	if filter := unquoteAll(details["group_filter"]); len(filter) > 0 && len(d.GroupFilter) == 0 {
		c.GroupFilter = &filter
	} else if len(filter) > 0 {
		c.GroupFilter = common(d.GroupFilter, "group_filter")
	}
	if d.ShortGroups && details["short_groups"] != "true" {
		c.ShortGroups = new(false)
	}
	if d.Subject != "" && details["subject"] != d.Subject {
		c.Subject = new("")
	}
	if d.WaiveConsent && details["waive_consent"] != "true" {
		c.WaiveConsent = new(false)
	}
	return c
}

// ForgetConsent drops the choice that a consent event withdrew or replaced.
func (f *Federation) ForgetConsent(ctx context.Context, e audit.Event) (changed bool, err error) {
	err = f.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
		changed, err = f.forget(ctx, tx, e.Subject, e.Details["relying_party"], "restore")
		return err
	})
	return changed, err
}
