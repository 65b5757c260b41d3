package federation

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/store"
)

// NarrowAccess takes the values that meet some relying party's rule from each attribute that a
// subscriber.update event changed, and counts the subscribers. The log holds no values, so a restore
// cannot tell who had left a group. Call it after NarrowPolicy, which may bring rules back.
func (f *Federation) NarrowAccess(ctx context.Context, updates []audit.Event) (count int, err error) {
	changed := map[string][]string{}
	for _, e := range updates {
		changed[e.Subject] = append(changed[e.Subject], strings.Split(e.Details["attributes"], ",")...)
	}
	if len(changed) == 0 {
		return 0, nil
	}
	rules := map[string]bool{}
	err = f.EachParty(ctx, func(party *RelyingParty) error {
		for _, rule := range party.Policy.Allow {
			rules[rule] = true
		}
		return nil
	})
	if err != nil || len(rules) == 0 {
		return 0, err
	}
	for id, names := range changed {
		var taken []string
		err := f.core.Store.Update(ctx, func(tx *store.Tx) error {
			taken = nil
			s, err := f.accounts.Get(tx, id)
			if errors.Is(err, store.ErrNotFound) { // they came after the backup
				return nil
			} else if err != nil {
				return err
			}
			if taken = takeAdmitting(s.Attributes, names, rules); len(taken) == 0 {
				return nil
			}
			details := map[string]string{"attributes": strings.Join(taken, ",")}
			event := audit.Event{Kind: "subscriber.update", Subject: id, Cause: "restore", Details: details}
			return errors.Join(f.accounts.Put(tx, s), f.core.Audit.Append(ctx, tx, event))
		})
		if err != nil {
			return 0, err
		}
		if len(taken) > 0 {
			count++
		}
	}
	return count, nil
}

// takeAdmitting removes the values that meet a rule from the named attributes, and returns those that lost any.
func takeAdmitting(stored accounts.Attributes, names []string, rules map[string]bool) (taken []string) {
	for _, name := range slices.Sorted(maps.Keys(stored)) {
		if !Lists(names, name) {
			continue
		}
		left := slices.Clone(stored[name])
		for rule := range rules {
			if attribute, written, ok := strings.Cut(rule, "="); ok && SameAttribute(attribute, name) {
				left = slices.DeleteFunc(left, func(value string) bool { return covers(name, written, value) })
			}
		}
		if len(left) < len(stored[name]) {
			stored[name], taken = left, append(taken, name)
		}
		if len(left) == 0 {
			delete(stored, name)
		}
	}
	return taken
}
