package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

func TestAClientOfTheFirstReleaseGetsItsPersonBackAfterALogout(t *testing.T) {
	t.Parallel()
	dir := testenv.ShortDir(t)
	finish(t, exec.Command(testenv.Tool(t, "tar"), "-xzf", filepath.Join(releases, "1-softhsm.tar.gz"), "--no-same-owner", "-C", dir)).ok(t)
	a := siteIn(t, dir, "softhsm")
	front := a.frontEnd(t, "http://localhost:%d")
	a.set(t, "", fmt.Sprintf("issuer = %q", front.url))
	a.serveConfigured(t)
	browser, home := front.visitor(t), oidcCallback+"/home"
	ask := func(to string) webPage {
		t.Helper()
		query := url.Values{"client_id": {"app"}, "post_logout_redirect_uri": {to}}
		return browser.get(t, "/oidc/logout?"+query.Encode()).is(t, http.StatusOK, "Sign out?")
	}
	leadsTo := func(page webPage, address string) {
		t.Helper()
		if page.header.Get("Location") != address {
			page.target(t, "href", address)
		}
	}
	browser.get(t, "/login").submit(t, "/login", "username", "bob", "password", goodPassword)
	leadsTo(ask(home).follow(t, "/oidc/logout/stay"), home)
	ask("https://other.example.org/")
	browser.get(t, "/oidc/logout/stay?client_id=app&post_logout_redirect_uri=https://other.example.org/").is(t, http.StatusOK, "bob")
	leadsTo(ask(home).submit(t, "/oidc/logout/confirm"), home)
	browser.get(t, "/account").is(t, http.StatusOK, "Sign in")
}

func TestClientsThatARestoreLeftWithoutASecretSaySo(t *testing.T) {
	t.Parallel()
	a, o := start(t, "--backend", "softhsm", "--assertion-key", "p-256"), newOffice(t)
	a.enrolHOTP(t, "alice")
	a.run(t, "client", "add", "wiki", "--redirect-uri", oidcCallback).ok(t)
	a.run(t, "radius", "add", "vpn", "--address", "127.0.0.1").ok(t)
	renew := func() {
		a.run(t, "client", "new-secret", "wiki").ok(t)
		a.run(t, "radius", "new-secret", "vpn").ok(t)
	}
	a.run(t, "backup", o.path("backup")).ok(t)
	renew()
	a.run(t, "audit", "export", o.path("log")).ok(t)
	a.stop(t)
	must(t, os.Remove(a.path("keyward.db")))

	restore := o.plan(t, a, "restore", "restore", nil, "--backup", o.path("backup"), "--audit-log", o.path("log"))
	a.run(t, holding(restore, a.twoCustodians()...)...).says(t, "NOBODY CAN LOG IN to the client wiki", "NOBODY CAN LOG IN to the client vpn")
	a.serve(t)
	for kind, id := range map[string]string{"client": "wiki", "radius": "vpn"} {
		a.run(t, kind, "show", id).says(t, "needs a new secret")
		a.run(t, "relying-party", "preview", id, "alice").says(t, "needs a new secret")
	}
	a.run(t, "doctor").says(t, "nobody can log in to wiki", "nobody can log in to vpn")
	renew()
	a.run(t, "doctor").says(t, "none lacks a secret")
}
