package tokenfile_test

import (
	"encoding/base64"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/cli/tokenfile"
)

// migrationLink makes a model-written export. Each account is given as the fields that follow its seed.
func migrationLink(accounts ...string) string {
	var payload []byte
	for _, account := range accounts {
		account = "\x0a\x1412345678901234567890" + account
		payload = append(append(payload, 0x0a, byte(len(account))), account...)
	}
	payload = append(payload, "\x10\x01\x18\x01\x20\x00"...)
	return "otpauth-migration://offline?data=" + url.QueryEscape(base64.StdEncoding.EncodeToString(payload))
}

func TestAMigrationLinkGivesURIsThatStateEverything(t *testing.T) {
	const secret = "secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
	link := migrationLink("\x12\x03ann", "\x12\x08b o?>>>>\x1a\x04A&Co\x20\x02\x28\x02\x30\x01\x38\x07\x42\x02id")
	want := []tokenfile.Migrated{
		{Name: "ann", URI: "otpauth://totp/ann?algorithm=SHA1&digits=6&period=30&" + secret},
		{Name: "b o?>>>>", Issuer: "A&Co", URI: "otpauth://hotp/b%20o%3F%3E%3E%3E%3E?algorithm=SHA256&counter=7&digits=8&issuer=A%26Co&" + secret},
	}
	unescaped, _ := url.QueryUnescape(link)
	for _, link := range []string{link, unescaped} {
		if got, err := tokenfile.ReadMigration(link); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, %v", link, got, err)
		}
	}
	for link, want := range map[string]string{
		link[:61]:                          "damaged",
		link + "&data=AA":                  "damaged",
		migrationLink():                    "no account",
		migrationLink("\x12\x09ann"):       "damaged",
		want[0].URI:                        "not an otpauth-migration",
		link + strings.Repeat("A", 64<<10): "more than",
	} {
		if _, err := tokenfile.ReadMigration(link); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %q", link, err, want)
		}
	}
}

func TestAnUnusableAccountOfAMigrationLinkIsSkippedAlone(t *testing.T) {
	link := migrationLink("\x12\x01A", "\x12\x01B\x20\x04", "\x12\x01C\x28\x09", "\x12\x01D\x30\x03")
	file, err := tokenfile.Read(strings.NewReader(link), tokenfile.Options{})
	if err != nil || len(file.Entries) != 4 {
		t.Fatalf("got %+v, %v", file, err)
	}
	for i, entry := range file.Entries {
		if entry.Serial != "ABCD"[i:i+1] || (entry.Skip == nil) != (i == 0) {
			t.Errorf("%s is %q: %v", entry.Place, entry.Serial, entry.Skip)
		}
	}
}
