package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

// judge checks a document against the OASIS schemas, and which elements are signed.
func judge(t *testing.T, idp samltest.IdP, doc samltest.Document, wantSigned string) {
	t.Helper()
	must(t, samltest.Validate(doc))
	if signed, err := idp.Verify(doc); err != nil || strings.Join(signed, " ") != wantSigned {
		t.Errorf("signed: %v, %v; want %s in:\n%s", signed, err, wantSigned, doc)
	}
}

func (a *appliance) setAttributes(t *testing.T, p *person, attributes accounts.Attributes) error {
	_, err := rpc.Post[rpc.None](t.Context(), a.admin, "/v1/subscribers/"+p.id+"/attributes", admin.AttributeChanges{Attributes: attributes})
	return err
}

func TestServiceProvidersAcceptALogin(t *testing.T) {
	t.Parallel()
	samltest.NeedJudges(t)
	a := start(t)
	alice := a.enrol(t, "alice")
	awkward := []string{"a\rb", "a\r\nb", "a\nb\tc", `<&">'`, "x]]>y", "Ωμέγα 山田 مريم 🙂"}
	must(t, a.setAttributes(t, alice, accounts.Attributes{"displayName": awkward, "title": {"not allowed"}}))
	refused(t, a.setAttributes(t, alice, accounts.Attributes{"cn": {"a\x01b"}}), http.StatusBadRequest, "invalid_request")
	wiki := a.register(t, samltest.SP{Host: "wiki.example.org"}, "min_aal=2&release=mail,displayName")

	m := wiki.Request(wiki.idp, "", "")
	request, err := a.signer.AcceptSAML(t.Context(), redirected(m.Query("back & forth")))
	if must(t, err); request.RelyingParty != wiki.EntityID() || request.MinAAL != 2 || !slices.Equal(request.Attributes, []string{"mail", "displayName"}) {
		t.Errorf("%+v", request)
	}
	weak, answer := a.logIn(t, alice, 1), client.Answer{Request: request.Handle, Release: []string{"displayName", "title"}}
	_, err = a.signer.RespondSAML(t.Context(), weak, answer)
	refused(t, err, http.StatusForbidden, "step_up_required")
	session, err := a.signer.Authenticate(t.Context(), weak, client.Claim{OTP: alice.app.code(t)})
	must(t, err)
	response, err := a.signer.RespondSAML(t.Context(), session.Token, answer)
	must(t, err)

	got := readResponse(t, response)
	judge(t, wiki.idp, got.Document, "Response Assertion")
	login, err := wiki.OneLogin(wiki.idp, m.ID, got.Document)
	if must(t, err); !reflect.DeepEqual(login.Attributes, map[string][]string{nameOID: awkward}) || got.level != 2 ||
		response.ACSURL != wiki.ACS() || response.RelayState != "back & forth" {
		t.Errorf("OneLogin read %+v from %+v", login, response)
	}
	if elsewhere := a.assert(t, session.Token).nameID; elsewhere == login.NameID || strings.Contains(string(got.Document), alice.id) {
		t.Errorf("the subscriber can be followed from %s to %s", login.NameID, elsewhere)
	}

	a.kill()
	a.serve(t)
	_, err = a.signer.RespondSAML(t.Context(), session.Token, answer)
	refused(t, err, http.StatusNotFound, "no_such_request")
	_, err = a.signer.AcceptSAML(t.Context(), posted(m.Form("")))
	refused(t, err, http.StatusConflict, "replayed_message")
	if sum, event := sha256.Sum256(got.Document), a.events(t, "saml.response")[0]; event.Details["sha256"] != hex.EncodeToString(sum[:]) {
		t.Errorf("the log has %+v", event)
	}
	database, err := os.ReadFile(a.path("keyward.db"))
	if must(t, err); strings.Contains(string(database), wiki.Host) || strings.Contains(string(database), login.NameID) {
		t.Error("the database names a relying party or a subject")
	}

	key := samltest.RSAKey(2048)
	for _, c := range []struct {
		listed         []string
		policy, cipher string
	}{
		{[]string{"http://www.w3.org/2009/xmlenc11#aes128-gcm"}, "sign=both", "#aes128-gcm"},
		{nil, "sign=response", "#aes256-cbc"},
	} {
		sp := a.register(t, samltest.SP{Host: wiki.Host, EncryptionKey: key, CipherURIs: c.listed}, c.policy)
		got := sp.signOn(t, session.Token, "displayName")
		must(t, samltest.Validate(got.Document))
		decrypted, err := sp.OneLogin(sp.idp, got.Attr("/Response", "InResponseTo"), got.Document)
		if must(t, err); got.nameID != "" || !strings.Contains(string(got.Document), c.cipher) || !reflect.DeepEqual(decrypted, login) {
			t.Errorf("OneLogin read %+v from:\n%s", decrypted, got.Document)
		}
	}
	oneLoginLogsInAndOut(t, a, session.Token, key)
}

