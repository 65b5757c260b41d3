package systemd_test

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/cli/ldapdir"
	"github.com/keyward/keyward/internal/cli/notifier"
	"github.com/keyward/keyward/internal/cli/refresher"
	"github.com/keyward/keyward/internal/daemon"
)

// uncommented copies a shipped file with all its settings in force, except those
// that start with one of the prefixes.
func uncommented(t *testing.T, name string, except ...string) string {
	t.Helper()
	text := read(t, "etc/"+name)
	for _, prefix := range except {
		text = strings.ReplaceAll(text, "\n#"+prefix, "\n# "+prefix)
	}
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(text, "$1")), 0o600))
	return path
}

func TestShippedConfigNeedsChoicesAndTakesItsOwnExamples(t *testing.T) {
	if _, err := daemon.LoadConfig(uncommented(t, "keyward.toml", "issuer", "tpm")); err == nil || !strings.Contains(err.Error(), "issuer") {
		t.Errorf("without an issuer: %v", err)
	}
	for _, other := range [][]string{{"tpm"}, {"pkcs11", "module"}} {
		config, err := daemon.LoadConfig(uncommented(t, "keyward.toml", other...))
		must(t, err)
		for path, want := range map[string]string{
			"keyward.service":       "LoadCredentialEncrypted=" + config.Device.PINCredential,
			"keyward-signer.socket": "ListenStream=" + config.Sockets.Signer,
			"keyward-admin.socket":  "ListenStream=" + config.Sockets.Admin,
		} {
			if !strings.Contains(read(t, path), "\n"+want+"\n") {
				t.Errorf("%s lacks %s", path, want)
			}
		}
		for role, holders := range reflect.ValueOf(config.Roles).Fields() {
			group := "keyward-" + role.Tag.Get("toml")
			if holders.Len() != 1 || holders.Index(0).String() != "group:"+group || !strings.Contains(read(t, "sysusers.conf"), "\ng "+group+" ") {
				t.Errorf("keyward.toml and sysusers.conf must give the role %s to the group %s", role.Name, group)
			}
		}
	}
}

func TestShippedNotifierConfigTakesItsOwnExamples(t *testing.T) {
	for _, other := range [][]string{{"password_file"}, {"[smtp.oauth]", "token_url", "client_", "scope"}} {
		path := uncommented(t, "notify.toml", other...)
		for _, secret := range []string{"smtp-password", "smtp-client-secret", "sms-authorization"} {
			must(t, os.WriteFile(filepath.Join(filepath.Dir(path), secret), []byte("secret"), 0o600))
		}
		notifier, err := notifier.Load(path)
		if must(t, err); len(notifier.Routes) != 3 {
			t.Errorf("got the routes %v, want email, sms and logout", notifier.Routes)
		}
	}
}

func TestShippedDirectoryConfigTakesItsOwnExamples(t *testing.T) {
	if _, err := ldapdir.Load("etc/directory.toml"); err == nil || !strings.Contains(err.Error(), "kind") {
		t.Errorf("as it is shipped: %v", err)
	}
	path := uncommented(t, "directory.toml", "ca_file")
	must(t, os.WriteFile(filepath.Join(filepath.Dir(path), "directory-password"), []byte("secret"), 0o600))
	_, err := ldapdir.Load(path)
	must(t, err)
}

func TestThePackageStopsRestartsAndForgetsEveryService(t *testing.T) {
	units, err := filepath.Glob("*.service")
	must(t, err)
	for _, unit := range units {
		for _, script := range []string{"deb/postinst", "deb/prerm", "deb/postrm"} {
			if strings.Contains(read(t, unit), "\nWantedBy=multi-user.target") && !strings.Contains(read(t, script), unit) {
				t.Errorf("%s does not name %s", script, unit)
			}
		}
	}
}

func TestShippedRefresherConfigTakesItsOwnExamples(t *testing.T) {
	sources, err := refresher.Load(uncommented(t, "refresh.toml"))
	if must(t, err); len(sources) != 2 {
		t.Errorf("got the sources %v, want SAML and FIDO", sources)
	}
}
