package refresher

import (
	"compress/gzip"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func load(t *testing.T, dir, settings string) ([]Source, error) {
	t.Helper()
	path := filepath.Join(dir, "refresh.toml")
	if err := os.WriteFile(path, []byte(settings), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestABadConfigNamesItsKey(t *testing.T) {
	const fido = "[[source]]\nkind = 'fido'\n"
	for settings, want := range map[string]string{
		"":                         "0 sources",
		"[[source]]\nkind = 'crl'": "kind",
		fido + "url = 'file:///x'": "url is not",
		fido + "uri = 'x'":         "uri",
		fido + "url = 'https://u:hush@localhost/'":              "password",
		fido + "url = 'https://localhost/'\ntimeout = '1d'":     "timeout",
		fido + "url = 'http://localhost/'\nca_file = 'ca.pem'":  "needs an https",
		fido + "url = 'https://localhost/'\nca_file = 'ca.pem'": "ca.pem",
		"[[source]]\nkind = 'saml'\nurl = 'https://localhost/'": "--source",
	} {
		if _, err := load(t, t.TempDir(), settings); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q: got %v, want %q", settings, err, want)
		}
	}
}

func TestOnlyAWholeFileFromAVerifiedServerIsUsed(t *testing.T) {
	mux := http.NewServeMux()
	plain, secure := httptest.NewServer(mux), httptest.NewUnstartedServer(mux)
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	t.Cleanup(plain.Close)
	t.Cleanup(secure.Close)
	mux.HandleFunc("/whole", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "whole") })
	mux.HandleFunc("/empty", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("/short", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "9")
		fmt.Fprint(w, "whole")
	})
	mux.HandleFunc("/large", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		packed := gzip.NewWriter(w)
		fmt.Fprint(packed, strings.Repeat(" ", 1<<20+1))
		_ = packed.Close()
	})
	mux.HandleFunc("/silent", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	for from, to := range map[string]string{"/moved": "/whole", "/loop": "/loop", "/down": plain.URL + "/whole"} {
		mux.Handle(from, http.RedirectHandler(to, http.StatusFound))
	}
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		"/whole": "", "/moved": "", "/empty": "empty", "/short": "cut short", "/large": "limit of 1 MiB", "/missing": "404",
		"/silent": "timeout", "/loop": "more than 5", "/down": "https to http", "/untrusted": "certificate",
	} {
		settings := fmt.Sprintf("[[source]]\nkind = 'fido'\nurl = '%s%s?token=hush'\n", secure.URL, path)
		if path != "/untrusted" {
			settings += "ca_file = 'ca.pem'"
		}
		sources, err := load(t, dir, settings)
		if err != nil {
			t.Fatal(err)
		}
		source, used := sources[0], []byte(nil)
		if source.limit = 1 << 20; path == "/silent" {
			source.Timeout.Duration = time.Millisecond
		}
		err = source.Fetch(t.Context(), func(file io.Reader) (err error) {
			used, err = io.ReadAll(file)
			return err
		})
		said := fmt.Sprint(err)
		if want == "" && string(used) != "whole" || want != "" && used != nil || !strings.Contains(said, want) || strings.Contains(said, "hush") {
			t.Errorf("%s: used %.20q, and got %v, want %q", path, used, err, want)
		}
	}
}
