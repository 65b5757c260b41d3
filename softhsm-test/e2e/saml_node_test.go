package e2e

import (
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

func TestNodeSAML(t *testing.T) {
	peers := os.Getenv("KEYWARD_TEST_NPM_PEERS")
	if peers == "" {
		t.Skip("run make test-node-saml")
	}
	t.Parallel()
	a, front := startFront(t)
	address := testenv.ReserveAddress(t)
	app := "http://" + address.String()
	background(t, exec.CommandContext(t.Context(), testenv.Tool(t, "node"), filepath.Join(peers, "node-saml", "app.js"),
		fmt.Sprint(address.Port()), front.url, base64.StdEncoding.EncodeToString(a.idp(t).Certificates[0])), func(string) {})
	eventually(t, func() error {
		conn, err := net.Dial("tcp", address.String())
		if err == nil {
			conn.Close()
		}
		return err
	})
	ann, bob := a.enrolHOTP(t, "ann"), a.enrolHOTP(t, "bob")
	a.run(t, "subscriber", "set", "ann", "-a", "memberOf=cn=staff,dc=example,dc=org").ok(t)
	metadata := a.keep(t, "sp.xml", front.visitor(t).request(t, http.MethodGet, app+"/metadata", "", "").is(t, http.StatusOK).body)
	logIn := func(p *person) webPage {
		return front.visitor(t).request(t, http.MethodGet, app+"/login", "", "").submit(t, "/login", "username", p.username, "password", goodPassword)
	}

	contains(t, a.run(t, "relying-party", "import", metadata, "--allow", "memberOf=cn=staff,dc=example,dc=org").ok(t), "made-up")
	if profile := logIn(ann).submit(t, "/acs").is(t, http.StatusOK, `@localhost.invalid"`); strings.Contains(profile.body, "ann@") {
		t.Errorf("an address was given away: %s", profile.body)
	}
	if refused := logIn(bob).is(t, http.StatusForbidden); refused.hidden().Has("SAMLResponse") {
		t.Error("someone outside the group was given a response")
	}

	a.run(t, "relying-party", "add", app, "--replace", "--acs", app+"/acs", "--logout-url", app+"/slo",
		"--release", "mail,displayName=name", "--require", "mail", "--idp-initiated").ok(t)
	logIn(ann).submit(t, "/consent", "release", "mail").submit(t, "/acs").is(t, http.StatusOK, `"nameID":"ann@example.org"`)
	back := front.visitor(t).request(t, http.MethodGet, app+"/logout", "", "").is(t, http.StatusSeeOther).header.Get("Location")
	front.visitor(t).request(t, http.MethodGet, back, "", "").is(t, http.StatusOK, `"loggedOut":true`)
	a.run(t, "relying-party", "set", app, "--require", "").ok(t)
	front.visitor(t).logIn(t, ann).submit(t, "/services/open").submit(t, "/consent", "release", "displayName").
		submit(t, "/acs").is(t, http.StatusOK, `"name":"Subscriber ann"`)
}
