package report

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/oversight/monitor"
	"github.com/keyward/keyward/internal/version"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func profile(t *testing.T, base string, lines ...string) *policy.Profile {
	t.Helper()
	path := filepath.Join(t.TempDir(), "own.toml")
	must(t, os.WriteFile(path, []byte(`base = "`+base+"\"\n"+strings.Join(lines, "\n")), 0o600))
	p, err := policy.Load(path)
	must(t, err)
	return p
}

// sound is a well-run appliance on hardware.
func sound(t *testing.T) *Facts {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	return &Facts{
		Time: now, Issuer: "https://idp.example.org", profile: profile(t, policy.Default),
		Build:  version.Build{FIPSModule: "v1.0.0", FIPSMode: true},
		Config: Config{PasswordHash: password.PBKDF2, BreachedList: true},
		Keys: []Key{{KeyStatus: monitor.KeyStatus{
			ID: "assertion-1", Purpose: keyring.Assertion, Algorithm: hsm.P256, State: keyring.Active, ExpiresAt: now,
		}}},
		Custodians: 3, Threshold: 2, LastBackup: now.AddDate(0, 0, -30),
	}
}

func judged(t *testing.T, f *Facts) Report {
	t.Helper()
	r, err := judge(f)
	must(t, err)
	return r
}

func criteriaOf(t *testing.T, f *Facts) map[string]Criterion {
	t.Helper()
	all := map[string]Criterion{}
	for _, s := range judged(t, f).Standards {
		for _, c := range s.Criteria {
			all[c.ID] = c
		}
	}
	return all
}

func TestEachFaultFailsItsCriterionWithAFix(t *testing.T) {
	for _, c := range []struct {
		id, fix string
		spoil   func(*Facts)
	}{
		{"63B#0880", "HSM", func(f *Facts) { f.Device.Software = true }},
		{"63B#0280", "FIPS=1", func(f *Facts) { f.Build.FIPSMode = false }},
		{"63B#0280", "FIPS=1", func(f *Facts) { f.Build.FIPSModule = "latest" }},
		{"63B#0280", "FIPS=1", func(f *Facts) { f.Build.FIPSModule = "v1.26.0" }},
		{"63B#0530", "https", func(f *Facts) { f.Issuer = "http://localhost" }},
		{"63B#0550", "pbkdf2", func(f *Facts) { f.Config.PasswordHash = password.Argon2id }},
		{"63B#0430", "breached_list", func(f *Facts) { f.Config.BreachedList = false }},
		{"63B#0010", "delegated_keys", func(f *Facts) { f.Config.DelegatedKeys = true }},
		{"63B#0010", "keyward-radius", func(f *Facts) { f.Parties.RADIUS = 1 }},
		{"VA-6", "activate", func(f *Facts) { f.Keys[0].State = keyring.Stopped }},
		{"VA-6", "activate", func(f *Facts) { f.Keys[0].ExpiresAt = f.Time.Add(-time.Second) }},
		{"CrP 6.2 a", "at least two", func(f *Facts) { f.Threshold = 1 }},
		{"CrP 6.2 a", "more custodians", func(f *Facts) { f.Custodians = 2 }},
		{"CrP 5.6", "backup", func(f *Facts) { f.LastBackup = f.LastBackup.Add(-time.Second) }},
		{"CrP 5.6", "backup", func(f *Facts) { f.LastBackup = time.Time{} }},
		{"CrP 5.6", "backup", func(f *Facts) { f.BackupOutdated = "the custodians have changed" }},
		{"VA-18", "encryption key", func(f *Facts) { f.Parties.Unencrypted = 1 }},
		{"VA-8", "longer key", func(f *Facts) { f.Parties.Weak = 1 }},
		{"VA-12", "metadata", func(f *Facts) { f.Parties.Unasked = 1 }},
		{"VA-14", "waive-consent", func(f *Facts) { f.Parties.Waived = 1 }},
		{"CrP 2 c", "waive-consent", func(f *Facts) { f.Parties.Waived = 1 }},
		{"63B#0020", "--subject", func(f *Facts) { f.Parties.Named = 1 }},
		{"63B#0150", "idle to 30m or less", func(f *Facts) { f.profile.Sessions.AAL2.Idle.Duration++ }},
		{"63B#0150", "idle to 30m or less", func(f *Facts) { f.profile.Sessions.AAL2.Idle.Duration = 0 }},
		{"63B#0830", "short_seed_aal to 1 or less", func(f *Facts) { f.profile.Levels.ShortSeedAAL = 2 }},
		{"63B#1060", "to false", func(f *Facts) { f.profile.Levels.UnattestedMultiFactor = true }},
		{"AL2_ID_RVP#060", "7y6mo or more", func(f *Facts) { f.profile = profile(t, policy.Default, `retention.records = "7y5mo"`) }},
		{"CrP 4.2", "aal to 2", func(f *Facts) { f.profile.Assurance.AL3.AAL = 1 }},
		{"AL3_CM_CRN#040", "hardware_otp", func(f *Facts) { f.profile.Assurance.AL3.AAL = 2 }},
		{"AL4_CM_CRN#040", "multi_factor", func(f *Facts) { f.profile.Assurance.AL4.AAL = 3 }},
		{"AL4_ID_VRC#030", "10y6mo", func(f *Facts) { f.profile.Assurance.AL4.AAL = 3 }},
		{"AL4_ID_VRC#030", "10y6mo", func(f *Facts) {
			f.profile.Assurance.AL4 = policy.Grade{AAL: 3, Records: f.profile.Retention.Records}
		}},
		{"CrP 4.2", "password", func(f *Facts) { f.profile.Assurance.AL1.Authenticators = []policy.Kind{"password", "otp"} }},
	} {
		f := sound(t)
		f.profile.Assurance.AL1.Authenticators = []policy.Kind{"password", "key"}
		before := criteriaOf(t, f)[c.id]
		c.spoil(f)
		if after := criteriaOf(t, f)[c.id]; before.Status == Failing || after.Status != Failing || !strings.Contains(after.Fixes[0], c.fix) {
			t.Errorf("%s was %s, and is %+v", c.id, before.Status, after)
		}
	}
}