// oneLoginLogsInAndOut has the toolkit write every service provider's message,
// and check every one of the appliance's.
func oneLoginLogsInAndOut(t *testing.T, a *appliance, session string, key *samltest.Key) {
	var providers [2]provider
	var login samltest.Login
	for i, host := range []string{"mail.example.org", "wiki.example.org"} {
		sp := a.register(t, samltest.SP{Host: host, SigningKeys: []*samltest.Key{key}, EncryptionKey: key, LogoutBinding: samltest.Redirect},
			"release=mail&signed_requests=true")
		sent, err := sp.OneLoginRequest(sp.idp)
		must(t, err)
		request, err := a.signer.AcceptSAML(t.Context(), redirected(sent.Query))
		must(t, err)
		response, err := a.signer.RespondSAML(t.Context(), session, client.Answer{Request: request.Handle, Release: request.Attributes})
		must(t, err)
		login, err = sp.OneLogin(sp.idp, sent.ID, readResponse(t, response).Document)
		must(t, err)
		providers[i] = sp
	}
	sent, err := providers[1].OneLoginLogout(providers[1].idp, login)
	must(t, err)
	for _, sp := range providers {
		step, err := a.signer.ReceiveSAMLLogout(t.Context(), redirected(sent.Query))
		must(t, err)
		sent, err = sp.OneLoginReceive(sp.idp, strings.TrimPrefix(step.URL, sp.LogoutURL()+"?"))
		must(t, err)
	}
	_, err = a.signer.Account(t.Context(), session)
	refused(t, err, http.StatusUnauthorized, "authentication_failed")
}

