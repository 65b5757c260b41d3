package radiusidp

import (
	"slices"
	"testing"
)

// A stored rule is read again at each login, so it must mean what was given.
func FuzzReply(f *testing.F) {
	for _, rule := range []string{"Class=a if memberOf=cn=b,dc=c", "vendor-9-1-integer = 7", "Class=if if a=if if", "Class= if x=y", "Filter-Id=a if"} {
		f.Add(rule)
	}
	f.Fuzz(func(t *testing.T, rule string) {
		stored, err := cleanReplies([]string{rule})
		if err != nil {
			return
		}
		given, _ := readReply(rule)
		again, err := readReply(stored[0])
		if err != nil || again.condition != given.condition || !slices.Equal(again.attribute.Value, given.attribute.Value) || len(again.attribute.Value) > maxValue {
			t.Errorf("%q was stored as %q: %v", rule, stored[0], err)
		}
	})
}
