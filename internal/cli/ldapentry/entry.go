// Package ldapentry says what a directory's entry means: whether it is a person,
// how it is identified, what restricts it and which groups it is in. The answers
// are the same for an entry from a server and one from a file. It uses no network.
package ldapentry

import (
	"slices"
	"strings"
)

// An Entry is a DN and its attributes. Start with Entry{DN: dn}, then call Add.
type Entry struct {
	DN     string
	values map[string][]string
}

// Add adds values, which are raw bytes where the attribute is binary. An empty
// value is no value, as in a CSV file's empty cell.
func (e *Entry) Add(attribute string, values ...string) {
	if e.values == nil {
		e.values = map[string][]string{}
	}
	name := fold(attribute)
	for _, value := range values {
		if value != "" {
			e.values[name] = append(e.values[name], value)
		}
	}
}

// Remove takes an attribute away.
func (e *Entry) Remove(attribute string) { delete(e.values, fold(attribute)) }

// Values returns an attribute's values, whatever the case or the ;options of its name.
func (e Entry) Values(attribute string) []string { return e.values[fold(attribute)] }

// Value returns an attribute's first value, or "".
func (e Entry) Value(attribute string) string {
	if values := e.Values(attribute); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Is reports whether the entry has one of these object classes.
func (e Entry) Is(classes ...string) bool {
	return slices.ContainsFunc(e.values["objectclass"], func(has string) bool {
		return slices.ContainsFunc(classes, func(class string) bool { return strings.EqualFold(strings.TrimSpace(has), class) })
	})
}

func fold(attribute string) string {
	name, _, _ := strings.Cut(attribute, ";")
	return strings.ToLower(strings.TrimSpace(name))
}
