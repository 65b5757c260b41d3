package e2e

import (
	"crypto/elliptic"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/signer/client"
)

func TestSAMLServices(t *testing.T) {
	t.Parallel()
	a, front := startFront(t)
	ann := a.enrolHOTP(t, "ann")

	t.Run("registered by flags, and begun here", func(t *testing.T) {
		const aws, acs, role = "urn:amazon:webservices", "https://console.example.org/saml?a&b", "https://aws.amazon.com/SAML/Attributes/Role"
		const arns = "arn:aws:iam::111122223333:role/Staff,arn:aws:iam::111122223333:saml-provider/Keyward"
		add := func(more ...string) result {
			return a.run(t, append([]string{"relying-party", "add", aws}, more...)...)
		}
		add("--acs", "console.example.org").fails(t, "not an http or https URL")
		if out := add("--acs", acs, "--name", "<AWS> & co", "--name-id", "persistent", "--fixed", role+"="+arns,
			"--release", "uid="+role+"SessionName", "--require", "uid").ok(t); strings.Contains(out, "Warning") {
			t.Error(out)
		}
		add("--acs", acs).fails(t, "--replace")
		payroll := a.run(t, "relying-party", "add", "urn:payroll", "--acs", acs, "--idp-initiated", "--allow", "memberOf=payroll")
		contains(t, payroll.ok(t), `allow has "memberOf=payroll"`)
		v, open := front.visitor(t), "/services/open?service="+url.QueryEscape(aws)
		page := v.logIn(t, ann)
		form := "csrf=" + page.hidden().Get("csrf")
		if v.post(t, open, form).is(t, http.StatusForbidden, "must begin at the service"); strings.Contains(page.body, "Your services") {
			t.Error("a service is listed that she cannot open")
		}
		v.post(t, "/services/open?service=urn:payroll", form).is(t, http.StatusForbidden)

		a.run(t, "relying-party", "set", aws, "--idp-initiated").ok(t)
		page = v.get(t, "/account").is(t, http.StatusOK, "Your services", "&lt;AWS&gt; &amp; co")
		v.get(t, open).is(t, http.StatusNotFound)
		v.post(t, open, "").is(t, http.StatusForbidden, "not accepted")
		v.header = http.Header{"Sec-Fetch-Site": {"cross-site"}}
		v.post(t, open, form).is(t, http.StatusForbidden, "not accepted")
		v.header = http.Header{}
		page.submit(t, open).submit(t, "/decline").is(t, http.StatusOK, "<h1>Your account")
		sent := page.submit(t, open).submit(t, "/consent").is(t, http.StatusOK, `action="https://console.example.org/saml?a&amp;b"`)
		got := readResponse(t, client.SAMLResponse{Response: sent.hidden().Get("SAMLResponse")})
		if all := got.Attributes(); fmt.Sprint(all[role], all[role+"SessionName"]) != "["+arns+"] [ann]" || samltest.Validate(got.Document) != nil {
			t.Errorf("%s", got.Document)
		}
		contains(t, a.run(t, "report", "--json").stdout, `"unsolicited": 2`)
	})
	t.Run("a logout without an index", func(t *testing.T) {
		v := front.visitor(t)
		v.logIn(t, ann)
		deaf := a.register(t, samltest.SP{Host: "deaf.example.org"}, "")
		logOut := func(name string) webPage {
			return v.get(t, "/saml/slo?"+deaf.Message("LogoutRequest", "", "", "<saml:NameID>"+name+"</saml:NameID>").Query(""))
		}
		name := deaf.receives(t, deaf.arrive(t, v, "", ""), "Success").Text("//NameID")
		logOut("ann").is(t, http.StatusOK, "Sign out?")
		logOut(name).is(t, http.StatusOK, "You are signed out")
		v.get(t, "/account").is(t, http.StatusOK, "<h1>Sign in")
	})
	t.Run("errors", func(t *testing.T) {
		v := front.visitor(t)
		for _, path := range []string{"/saml/artifact", "/saml/slo"} {
			fault := samltest.Document(v.request(t, http.MethodPost, front.url+path, "text/xml", "<a\xff\x01>").is(t, http.StatusInternalServerError).body)
			if fault.Text("//Fault/faultcode") != "soap:Client" || !strings.Contains(fault.Text("//faultstring"), "not text") {
				t.Errorf("%s", fault)
			}
		}
		v.post(t, "/saml/sso", "SAMLRequest="+base64.RawURLEncoding.EncodeToString([]byte("\x9c\xff\x01"))).is(t, http.StatusBadRequest, "is not XML")
		v.get(t, "/saml/metadata").is(t, http.StatusOK, `errorURL="`+front.url+`/saml/error"`, ">localhost</mdui:DisplayName>")
		lost := a.register(t, samltest.SP{Host: "lost.example.org"}, "").Message("LogoutRequest", "", "", "<saml:NameID>x</saml:NameID>")
		v.get(t, "/saml/sso?"+lost.Query("")).is(t, http.StatusBadRequest, "/saml/slo")
		v.get(t, "/saml/error").is(t, http.StatusOK, "help desk")
	})
	t.Run("refreshed from a URL", func(t *testing.T) {
		testenv.Tool(t, "xmlsec1")
		served := t.TempDir()
		server := httptest.NewTLSServer(http.FileServer(http.Dir(served)))
		defer server.Close()
		publish := func(name, content string) string {
			must(t, os.WriteFile(served+"/"+name, []byte(content), 0o600))
			return served + "/" + name
		}
		key, alliance := samltest.ECKey(elliptic.P256()), webauthntest.NewMaker()
		edition := func(number int, hosts ...string) (aggregate, blob string) {
			parts, until := []string{key.Template("#all")}, time.Now().AddDate(0, 0, number)
			for _, host := range hosts {
				parts = append(parts, samltest.SP{Host: host}.Metadata())
			}
			signed, err := key.Sign(samltest.Aggregate(`ID="all" validUntil="`+until.Format(time.RFC3339)+`"`, parts...))
			must(t, err)
			content := webauthntest.Blob{Number: number, NextUpdate: until, Entries: []webauthntest.Entry{alliance.Entry()}}
			return publish("saml", signed), publish("fido", string(alliance.Publish(content)))
		}
		a.keep(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
		const source = "[[source]]\nkind = '%[2]s'\nurl = '%[1]s/%[2]s'\nca_file = 'ca.pem'\n"
		config := a.keep(t, "refresh.toml", fmt.Sprintf(source, server.URL, "saml")+"name = 'fed'\n"+fmt.Sprintf(source, server.URL, "fido"))

		aggregate, blob := edition(5, "stays.example.org", "leaves.example.org")
		a.run(t, "refresh", config).fails(t, "import its first edition", "refreshing fido")
		signer := a.keep(t, "fed.pem", string(key.CertificatePEM()))
		contains(t, a.run(t, "relying-party", "import", aggregate, "--signer", signer, "--source", "fed").ok(t), "the file: its metadata expires")
		a.run(t, "fido-metadata", "load", blob, "--root", a.keep(t, "alliance.pem", alliance.RootPEM())).ok(t)
		a.run(t, "refresh", config).ok(t)
		edition(7, "stays.example.org", "joins.example.org")
		contains(t, a.run(t, "refresh", config).ok(t), "Imported https://joins.", "Removed https://leaves.", "Blob")
		a.run(t, "relying-party", "remove", "https://joins.example.org/sp").ok(t)
		again := []string{"relying-party", "import", aggregate, "--source", "fed"}
		contains(t, a.run(t, again...).ok(t), "Skipped https://joins.", "--bring-back")
		contains(t, a.run(t, append(again, "--bring-back", "https://joins.example.org/sp")...).ok(t), "Imported https://joins.")
		edition(6, "leaves.example.org")
		a.run(t, "refresh", config).fails(t, "older than the edition", "blob 6 is older than blob 7")
		contains(t, a.run(t, "saml", "source", "list").ok(t), "fed ")
		a.run(t, "saml", "source", "remove", "fed").ok(t)
		a.run(t, "relying-party", "show", "https://joins.example.org/sp").ok(t)
	})
}