// The tightenings are those that docs/report.md lists.
func TestWhatEachProfileLeavesFailing(t *testing.T) {
	const shortfalls = "63B#0030 63B#0610 63B#1580 63B#1780 63B#1940"
	for _, c := range []struct {
		base, standard, asBuilt, left string
		tightenings                   []string
	}{
		{policy.Default, "Kantara 63B", "63B#0240 63B#0820 63B#0850 63B#1150 63B#1270 63B#1740 63B#1750 63B#1800 63B#1850", shortfalls,
			[]string{"levels = { cryptographic_aal3 = true, bind_at_aal2 = true, hardware_otp_only = true, unsynced_keys_only = true }"}},
		{"nist-800-63b-4", "Kantara 63B", "63B#0150 63B#0510 63B#0820 63B#0850 63B#1150 63B#1270 63B#1460 63B#1740 63B#1750 63B#1800 63B#1850", shortfalls, []string{
			"levels = { bind_at_aal2 = true, hardware_otp_only = true, unsynced_keys_only = true }",
			`sessions.aal2 = { lifetime = "12h", idle = "30m" }`, "failures.per_authenticator = false",
		}},
		{"idme-crp-5", "ID.me", "CrP 1.2 CrP 3.2.2 b CrP 3.3.2 CrP 3.3.3 a", "", []string{
			`terms.version = "1"`, "federation.require_encryption = true",
			`assurance.al1.oid = "2.999.1"`, `assurance.al2.oid = "2.999.2"`, `assurance.al3.oid = "2.999.3"`,
		}},
		{"incommon", "InCommon", "", "", nil},
		{"liberty-iaf-1", "Liberty", "", "", nil},
		{policy.Default, "Virginia", "", "", nil},
	} {
		failing := func(lines ...string) (ids []string) {
			f := sound(t)
			f.profile = profile(t, c.base, lines...)
			standards := judged(t, f).Standards
			s := standards[slices.IndexFunc(standards, func(s Standard) bool { return s.Name == c.standard })]
			for _, criterion := range s.Criteria {
				if criterion.Status == Failing {
					ids = append(ids, criterion.ID)
				}
			}
			if n := s.Totals; !s.InForce || n.Failing != len(ids) || n.Enforced+n.Failing+n.Operator+n.NotApplicable != len(s.Criteria) {
				t.Errorf("%s: in force %t, with %+v", s.Name, s.InForce, n)
			}
			return ids
		}
		left := failing(c.tightenings...)
		mended := slices.DeleteFunc(failing(), func(id string) bool { return slices.Contains(left, id) })
		if strings.Join(left, " ") != c.left || strings.Join(mended, " ") != c.asBuilt {
			t.Errorf("%s: tightening mends %v, and leaves %v", c.standard, mended, left)
		}
	}
}

