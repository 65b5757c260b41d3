package ldapdir

import (
	"cmp"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got the error %v, want one with %q", err, words)
	}
}

// loadWith loads the least config, with one line added or replaced.
func loadWith(t *testing.T, line, password string) (*Directory, error) {
	text := ""
	for _, usual := range []string{
		`kind = "openldap"`, `servers = ["ldaps://127.0.0.1"]`, `bind_dn = "cn=reader"`, `password_file = "password"`, `base = "dc=x"`,
	} {
		if key, _, _ := strings.Cut(usual, "="); !strings.HasPrefix(line, key+"=") {
			text += usual + "\n"
		}
	}
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "password"), []byte(password), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "directory.toml"), []byte(text+line), 0o600))
	return Load(filepath.Join(dir, "directory.toml"))
}

func TestABadConfigNamesItsKey(t *testing.T) {
	for line, words := range map[string]string{
		`kind = "ad"`:                               "kind must be",
		`insecure = true`:                           `unknown key "insecure"`,
		`servers = []`:                              "servers must list",
		`servers = ["ldap.example.test"]`:           "servers, number 1",
		`servers = ["ldapi:///run/x"]`:              "servers, number 1",
		`servers = ["ldaps://a:hunter2@b"]`:         "only a host and a port",
		`servers = ["ldaps://b/dc=x"]`:              "only a host and a port",
		`servers = ["ldaps://b:99999"]`:             "port",
		`ca_file = "password"`:                      "ca_file",
		`bind_dn = ""`:                              "bind_dn is missing",
		`password_file = ""`:                        "password_file is missing",
		`password_file = "absent"`:                  "password_file: ",
		`base = ""`:                                 "base must be",
		`base = "example.test"`:                     "base must be",
		`interval = "999ms"`:                        "interval must be",
		`interval = 20`:                             "interval",
		`connect_timeout = "5"`:                     "connect_timeout must be",
		`request_timeout = "1h"`:                    "request_timeout must be",
		`people.bases = ["people"]`:                 "people.bases, number 1",
		`people.filter = "(a=b))(c=d"`:              "people.filter",
		`groups.filter = "(&(a=b)"`:                 "groups.filter",
		`people.username = "userPassword"`:          "people.username",
		`people.identifier = "uid"`:                 "people.identifier",
		`people.ignore_marks = ["mail"]`:            "people.ignore_marks",
		`people.attributes = ["*"]`:                 "not the name",
		`people.attributes = ["2.5.4.35"]`:          "not the name",
		`people.attributes = ["mail;x"]`:            "not the name",
		`people.attributes = ["mail="]`:             "is missing",
		`people.attributes = ["title=MEMBEROF"]`:    "comes from [groups]",
		`people.attributes = ["USERPASSWORD=note"]`: "may hold a secret",
		`people.attributes = ["unicodePwd"]`:        "may hold a secret",
		`people.attributes = ["ipaNTHash"]`:         "may hold a secret",
		`people.attributes = ["krbPrincipalKey"]`:   "may hold a secret",
	} {
		_, err := loadWith(t, line, "hunter2")
		if wantError(t, err, words); err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: the error has the password: %v", line, err)
		}
	}
}

func TestThePasswordFile(t *testing.T) {
	for _, text := range []string{"pä ss", "pä ss\r\n \r\n", "\ufeffpä ss\n", "\xff\xfep\x00\xe4\x00 \x00s\x00s\x00\r\x00\n\x00"} {
		d, err := loadWith(t, `people.attributes = ["sshPublicKey", "employeeID = employeeNumber"]`, text)
		if must(t, err); string(d.password) != "pä ss" || d.Interval != 20*time.Second || d.SuspendUnmatched {
			t.Errorf("%q gives %q", text, string(d.password))
		}
	}
	for _, text := range []string{"", "\r\n", "\ufeff", " \n", "one\ntwo", strings.Repeat("a", 5000)} {
		_, err := loadWith(t, "", text)
		wantError(t, err, "password_file: ")
	}
}

func TestTheReferenceHasEveryKey(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "ldap.md"))
	must(t, err)
	for prefix, table := range map[string]any{"": config{}, "people.": peopleConfig{}, "groups.": groupsConfig{}} {
		for field := range reflect.TypeOf(table).Fields() {
			if key := prefix + cmp.Or(field.Tag.Get("toml"), field.Name); field.Type.Kind() != reflect.Struct && !strings.Contains(string(page), "| `"+key+"` |") {
				t.Errorf("docs/ldap.md has no row for %s", key)
			}
		}
	}
	for _, mark := range openLDAP.marks() {
		if !strings.Contains(string(page), "`"+mark+"`") {
			t.Errorf("docs/ldap.md does not name %s", mark)
		}
	}
}
