package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

// Each peer is told the issuer, its ID, its secret and its own address, and little else.

const openIDCConfig = `
ServerRoot {dir}
DefaultRuntimeDir {dir}
PidFile {dir}/apache.pid
ErrorLog {dir}/apache.log
Listen 127.0.0.1:{port}
ServerName localhost
KeepAlive Off
LoadModule mpm_event_module {modules}/mod_mpm_event.so
LoadModule authn_core_module {modules}/mod_authn_core.so
LoadModule authz_core_module {modules}/mod_authz_core.so
LoadModule authz_user_module {modules}/mod_authz_user.so
LoadModule auth_openidc_module {modules}/mod_auth_openidc.so
DocumentRoot {dir}
OIDCProviderMetadataURL {issuer}/.well-known/openid-configuration
OIDCCABundlePath {dir}/ca.pem
OIDCClientID apache
OIDCClientSecret {secret}
OIDCRedirectURI http://127.0.0.1:{port}/callback
OIDCCryptoPassphrase only-for-this-test
<Location />
  AuthType openid-connect
  Require valid-user
</Location>
`

// A peerSite is an appliance behind TLS with ann, who is in the group staff, and bob, who is not.
type peerSite struct {
	*appliance
	front    *frontEnd
	ann, bob *person
	// port and url are the peer's.
	port, url string
	// ca is the front end's certificate.
	ca string
}

func startPeerSite(t *testing.T) peerSite {
	t.Helper()
	s := peerSite{appliance: create(t), port: fmt.Sprint(testenv.ReserveAddress(t).Port())}
	trust := s.certifyLocalhost(t)
	s.front = s.frontEnd(t, "https://localhost:%d", "--tls-cert", s.path("tls.pem"), "--tls-key", s.path("tls.key"))
	s.front.tls, s.url = trust, "http://127.0.0.1:"+s.port
	s.set(t, "", fmt.Sprintf("issuer = %q", s.front.url))
	s.serve(t)
	certificate, err := os.ReadFile(s.path("tls.pem"))
	must(t, err)
	s.ca = strings.TrimPrefix(string(certificate), "\uFEFF")
	s.ann, s.bob = s.enrolHOTP(t, "ann"), s.enrolHOTP(t, "bob")
	s.run(t, "subscriber", "set", "ann", "-a", "memberOf=staff").ok(t)
	return s
}

func (s peerSite) launchPeer(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	background(t, cmd, func(string) {})
	eventually(t, func() error {
		conn, err := net.Dial("tcp", "127.0.0.1:"+s.port)
		if err == nil {
			err = conn.Close()
		}
		return err
	})
}

// browser follows redirects between the peer and the front end.
func (s peerSite) browser(t *testing.T) *visitor {
	v := s.front.visitor(t)
	v.header.Set("Accept", "text/html")
	v.client.CheckRedirect = func(r *http.Request, via []*http.Request) error {
		if to := r.URL.String(); len(via) > 10 || !strings.HasPrefix(to, s.front.url+"/") && !strings.HasPrefix(to, s.url+"/") {
			return http.ErrUseLastResponse
		}
		return nil
	}
	return v
}

func (s peerSite) open(t *testing.T, v *visitor, path string) webPage {
	t.Helper()
	return v.request(t, http.MethodGet, s.url+path, "", "")
}

// signIn starts at one of the peer's pages, and agrees to whatever is asked.
func (s peerSite) signIn(t *testing.T, v *visitor, p *person, path string) webPage {
	t.Helper()
	page := s.open(t, v, path).is(t, http.StatusOK, "Sign in").submit(t, "/login", "username", p.username, "password", goodPassword)
	if strings.Contains(page.body, "Share your details?") {
		page = page.submit(t, "/consent", "release", "mail", "remember", "yes")
	}
	if strings.Contains(page.body, "data-depart") {
		page = page.follow(t, s.url)
	}
	return page
}

func (s peerSite) keepsBobOut(t *testing.T, path string) {
	t.Helper()
	if page := s.signIn(t, s.browser(t), s.bob, path).is(t, http.StatusForbidden); !strings.HasPrefix(page.url.String(), s.front.url) {
		t.Errorf("bob got as far as %s", page.url)
	}
}