// Keyward cannot see what a delegated key signs.
func TestDelegationFailsEveryClaimAboutWhatAssertionsSay(t *testing.T) {
	f := sound(t)
	f.Config.DelegatedKeys = true
	for id, c := range criteriaOf(t, f) {
		aboutContent := slices.ContainsFunc(c.Tests, func(test string) bool {
			return strings.Contains(test, "CoreClaims") || strings.Contains(test, "LastsFiveMinutes") ||
				strings.Contains(test, "AskedAllowedAndAgreed") || strings.Contains(test, "QualifiersNeedCertification")
		})
		if aboutContent && c.Status == Enforced {
			t.Errorf("%s is enforced", id)
		}
	}
}

func TestARuleThatIsOffMeetsNoBound(t *testing.T) {
	f := sound(t)
	for need, want := range map[string]bool{
		"failures.window.limit <= 100": false, "failures.window.within >= 30d": false, "sessions.aal1.idle <= 30m": false,
		"lifecycle.dormant_after <= 18mo": false, "failures.lock_for >= 72h": true,
	} {
		if c, err := f.check(need); err != nil || c.Passed != want {
			t.Errorf("%+v, %v", c, err)
		}
	}
}

func TestThePageLoadsNothingAndItsLinksLeadSomewhere(t *testing.T) {
	const awkward = `<script>"=1+1"</script>`
	f := sound(t)
	f.Profile, f.Device.Model, f.DeviceError, f.Device.Software = awkward, awkward, awkward, true
	r := judged(t, f)
	var page bytes.Buffer
	must(t, r.WriteHTML(&page))
	root, err := html.Parse(&page)
	must(t, err)

	var ids, links []string
	articles, text := 0, ""
	for node := range root.Descendants() {
		switch {
		case node.Type == html.TextNode && strings.Contains(node.Data, awkward):
			text = node.Data
		case node.Type == html.ElementNode && node.Data == "article":
			articles++
		case node.Type == html.ElementNode && node.Data == "script":
			t.Error("the page has a script")
		}
		for _, a := range node.Attr {
			switch a.Key {
			case "id":
				ids = append(ids, "#"+a.Val)
			case "href", "src":
				links = append(links, a.Val)
			}
		}
	}
	for _, link := range links {
		if !slices.Contains(ids, link) {
			t.Errorf("%s leads nowhere on the page", link)
		}
	}
	if want := len(criteriaOf(t, f)); articles != want || text == "" {
		t.Errorf("the page has %d of %d criteria, and the text %q", articles, want, text)
	}
}

func TestCSVHasEachCriterionAndNoFormula(t *testing.T) {
	f := sound(t)
	f.Device.Manufacturer, f.Device.Software = "=1+1,\"\n", true
	r, want := judged(t, f), criteriaOf(t, f)
	var file bytes.Buffer
	must(t, r.WriteCSV(&file))
	rows, err := csv.NewReader(&file).ReadAll()
	if must(t, err); len(rows) != len(want)+1 {
		t.Fatalf("%d rows for %d criteria", len(rows), len(want))
	}
	for _, row := range rows[1:] {
		formula := slices.ContainsFunc(row, func(cell string) bool { return strings.IndexAny(cell, "=+-@\t\r") == 0 })
		if formula || row[4] != string(want[row[2]].Status) || (row[8] != "") != (row[4] == "failing") {
			t.Errorf("%q", row)
		}
	}
}

func TestPasswordCriteriaBecomeTheDirectorys(t *testing.T) {
	for mode, want := range map[passwords.Mode]Status{passwords.Never: Enforced, passwords.Once: Operator, passwords.Always: Operator} {
		f := sound(t)
		f.Config.DirectoryPasswords = mode
		all := criteriaOf(t, f)
		c := all["63B#0540"]
		if c.Status != want || c.Directory != (want == Operator) || strings.Contains(c.Answer, "directory") != c.Directory || all["63B#0620"].Directory {
			t.Errorf("under %s: %+v", mode, c)
		}
	}
}