func TestECDSAResponsesAndHostileRequests(t *testing.T) {
	t.Parallel()
	samltest.NeedJudges(t)
	a := start(t, "--assertion-key", "p-256")
	session := a.logIn(t, a.enrol(t, "alice"), 1)
	sp := a.register(t, samltest.SP{Host: "wiki.example.org"}, "release=mail")

	t.Run("each signing verifies", func(t *testing.T) {
		for sign, want := range map[string]string{"both": "Response Assertion", "response": "Response", "assertion": "Assertion"} {
			got, err := a.register(t, sp.SP, "sign="+sign).trySignOn(t, session, "mail")
			must(t, err)
			judge(t, sp.idp, got.Document, want)
		}
	})
	t.Run("no field changes the assertion", func(t *testing.T) {
		honest := sp.signOn(t, session, "mail")
		request := sp.ask(t, `ProviderName="x"`, `<saml:Conditions NotOnOrAfter="2100-01-01T00:00:00Z"><saml:AudienceRestriction>
			<saml:Audience>https://other.example.org/sp</saml:Audience></saml:AudienceRestriction></saml:Conditions>`)
		for _, field := range []string{`"subject":"bob"`, `"name_id":"bob"`, `"username":"bob"`, `"aal":3`, `"attributes":{"mail":["x"]}`, `"acs_url":"https://other.example.org"`} {
			_, err := rpc.Call[client.SAMLResponse](t.Context(), a.front, rpc.Request{Method: http.MethodPost, Path: "/v1/saml/responses", Session: session},
				json.RawMessage(`{"request":"`+request.Handle+`",`+field+`}`))
			refused(t, err, http.StatusBadRequest, "invalid_request")
		}
		response, err := a.signer.RespondSAML(t.Context(), session, client.Answer{Request: request.Handle, Release: []string{"mail", "displayName", "mail=x"}})
		must(t, err)
		if got := readResponse(t, response); got.level != 1 || got.nameID != honest.nameID || !reflect.DeepEqual(got.Attributes(), honest.Attributes()) ||
			!slices.Equal(got.Texts("//Audience"), []string{sp.EntityID()}) || strings.Contains(string(got.Document), "2100-") {
			t.Errorf("%s", got.Document)
		}
	})
	t.Run("bad requests name their cause", func(t *testing.T) {
		old, current := ecKey(), ecKey()
		signing := a.register(t, samltest.SP{Host: "signs.example.org", SigningKeys: []*samltest.Key{old, current}, RoleAttributes: `AuthnRequestsSigned="true"`}, "")
		signed, err := signing.Request(sp.idp, "", "").Signed(current)
		must(t, err)
		signature := regexp.MustCompile(`(?s)<ds:Signature .*</ds:Signature>`).FindString(signed.XML)
		with := func(attributes, content string) client.SAMLMessage {
			return redirected(sp.Request(sp.idp, attributes, content).Query(""))
		}
		for cause, message := range map[string]client.SAMLMessage{
			"base64":              redirected("SAMLRequest=!"),
			"inflate":             redirected("SAMLRequest=AAAA"),
			"larger than 64 KiB":  with("", strings.Repeat(" ", 16<<20)),
			"larger than 128 KiB": posted(strings.Repeat("x", 200<<10)),
			"nested more than 32": with("", strings.Repeat("<a>", 15_000)),
			"malformed XML":       with("", "<a>&e;</a>"),
			"DTD":                 posted(samltest.Message{XML: `<!DOCTYPE a [<!ENTITY e "x">]>` + sp.Request(sp.idp, "", "").XML}.Form("")),
			"not registered":      with(`AssertionConsumerServiceURL="https://other.example.org/acs"`, ""),
			"binding":             {Binding: "pigeon"},
			"needs a signature":   redirected(signing.Request(sp.idp, "", "").Query("")),
			"trusted key":         redirected(signing.Request(sp.idp, "", "").SignedQuery("", ecKey())),
			"wrapping":            posted(signing.Request(sp.idp, "", "<samlp:Extensions>"+signed.XML+"</samlp:Extensions>").Form("")),
			"another element":     posted(signing.Request(sp.idp, "", signature+strings.Replace(signed.XML, signature, "", 1)).Form("")),
		} {
			_, err := a.signer.AcceptSAML(t.Context(), message)
			contains(t, refused(t, err, http.StatusBadRequest, "invalid_saml_message").Detail, cause)
		}
		_, err = a.signer.AcceptSAML(t.Context(), posted(samltest.SP{Host: "stranger.example.org"}.Request(sp.idp, "", "").Form("")))
		refused(t, err, http.StatusNotFound, "no_such_relying_party")
		for _, message := range []client.SAMLMessage{posted(signed.Form("")), redirected(signing.Request(sp.idp, "", "").SignedQuery("state", old))} {
			_, err := a.signer.AcceptSAML(t.Context(), message)
			must(t, err)
		}
	})
	t.Run("a front end cannot register a relying party", func(t *testing.T) {
		_, err := rpc.Upload[rpc.None](t.Context(), a.front, rpc.Request{Method: http.MethodPost, Path: "/v1/relying-parties"}, "text/xml", strings.NewReader(sp.Metadata()))
		refused(t, err, http.StatusNotFound, "no_such_route")
	})
}
