package tokenfile

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/keyward/keyward/internal/files/textfile"
)

// A restriction is a column or element that can take a token out of use, or bind it to a PIN.
type restriction struct {
	name string
	// harmless are the values that leave the token free, folded. Any other is a reason to skip it.
	harmless []string
	meaning  string
	// column is its place in a table.
	column int
}

var (
	yesValues    = []string{"1", "true", "yes", "y", "t", "on", "active", "enabled"}
	noValues     = []string{"", "0", "false", "no", "n", "f", "off", "none", "null", "never", "na"}
	usableStates = []string{
		"", "active", "activated", "enabled", "ok", "valid", "new", "ready", "available", "instock", "assigned", "unassigned", "enrolled",
	}

	pinName    = regexp.MustCompile(`^pin|pin$|pin(code|hash|required)|password|passcode`)
	usableName = regexp.MustCompile(`(^|is|token|otp|mfa)(active|activated|enabled?|valid|unlocked)$`)
	shutName   = regexp.MustCompile(`inactive|deactivat|disab|^lock|locked|lockout|revo[kc]|suspend|lost|stolen|compromis|` +
		`delet|retired|expir|invalid|validity|validto|until|notafter|notbefore|countauth.*max`)
	stateName = regexp.MustCompile(`(status|state)$`)
)

// restrictionNamed reports whether a field that is not otherwise read looks like a restriction.
func restrictionNamed(name string) (restriction, bool) {
	const shut = "shuts or limits it, or is not understood"
	switch folded := textfile.Fold(name); {
	case pinName.MatchString(folded):
		return restriction{name: name, harmless: noValues, meaning: "binds it to a PIN, which Keyward would not ask for"}, true
	case usableName.MatchString(folded):
		return restriction{name: name, harmless: yesValues, meaning: shut}, true
	case shutName.MatchString(folded):
		return restriction{name: name, harmless: noValues, meaning: shut}, true
	case stateName.MatchString(folded):
		return restriction{name: name, harmless: usableStates, meaning: shut}, true
	}
	return restriction{}, false
}

var wholeNumber = regexp.MustCompile(`^(\d+)[.,]00?$`)

// withoutDecimals undoes what a spreadsheet or a data frame does to a whole number.
func withoutDecimals(text string) string { return wholeNumber.ReplaceAllString(text, "$1") }

// check never quotes the value, which may be a PIN.
func (r restriction) check(value string) error {
	if slices.Contains(r.harmless, textfile.Fold(withoutDecimals(value))) {
		return nil
	}
	return fmt.Errorf("its %.60q %s", r.name, r.meaning)
}
