package saml_test

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

func TestLogoutRequestsAreChecked(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org", SigningKeys: []*samltest.Key{spKey()}, LogoutBinding: samltest.POST}
	check := func(query string) (saml.LogoutRequest, error) {
		return provider.CheckLogoutRequest(got(saml.ReadMessage(saml.Redirect, query)), registered(t, sp.Metadata()), time.Now())
	}
	with := func(attributes, content string) samltest.Message {
		return sp.Message("LogoutRequest", provider.LogoutURL, attributes, content)
	}
	const name, index = "<saml:NameID>N</saml:NameID>", "<samlp:SessionIndex>I</samlp:SessionIndex>"
	request := got(check(with("", name+index).SignedQuery("state", spKey())))
	if request.Subject != "N" || request.SessionIndexes[0] != "I" || request.Reply.Endpoint != (saml.Endpoint{Binding: saml.POST, URL: sp.LogoutURL()}) {
		t.Errorf("%+v", request)
	}
	for query, cause := range map[string]string{
		with("", name+index).Query(""):                                                   "needs a signature",
		with("", name+strings.Repeat(index, 17)).SignedQuery("", spKey()):                "SessionIndex",
		with("", index).SignedQuery("", spKey()):                                         "NameID",
		with(`NotOnOrAfter="2001-01-01T00:00:00Z"`, name+index).SignedQuery("", spKey()): "expired",
	} {
		_, err := check(query)
		wantError(t, err, cause)
	}
}

func TestLogoutMessagesAreSignedForTheirBinding(t *testing.T) {
	key, subject := signWith(idpKey()), saml.NameID{Format: saml.Transient, Value: "N"}
	sp := samltest.SP{Host: "sp.example.org", LogoutBinding: samltest.POST}
	posted := got(provider.RequestLogout(key, registered(t, sp.Metadata()), subject, "I", time.Now()))
	judge(t, published(idpKey()), got(base64.StdEncoding.DecodeString(posted.Form.Get("SAMLRequest"))), "LogoutRequest")

	to := saml.Reply{RequestID: "_r", RelayState: "a b", Endpoint: saml.Endpoint{Binding: saml.SOAP}}
	judge(t, published(idpKey()), got(provider.AnswerLogout(key, to, "", time.Now())).Envelope, "LogoutResponse")

	to.Endpoint = saml.Endpoint{Binding: saml.Redirect, URL: sp.LogoutURL() + "?tenant=1"}
	address := got(url.Parse(got(provider.AnswerLogout(key, to, saml.PartialLogout, time.Now())).URL))
	covered, _, _ := strings.Cut(strings.TrimPrefix(address.RawQuery, "tenant=1&"), "&Signature=")
	digest, signature := sha256.Sum256([]byte(covered)), got(base64.StdEncoding.DecodeString(address.Query().Get("Signature")))
	if err := rsa.VerifyPKCS1v15(idpKey().Private.Public().(*rsa.PublicKey), crypto.SHA256, digest[:], signature); err != nil {
		t.Error(err)
	}
	doc := samltest.Document(got(samltest.Inflate(address.Query())))
	if err := samltest.Validate(doc); err != nil || doc.Status() != "PartialLogout" || address.Query().Get("RelayState") != "a b" {
		t.Errorf("%v: %s", err, doc)
	}
}

func TestAnArtifactResponseKeepsEverySignatureValid(t *testing.T) {
	key, sp := signWith(idpKey()), samltest.SP{Host: "sp.example.org"}
	response := got(provider.Respond(key, replyTo(sp), assertion(awkward...), saml.Protection{}, time.Now()))
	envelope := got(provider.ArtifactResponse(key, saml.Reply{RequestID: "_resolve"}, response.XML, time.Now()))
	judge(t, published(idpKey()), envelope, "ArtifactResponse Response Assertion")
}
