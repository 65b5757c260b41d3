package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/browsertest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

const payrollGroup = "cn=payroll,ou=groups,dc=example,dc=org"

// startPayroll has a service provider that takes alice, and not bob, who is in a group of the same name elsewhere.
func startPayroll(t *testing.T) (a *appliance, front *frontEnd, sp provider, alice, bob *person) {
	t.Helper()
	a, front = startFront(t)
	alice, bob = a.enrol(t, "alice"), a.enrol(t, "bob")
	a.run(t, "subscriber", "set", "alice", "--add-value", "memberOf=CN=Payroll, OU=Groups, DC=example, DC=org").ok(t)
	a.run(t, "subscriber", "set", "bob", "--add-value", "memberOf=cn=payroll,ou=guests,dc=example,dc=org").ok(t)
	sp = provider{SP: samltest.SP{Host: "pay.example.org", Optional: []string{"email", "last_name"}}, idp: a.idp(t), a: a}
	contains(t, a.run(t, "relying-party", "import", a.keep(t, "pay.xml", sp.Metadata()),
		"--allow", "memberOf="+payrollGroup, "--allow", "uid=carol", "--release", "mail=email,memberOf=teams,eduPersonTargetedID=tid",
		"--short-groups", "--group-filter", "*,ou=groups,dc=example,dc=org", "--fixed", "urn:x:role=a,b", "--subject", "uid", "--require", "mail").ok(t),
		`it asks for "last_name"`, `"uid=carol", which matches no subscriber`)
	return a, front, sp, alice, bob
}

func TestAnOfficerSaysWhoGetsInAndWhatIsSent(t *testing.T) {
	t.Parallel()
	samltest.NeedJudges(t)
	a, front, sp, alice, bob := startPayroll(t)
	contains(t, a.run(t, "relying-party", "show", sp.EntityID()).ok(t), payrollGroup, "mail=email", "urn:x:role=a,b", "by short name")
	contains(t, a.run(t, "relying-party", "preview", sp.EntityID(), "alice").ok(t), "email = alice@example.org", "teams = Payroll", "a,b (fixed)")
	contains(t, a.run(t, "relying-party", "preview", sp.EntityID(), "bob").ok(t), "Nothing is sent", payrollGroup)
	a.run(t, "relying-party", "set", sp.EntityID(), "--allow", "").fails(t, "allow")

	browser := front.visitor(t)
	arrive := func() (webPage, string) {
		request := sp.Request(sp.idp, "", "")
		return browser.get(t, "/saml/sso?"+request.Query("")), request.ID
	}
	answerIn := func(page webPage) assertion {
		return readResponse(t, client.SAMLResponse{Response: page.hidden().Get("SAMLResponse")})
	}
	page, _ := arrive()
	page = page.submit(t, "/login", "username", bob.username, "password", goodPassword).is(t, http.StatusForbidden, "You don’t have access")
	if status := answerIn(page.submit(t, "/decline")).Status(); status != "RequestDenied" || strings.Contains(page.body, "ou=groups") {
		t.Errorf("%s after:\n%s", status, page.body)
	}
	contains(t, a.run(t, "audit", "search", "--kind", "request.refuse", "--json").ok(t), "not_allowed", payrollGroup, sp.EntityID())

	a.run(t, "relying-party", "set", sp.EntityID(), "--waive-consent").ok(t)
	page, id := arrive()
	page = page.is(t, http.StatusForbidden).follow(t, "/login").submit(t, "/login", "username", alice.username, "password", goodPassword)
	login, err := sp.OneLogin(sp.idp, id, answerIn(page).Document)
	if must(t, err); login.NameID != "alice" || login.Attributes["teams"][0] != "Payroll" || login.Attributes["urn:x:role"][0] != "a,b" {
		t.Errorf("%+v", login)
	}

	c := a.clientCommand(t, "add", "app", "--redirect-uri", oidcCallback, "--allow", "ou=sales")
	contains(t, strings.Join(c.Warnings, "\n"), "matches no subscriber")
	query := url.Values{
		"client_id": {"app"}, "redirect_uri": {oidcCallback}, "response_type": {"code"}, "scope": {"openid"},
		"code_challenge": {strings.Repeat("A", 43)}, "code_challenge_method": {"S256"},
	}
	page = browser.get(t, "/oidc/authorize?"+query.Encode()).is(t, http.StatusForbidden, "You don’t have access").submit(t, "/decline")
	contains(t, page.header.Get("Location")+page.body, "error=access_denied")
}

func TestBrowserIsToldWhyAServiceTurnsItAway(t *testing.T) {
	t.Parallel()
	b := tab{browsertest.Start(t), t}
	a, front, sp, _, _ := startPayroll(t)
	b.narrow()
	b.open(front.url+"/saml/sso?"+sp.Request(sp.idp, "", "").Query(""), "Sign in")
	b.fill("Username", "bob", "Password", goodPassword)
	b.press("Sign in", "You don’t have access")
	b.look("not-allowed")
	b.press("Sign in as someone else", "Forgot your password?")
	b.fill("Username", "alice", "Password", goodPassword)
	b.press("Sign in", "Share your details?")
	b.look("consent-required")
	a.run(t, "relying-party", "set", sp.EntityID(), "--subject", "employeeNumber").ok(t)
	b.press("Share and continue", "this account has none")
	b.look("no-identifier")
}