func TestModAuthOpenIDCLogsInAndOut(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "apache2")
	testenv.File(t, apacheModules+"/mod_auth_openidc.so")
	s, dir := startPeerSite(t), testenv.ShortDir(t)
	c := s.clientCommand(t, "add", "apache", "--redirect-uri", s.url+"/callback", "--allow", "memberOf=staff",
		"--post-logout-redirect-uri", s.url+"/page", "--backchannel-logout-uri", s.url+"/callback?logout=backchannel")
	fill := strings.NewReplacer("{dir}", dir, "{port}", s.port, "{issuer}", s.front.url, "{secret}", c.Secret, "{modules}", apacheModules)
	for name, text := range map[string]string{"apache.conf": fill.Replace(openIDCConfig), "ca.pem": s.ca, "page": "behind Apache"} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	t.Cleanup(func() {
		if log, _ := os.ReadFile(dir + "/apache.log"); t.Failed() {
			t.Logf("%s", log)
		}
	})
	s.launchPeer(t, unprivileged(t, dir, "apache2", "-X", "-f", dir+"/apache.conf"))
	s.keepsBobOut(t, "/page")

	// Staff end the session, and Apache hears of it only from the notifier.
	ann := s.browser(t)
	s.signIn(t, ann, s.ann, "/page").is(t, http.StatusOK, "behind Apache")
	s.run(t, "subscriber", "logout", "ann").ok(t)
	s.open(t, ann, "/page").is(t, http.StatusOK, "behind Apache")
	notify := tokenInput(t, "[logout]")
	eventually(t, func() error {
		if out := s.run(t, "notify", notify, "--once").ok(t); !strings.Contains(out, "1 delivered") {
			return errors.New(out)
		}
		return nil
	})
	s.signIn(t, ann, s.ann, "/page").is(t, http.StatusOK, "behind Apache")

	s.open(t, ann, "/callback?logout="+url.QueryEscape(s.url+"/page")).is(t, http.StatusOK, "Sign in")

	s.clientCommand(t, "set", "apache", "--post-logout-redirect-uri", "")
	s.signIn(t, ann, s.ann, "/page").is(t, http.StatusOK, "behind Apache")
	s.open(t, ann, "/callback?logout="+url.QueryEscape(s.url+"/page")).is(t, http.StatusOK, "Sign out?").
		submit(t, "/oidc/logout/confirm").is(t, http.StatusOK, "You are signed out")
}

// peerTool returns a path below the directory in which "make test-oidc-peers" installs.
func peerTool(t *testing.T, path string) string {
	t.Helper()
	dir := os.Getenv("KEYWARD_TEST_OIDC_PEERS")
	if dir == "" {
		t.Skip(`it runs under "make test-oidc-peers"`)
	}
	return filepath.Join(dir, path)
}

func TestOAuth2ProxyLogsIn(t *testing.T) {
	t.Parallel()
	program, s := peerTool(t, "oauth2-proxy/bin/oauth2-proxy"), startPeerSite(t)
	c := s.clientCommand(t, "add", "proxy", "--redirect-uri", s.url+"/oauth2/callback", "--release", "mail", "--require", "mail",
		"--allow", "memberOf=staff")
	cmd := exec.CommandContext(t.Context(), program, "--provider", "oidc", "--oidc-issuer-url", s.front.url, "--client-id", c.ID,
		"--redirect-url", s.url+"/oauth2/callback", "--email-domain", "*", "--http-address", "127.0.0.1:"+s.port, "--upstream", "static://200")
	cmd.Env = []string{"SSL_CERT_FILE=" + tokenInput(t, s.ca), "OAUTH2_PROXY_CLIENT_SECRET=" + c.Secret, "OAUTH2_PROXY_COOKIE_SECRET=" + strings.Repeat("c", 32)}
	s.launchPeer(t, cmd)

	// It refuses an address that nobody has vouched for.
	s.signIn(t, s.browser(t), s.ann, "/oauth2/start").is(t, http.StatusInternalServerError)
	s.clientCommand(t, "set", "proxy", "--verified-domain", "example.org")
	ann := s.browser(t)
	s.signIn(t, ann, s.ann, "/oauth2/start").is(t, http.StatusOK, "Authenticated")
	s.open(t, ann, "/oauth2/userinfo").is(t, http.StatusOK, "ann@example.org")
	s.keepsBobOut(t, "/oauth2/start")

	// It needs the address, so nobody can hold that back.
	s.clientCommand(t, "set", "proxy", "--allow", "anyone")
	s.open(t, s.browser(t), "/oauth2/start").submit(t, "/login", "username", "bob", "password", goodPassword).
		submit(t, "/consent").is(t, http.StatusOK, "Authenticated")
}

func TestOpenIDClientLogsInRefreshesAndLogsOut(t *testing.T) {
	t.Parallel()
	program, s := peerTool(t, "openid-client/app.js"), startPeerSite(t)
	c := s.clientCommand(t, "add", "node", "--redirect-uri", s.url+"/callback", "--release", "mail", "--allow", "memberOf=staff",
		"--post-logout-redirect-uri", s.url+"/bye")
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "node"), program, s.front.url, c.ID, tokenInput(t, c.Secret), s.port)
	cmd.Env = []string{"NODE_EXTRA_CA_CERTS=" + tokenInput(t, s.ca)}
	s.launchPeer(t, cmd)
	s.keepsBobOut(t, "/login")

	ann := s.browser(t)
	s.signIn(t, ann, s.ann, "/login").is(t, http.StatusOK, "hello ann@example.org")
	for _, step := range [][2]string{
		{"/refresh", "refreshed ann@example.org"}, {"/introspect", "active true"}, {"/revoke", "revoked"}, {"/introspect", "active false"},
		{"/refresh", "refreshed ann@example.org"}, {"/logout", "goodbye"},
	} {
		s.open(t, ann, step[0]).is(t, http.StatusOK, step[1])
	}
	s.open(t, ann, "/refresh").is(t, http.StatusInternalServerError, "invalid_grant")

	s.signIn(t, ann, s.ann, "/login").is(t, http.StatusOK, "hello ann@example.org")
	s.run(t, "subscriber", "set", "ann", "-a", "memberOf=alumni").ok(t)
	s.open(t, ann, "/refresh").is(t, http.StatusInternalServerError, "invalid_grant")
}
