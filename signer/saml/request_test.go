package saml_test

import (
	"crypto/elliptic"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

func check(sp *saml.ServiceProvider, binding saml.Binding, received string) (saml.AuthnRequest, error) {
	m, err := saml.ReadMessage(binding, received)
	if err != nil {
		return saml.AuthnRequest{}, err
	}
	return provider.CheckAuthnRequest(m, sp, time.Now())
}

func edited(m samltest.Message, pattern, replacement string) samltest.Message {
	m.XML = regexp.MustCompile(pattern).ReplaceAllString(m.XML, replacement)
	return m
}

func TestARequestReadsTheSameByEitherBinding(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org", Required: []string{"mail"}}
	m := sp.Request(published(idpKey()), `ForceAuthn="true" IsPassive="1"`,
		`<samlp:NameIDPolicy Format="`+string(saml.Transient)+`"/>`+samltest.Context("minimum", "urn:a", "\n urn:b "))
	want := saml.AuthnRequest{
		Reply:      saml.Reply{EntityID: sp.EntityID(), RequestID: m.ID, RelayState: "a b&ü", Endpoint: saml.Endpoint{Binding: saml.POST, URL: sp.ACS()}},
		ForceAuthn: true, IsPassive: true, NameIDFormat: saml.Transient, Comparison: "minimum", Classes: []string{"urn:a", "urn:b"},
		Attributes: []saml.RequestedAttribute{{Name: "mail", Required: true}},
	}
	for binding, received := range map[saml.Binding]string{saml.Redirect: m.Query("a b&ü"), saml.POST: m.Form("a b&ü")} {
		if request, err := check(registered(t, sp.Metadata()), binding, received); err != nil || !reflect.DeepEqual(request, want) {
			t.Errorf("%s: %+v, %v", binding, request, err)
		}
	}
}

func TestARequestChoosesAmongRegisteredEndpoints(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org", Endpoints: `<md:AssertionConsumerService Binding="` + samltest.POST + `" Location="https://sp.example.org/new" index="7" isDefault="true"/>`}
	for attributes, want := range map[string]string{
		``:                                  "https://sp.example.org/new",
		`AssertionConsumerServiceIndex="0"`: sp.ACS(),
		`AssertionConsumerServiceURL="` + sp.ACS() + `"`: sp.ACS(),
		`ProtocolBinding="` + samltest.Artifact + `"`:    sp.ArtifactACS(),
	} {
		request := got(check(registered(t, sp.Metadata()), saml.POST, sp.Request(published(idpKey()), attributes, "").Form("")))
		if request.Reply.Endpoint.URL != want {
			t.Errorf("%s: got %s", attributes, request.Reply.Endpoint.URL)
		}
	}
}

func TestAGenuineRequestThatCannotBeMetCarriesItsFailure(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org", Optional: []string{"mail"}}
	for _, c := range []struct {
		attributes, content string
		want                saml.Status
	}{
		{"", `<samlp:NameIDPolicy Format="urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified" SPNameQualifier="` + sp.EntityID() + `"/>`, ""},
		{"", `<samlp:NameIDPolicy Format="urn:oasis:names:tc:SAML:2.0:nameid-format:kerberos"/>`, saml.InvalidNameIDPolicy},
		{"", `<samlp:NameIDPolicy SPNameQualifier="https://other.example.org/sp"/>`, saml.InvalidNameIDPolicy},
		{"", `<samlp:RequestedAuthnContext><saml:AuthnContextDeclRef>urn:a</saml:AuthnContextDeclRef></samlp:RequestedAuthnContext>`, saml.NoAuthnContext},
		{"", `<saml:Subject><saml:EncryptedID/></saml:Subject>`, saml.RequestUnsupported},
		{`AttributeConsumingServiceIndex="9"`, "", saml.RequestUnsupported},
	} {
		request := got(check(registered(t, sp.Metadata()), saml.POST, sp.Request(published(idpKey()), c.attributes, c.content).Form("")))
		if request.Failure != c.want {
			t.Errorf("%s%s: got %q", c.attributes, c.content, request.Failure)
		}
	}
}

func TestBadRequestsAreRefusedWithTheirCause(t *testing.T) {
	sp, idp := samltest.SP{Host: "sp.example.org"}, published(idpKey())
	good := sp.Request(idp, "", "")
	with := func(attributes, content string) string { return sp.Request(idp, attributes, content).Query("") }
	change := func(pattern, replacement string) string { return edited(good, pattern, replacement).Query("") }
	issued := func(d time.Duration) string {
		return change(`IssueInstant="[^"]*"`, `IssueInstant="`+time.Now().Add(d).UTC().Format(time.RFC3339)+`"`)
	}
	var manyAttributes, manyNamespaces string
	for i := range 65 {
		manyAttributes += fmt.Sprintf(` a%d=""`, i)
	}
	for i := range 50 {
		manyNamespaces += fmt.Sprintf(` xmlns:n%d="urn:n"`, i)
	}
	for _, c := range []struct{ query, cause string }{
		{"", "one SAMLRequest"},
		{good.Query("") + "&" + good.Query(""), "repeated"},
		{"SAMLRequest=%zz", "URL-encoded"},
		{"SAMLRequest=!!", "base64"},
		{"SAMLRequest=AAAA", "does not inflate"},
		{good.Query(strings.Repeat("r", 4097)), "RelayState"},
		{strings.Repeat("x", 128<<10+1), "larger than 128 KiB"},
		{with("", strings.Repeat(" ", 8<<20)), "larger than 64 KiB"},
		{with("", strings.Repeat("<a>", 32)+strings.Repeat("</a>", 32)), "nested more than 32"},
		{with("", strings.Repeat("<a/>", 1000)), "more than 1000 nodes"},
		{with(manyAttributes, ""), "more than 64 attributes"},
		{with("", strings.Repeat("<a"+manyNamespaces+">", 3)+"</a></a></a>"), "more than 128 namespaces"},
		{change(`^`, `<!DOCTYPE a [<!ENTITY e "x">]>`), "DTD"},
		{with("", "&e;"), "malformed XML"},
		{with("", "<a></b>"), "unexpected end tag"},
		{with(`ID="_second"`, ""), "repeated"},
		{change(`</samlp:AuthnRequest>`, ""), "cut short"},
		{change(`$`, "<a/>"), "second top-level"},
		{change(`2.0:protocol`, "1.0:protocol"), "not a SAML 2.0 protocol message"},
		{change(`AuthnRequest`, "LogoutRequest"), "where AuthnRequest was expected"},
		{with("", "<saml:Issuer>https://other.example.org/sp</saml:Issuer>"), "one Issuer"},
		{change(`/sp<`, "/sp<!-- -->.other<"), "another issuer"},
		{change(`Version="2.0"`, `Version="1.1"`), "Version"},
		{change(` ID="_`, ` ID="a b`), "XML name"},
		{change(`/saml/sso`, "/other"), "Destination"},
		{change(`IssueInstant="[^"]*"`, ""), "IssueInstant is missing"},
		{issued(-9 * time.Minute), "stale"},
		{issued(5 * time.Minute), "clock"},
		{with(`AssertionConsumerServiceURL="`+sp.ACS()+`/"`, ""), "not registered"},
		{with(`AssertionConsumerServiceIndex="2"`, ""), "not registered"},
		{with(`AssertionConsumerServiceIndex="0" AssertionConsumerServiceURL="https://other.example.org/acs"`, ""), "not registered"},
		{with(`ProtocolBinding="`+samltest.Redirect+`"`, ""), "not registered"},
		{with(`ForceAuthn="perhaps"`, ""), "malformed"},
		{with("", samltest.Context("nearly", "urn:a")), "Comparison"},
		{with("", samltest.Context("exact", make([]string, 33)...)), "more than 32"},
	} {
		_, err := check(registered(t, sp.Metadata()), saml.Redirect, c.query)
		wantError(t, err, c.cause)
	}
	expired := registered(t, sp.Metadata())
	expired.ValidUntil = time.Now()
	_, err := check(expired, saml.Redirect, good.Query(""))
	wantError(t, err, "metadata expired")
}

func TestEverySigningKeyInRolloverIsAccepted(t *testing.T) {
	samltest.NeedJudges(t)
	keys := []*samltest.Key{samltest.NewKey(spKey().Private, time.Now().AddDate(-1, 0, 0)), samltest.ECKey(elliptic.P256())}
	sp := samltest.SP{Host: "sp.example.org", SigningKeys: keys, RoleAttributes: `AuthnRequestsSigned="true"`}
	for _, key := range keys {
		m := sp.Request(published(idpKey()), "ProviderName=\"two\nlines&#10;\"", "<!-- a comment -->")
		for binding, received := range map[saml.Binding]string{saml.Redirect: m.SignedQuery("state", key), saml.POST: got(m.Signed(key)).Form("")} {
			if _, err := check(registered(t, sp.Metadata()), binding, received); err != nil {
				t.Errorf("%T by %s: %v", key.Private, binding, err)
			}
		}
	}
}

func TestForgedAndWrappedRequestsAreRefused(t *testing.T) {
	samltest.NeedJudges(t)
	weak := samltest.RSAKey(1024)
	sp := samltest.SP{Host: "sp.example.org", SigningKeys: []*samltest.Key{spKey(), weak}, RoleAttributes: `AuthnRequestsSigned="true"`}
	idp := published(idpKey())
	m := sp.Request(idp, `ForceAuthn="true"`, "")
	signed := got(m.Signed(spKey()))
	signature := regexp.MustCompile(`(?s)<ds:Signature .*</ds:Signature>`).FindString(signed.XML)
	hidden := "<samlp:Extensions>" + m.XML + "</samlp:Extensions>"
	signedAs := func(from, to string) string {
		template := strings.Replace(spKey().Template("#"+m.ID), from, to, 1)
		return samltest.Message{XML: got(spKey().Sign(edited(m, "</saml:Issuer>", "$0"+template).XML))}.Form("")
	}
	for _, c := range []struct {
		binding         saml.Binding
		received, cause string
	}{
		{saml.Redirect, m.Query(""), "needs a signature"},
		{saml.Redirect, m.SignedQuery("", idpKey()), "trusted key"},
		{saml.Redirect, m.SignedQuery("", weak), "trusted key"},
		{saml.Redirect, m.SignedQuery("", spKey()) + "&RelayState=added", "trusted key"},
		{saml.Redirect, sp.Message("AuthnRequest", "", "", "").SignedQuery("", spKey()), "must name its Destination"},
		{saml.POST, m.Form(""), "needs a signature"},
		{saml.POST, got(m.Signed(idpKey())).Form(""), "trusted key"},
		{saml.POST, edited(signed, `ForceAuthn="true"`, "").Form(""), "changed after"},
		{saml.POST, sp.Request(idp, "", "<samlp:Extensions>"+signed.XML+"</samlp:Extensions>").Form(""), "wrapping"},
		{saml.POST, sp.Request(idp, "", signature+hidden).Form(""), "another element"},
		{saml.POST, edited(sp.Request(idp, "", signature+hidden), ` ID="\w+"`, ` ID="`+m.ID+`"`).Form(""), "changed after"},
		{saml.POST, edited(signed, "</saml:Issuer>", "$0"+signature).Form(""), "wrapping"},
		{saml.POST, edited(signed, `(?s)<ds:Reference.*</ds:Reference>`, "$0$0").Form(""), "exactly one Reference"},
		{saml.POST, edited(signed, `(?s)<ds:SignedInfo.*</ds:SignedInfo>`, "$0$0").Form(""), "exactly one SignedInfo"},
		{saml.POST, edited(signed, `2000/09/xmldsig#enveloped-signature`, "TR/1999/REC-xslt-19991116").Form(""), "transforms"},
		{saml.POST, signedAs("2001/04/xmldsig-more#rsa-sha256", "2000/09/xmldsig#rsa-sha1"), "rsa-sha1\" is not accepted"},
		{saml.POST, signedAs("2001/04/xmlenc#sha256", "2000/09/xmldsig#sha1"), "#sha1\" is not accepted"},
	} {
		_, err := check(registered(t, sp.Metadata()), c.binding, c.received)
		wantError(t, err, c.cause)
	}
	sp.RoleAttributes = ""
	_, err := check(registered(t, sp.Metadata()), saml.Redirect, m.SignedQuery("", idpKey()))
	wantError(t, err, "trusted key")
}

func FuzzMessage(f *testing.F) {
	key := samltest.ECKey(elliptic.P256())
	sp := samltest.SP{Host: "sp.example.org", SigningKeys: []*samltest.Key{key}}
	known := registered(f, sp.Metadata())
	f.Add(sp.Message("AuthnRequest", "", `IsPassive="true"`, samltest.Context("exact", "urn:a")).XML)
	f.Add(sp.Message("AuthnRequest", "", "", key.Template("")).XML)
	f.Add(sp.Message("LogoutRequest", "", "", "<saml:NameID>a</saml:NameID><samlp:SessionIndex>b</samlp:SessionIndex>").XML)
	f.Add(sp.Message("AuthnRequest", "", "", "").SignedQuery("state", key))
	f.Fuzz(func(t *testing.T, input string) {
		m := samltest.Message{XML: input}
		for binding, received := range map[saml.Binding]string{saml.Redirect: input, saml.POST: m.Form(""), saml.SOAP: m.Envelope()} {
			if request, err := check(known, binding, received); err == nil && !slices.Contains(known.Consumers, request.Reply.Endpoint) {
				t.Errorf("accepted endpoint %+v", request.Reply.Endpoint)
			}
			if read, err := saml.ReadMessage(binding, received); err == nil {
				if _, err := provider.CheckLogoutRequest(read, known, time.Now()); err == nil {
					t.Error("accepted a LogoutRequest that the provider did not sign")
				}
			}
		}
	})
}
