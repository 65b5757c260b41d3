package accounts

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/store"
)

// An AttributeEdit is applied in the order of its fields.
type AttributeEdit struct {
	Replace Attributes `json:"replace,omitempty" doc:"Whole attributes. One with no values is removed."`
	Remove  Attributes `json:"remove,omitempty" doc:"Single values."`
	Add     Attributes `json:"add,omitempty" doc:"Single values."`
}

// An AttributeDifference has the values that an edit changed, under their stored names.
type AttributeDifference struct {
	Added   Attributes `json:"added,omitempty"`
	Removed Attributes `json:"removed,omitempty"`
}

// SetAttributes replaces the attributes of exactly these names. One with no values is removed.
func (a *Accounts) SetAttributes(ctx context.Context, id string, changes Attributes) error {
	_, err := a.EditAttributes(ctx, id, AttributeEdit{Replace: changes}, func(a, b string) bool { return a == b })
	return err
}

// EditAttributes changes a subscriber's attributes in one transaction. Same says which
// names are one attribute, so that a removed value does not live on under another spelling.
func (a *Accounts) EditAttributes(ctx context.Context, id string, e AttributeEdit, same func(a, b string) bool) (AttributeDifference, error) {
	names := slices.Concat(e.Replace.names(), e.Remove.names(), e.Add.names())
	slices.Sort(names)
	event := audit.Event{Kind: "subscriber.update", Details: map[string]string{"attributes": strings.Join(slices.Compact(names), ",")}}
	var difference AttributeDifference
	err := a.Edit(ctx, id, event, func(tx *store.Tx, s *Subscriber) error {
		if s.State == Revoked {
			return WrongState("the subscriber is revoked")
		}
		if err := cmp.Or(e.Replace.Check(), e.Remove.Check(), e.Add.Check()); err != nil {
			return err
		}
		after := e.appliedTo(s.Attributes, same)
		if err := after.Check(); err != nil {
			return err
		}
		difference = AttributeDifference{Added: after.without(s.Attributes), Removed: s.Attributes.without(after)}
		s.Attributes = after
		return a.claim(tx, id, append(e.Replace.mail(), e.Add.mail()...)...)
	})
	return difference, err
}

func (e AttributeEdit) appliedTo(before Attributes, same func(a, b string) bool) Attributes {
	after := Attributes{}
	spellings := func(name string) []string {
		return slices.DeleteFunc(after.names(), func(stored string) bool { return !same(stored, name) })
	}
	for name, values := range before {
		after[name] = slices.Clone(values)
	}
	for name := range e.Replace {
		for _, stored := range spellings(name) {
			delete(after, stored)
		}
	}
	for name, values := range e.Replace {
		after[name] = slices.Clone(values)
	}
	for name, values := range e.Remove {
		for _, stored := range spellings(name) {
			after[stored] = slices.DeleteFunc(after[stored], func(value string) bool { return slices.Contains(values, value) })
		}
	}
	for _, name := range e.Add.names() {
		stored := spellings(name)
		if len(stored) == 0 || slices.Contains(stored, name) {
			stored = append(stored, name)
		}
		into := stored[len(stored)-1]
		for _, value := range e.Add[name] {
			if !slices.ContainsFunc(stored, func(name string) bool { return slices.Contains(after[name], value) }) {
				after[into] = append(after[into], value)
			}
		}
	}
	maps.DeleteFunc(after, func(_ string, values []string) bool { return len(values) == 0 })
	return after
}

func (attributes Attributes) names() []string { return slices.Sorted(maps.Keys(attributes)) }

// without returns the values that other lacks.
func (attributes Attributes) without(other Attributes) Attributes {
	left := Attributes{}
	for name, values := range attributes {
		for _, value := range values {
			if !slices.Contains(other[name], value) {
				left[name] = append(left[name], value)
			}
		}
	}
	return left
}
