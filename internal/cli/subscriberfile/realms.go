package subscriberfile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

const maxRealms = 1000

// A realm is a JSON object with a list of people, and what it says about all of them.
type realm struct {
	Name     string
	Disabled bool
	// PasswordDays is how long a password lasts, or 0.
	PasswordDays int
	// place counts the objects before it in the file.
	place int
}

// isListOfPeople knows the names under which Keycloak, Google and Microsoft Graph list people.
func isListOfPeople(name string, d *document) bool {
	return (name == "users" || name == "federatedUsers" || name == "value") && d.PeekKind() == '['
}

// findRealms reads ahead, since a realm's name and settings may follow its people.
func findRealms(d *document) (all []realm, err error) {
	err = d.eachTop(func(place int) error {
		found, listed := realm{place: place}, false
		err := d.eachName(func(name string) error {
			listed = listed || isListOfPeople(name, d)
			if kind := d.PeekKind(); kind == '[' || kind == '{' {
				return d.SkipValue()
			}
			value, err := d.ReadToken()
			if err == nil {
				found.learn(name, value)
			}
			return err
		})
		// In a list, an object without a realm's name is a person, whatever lists it has.
		if listed && (found.Name != "" || d.StackDepth() == 0) {
			all = append(all, found)
		}
		if len(all) > maxRealms {
			return fmt.Errorf("the file has more than %d realms", maxRealms)
		}
		return err
	})
	return all, err
}

var passwordExpiry = regexp.MustCompile(`forceExpiredPasswordChange\((\d{1,5})\)`)

func (m *realm) learn(name string, value jsontext.Token) {
	switch name {
	case "realm":
		m.Name = fmt.Sprintf("%.255s", value.String())
	case "enabled":
		m.Disabled = m.Disabled || value.Kind() == 'f'
	case "passwordPolicy":
		if days := passwordExpiry.FindStringSubmatch(value.String()); days != nil {
			m.PasswordDays, _ = strconv.Atoi(days[1]) // they are digits
		}
	}
}

// chooseRealm never takes several: one username may be two people.
func chooseRealm(all []realm, wanted string) ([]realm, error) {
	var names []string
	for _, one := range all {
		names = append(names, one.Name)
	}
	wanted, err := choose("realm", names, wanted)
	return slices.DeleteFunc(all, func(one realm) bool { return one.Name != wanted }), err
}

// choose returns the one of a file's realms or issuers to read. The flag has the same name.
func choose(what string, names []string, wanted string) (string, error) {
	const mostListed = 20
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	var listed []string
	for _, name := range names[:min(len(names), mostListed)] {
		listed = append(listed, fmt.Sprintf("%.60q", name))
	}
	switch {
	case wanted == "" && len(names) > 1:
		return "", fmt.Errorf("the file has several %[1]ss (%[2]s)\n--%[1]s chooses one", what, strings.Join(listed, ", "))
	case wanted == "":
		return strings.Join(names, ""), nil
	case len(names) == 0:
		return "", fmt.Errorf("the file has no %ss to choose from", what)
	case !slices.Contains(names, wanted):
		return "", fmt.Errorf("the file has no %s %q (found %s)", what, wanted, strings.Join(listed, ", "))
	}
	return wanted, nil
}
