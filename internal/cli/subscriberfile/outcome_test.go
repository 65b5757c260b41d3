package subscriberfile_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/cli/subscriberfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// Every sample in these tests is model-written, after the sources' code and manuals.
const (
	hash    = "{SSHA}AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
	seed    = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
	rawSeed = "12345678901234567890"
	hexSeed = "3132333435363738393031323334353637383930"
	uri     = "otpauth://totp/?secret=" + seed
)

// An example's want is what outcome gives, with "…" for any text that is not a "|".
type example struct {
	text, want string
	opts       options
}

func check(t *testing.T, examples []example) {
	t.Helper()
	for _, c := range examples {
		got := outcome(c.text, c.opts)
		if !regexp.MustCompile("^(?s)" + strings.ReplaceAll(regexp.QuoteMeta(c.want), "…", "[^|]*") + "$").MatchString(got) {
			t.Errorf("%.300q:\n got %s\nwant %s", c.text, got, c.want)
		}
		if strings.Contains(got, seed) || strings.Contains(got, hexSeed) || strings.Contains(got, hash) {
			t.Errorf("%.300q: a secret is quoted in %s", c.text, got)
		}
	}
}

// outcome says in a line what a file gives.
func outcome(text string, opts options) string {
	file, err := subscriberfile.Read(strings.NewReader(text), opts)
	if err != nil {
		return "refused: " + err.Error()
	}
	var parts []string
	for _, e := range contentsOf(file).Entries {
		parts = append(parts, summary(e))
	}
	if file.PassedOver > 0 {
		parts = append(parts, fmt.Sprint("passed ", file.PassedOver))
	}
	return strings.Join(parts, " | ")
}

func summary(e subscriberfile.Entry) string {
	words := []string{e.Username}
	add := func(when bool, format string, args ...any) {
		if when {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	add(e.Skip != "", "skipped: %s", e.Skip)
	add(e.Shut != "", "shut:%s", e.Shut)
	add(e.PasswordHash != "", "password")
	for _, uri := range e.OTP {
		token, err := otpseed.ReadApp(uri)
		p := token.Params
		add(err != nil || string(token.Seed) != rawSeed, "wrong seed")
		add(true, "%s/%s/%d/%d", p.Kind, p.Algorithm, p.Digits, uint64(p.Period)+token.Counter)
	}
	for _, key := range e.Keys {
		add(key.U2F, "u2f")
		add(!key.U2F, "key")
	}
	add(!e.Until.IsZero(), "until:%s", e.Until.Format(time.RFC3339))
	add(e.MustChangePassword, "must-change")
	add(e.MustAddFactor, "must-add")
	add(e.Entry != "", "entry:%s", e.Entry)
	add(!e.EntryCreated.IsZero(), "since:%d", e.EntryCreated.Year())
	add(len(e.Attributes) > 0, "%v", e.Attributes)
	for _, note := range e.Notes {
		add(true, "(%s)", note)
	}
	return strings.Join(words, " ")
}

// annWith is a table of one person who has a password and further columns.
func annWith(columns, cells string) string {
	return "username,password," + columns + "\nann," + hash + "," + cells + "\n"
}

const noFactor = "ann skipped: the source has a second factor that this file does not carry…--factors-later"
