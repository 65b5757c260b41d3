package policy_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/appliance/policy"
)

func load(t *testing.T, text string) (*policy.Profile, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "own.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return policy.Load(path)
}

func TestEveryBuiltInProfileCanBeCopied(t *testing.T) {
	for _, name := range policy.Names() {
		text, _ := policy.Text(name)
		if p, err := load(t, "\ufeff"+strings.ReplaceAll(string(text), "\n", "\r\n")); err != nil || p.Name != name || p.Base != name {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestACopyMayOnlyTighten(t *testing.T) {
	for _, c := range []struct{ base, key, tighter, looser string }{
		{"idme-crp-5", "failures.limit", "5", "11"},
		{"idme-crp-5", "failures.lock_for", `"never"`, `"71h"`},
		{"idme-crp-5", "failures.window", `{ within = "31d" }`, `{ limit = 0 }`},
		{"idme-crp-5", "passwords.min_bits", "30", "23"},
		{"idme-crp-5", "lifecycle.dormant_after", `"90d"`, `"never"`},
		{"idme-crp-5", "lifecycle.shared_addresses", "false", "true"},
		{"idme-crp-5", "enrolment.invitation_lifetime", `"10d"`, `"31d"`},
		{"idme-crp-5", "terms.reaffirm_every", `"1y"`, `"61mo"`},
		{"idme-crp-5", "assurance.al4", "{ aal = 0 }", "{ aal = 3 }"},
		{"nist-800-63b-3", "sessions.aal2.idle", `"5m"`, `"0s"`},
		{"nist-800-63b-4", "passwords.min_length_alone", "16", "14"},
		{"incommon", "assurance.al2", "{ certified = true }", "{ guessing_bits = 13 }"},
		{"liberty-iaf-1", "retention.records", `"7.5y"`, `"7y5mo"`},
		{"liberty-iaf-1", "assurance.al3", `{ authenticators = ["hardware_key"] }`, `{ authenticators = ["otp"] }`},
	} {
		start := fmt.Sprintf("base = %q\n%s = ", c.base, c.key)
		if _, err := load(t, start+c.tighter); err != nil {
			t.Errorf("%s = %s: %v", c.key, c.tighter, err)
		}
		if _, err := load(t, start+c.looser); err == nil || !strings.Contains(err.Error(), "at "+c.key+":") {
			t.Errorf("%s = %s: %v", c.key, c.looser, err)
		}
	}
}

func TestAWrongValueIsNamed(t *testing.T) {
	for line, want := range map[string]string{
		`lifecycle.dormant_after = "18m"`:         "minutes or months",
		`lifecycle.dormant_after = ""`:            "not a period",
		`lifecycle.second_factor_from = "1/3/27"`: "not a date",
		`keys.secrets = "insde"`:                  "keys.secrets",
		`retention.audit = "0d"`:                  "not a period",
		`assurance.al1.oid = "1..2"`:              "assurance.al1.oid",
		`assurance.al1.authenticators = ["pin"]`:  "assurance.al1.authenticators",
		`failures.burst = { limit = 3 }`:          "failures.burst",
		`levels.hardware_otp_only = true`:         "need levels.bind_at_aal2",
		"name =\u00a0\"ours\"":                    "line 2: U+00A0",
		"name = \u201cours\u201d":                 "line 2: U+201C",
	} {
		if _, err := load(t, "base = \"nist-800-63b-3\"\n"+line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestAPartialFileIsToldToNameABase(t *testing.T) {
	for _, text := range []string{"", "failures.limit = 5"} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), "names no base") {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAFileWithoutABaseCannotPassForABuiltInProfile(t *testing.T) {
	text, _ := policy.Text("incommon")
	loose := strings.Replace(string(text), `base = "incommon"`, "", 1)
	if _, err := load(t, loose); err == nil || !strings.Contains(err.Error(), "change name") {
		t.Error(err)
	}
	if _, err := load(t, strings.Replace(loose, `name = "incommon"`, `name = "ours"`, 1)); err != nil {
		t.Error(err)
	}
}

func TestAPeriodStopsAtTheEndOfAShortMonth(t *testing.T) {
	var p policy.Period
	err := p.UnmarshalText([]byte("18 MO"))
	if end := p.After(time.Date(2026, 8, 31, 9, 0, 0, 0, time.UTC)).Format(time.RFC3339); err != nil || end != "2028-02-29T09:00:00Z" {
		t.Error(end, err)
	}
}
