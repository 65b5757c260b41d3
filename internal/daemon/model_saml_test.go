package daemon_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

// parties is the SAML side of the rig's relying parties. The other is an OpenID Connect client.
type parties struct {
	idp     samltest.IdP
	sp      samltest.SP
	private *ecdsa.PrivateKey
}

func (r *rig) registerParties() {
	insist[none](r, staff("POST /v1/oidc/clients"), admin.NewClient{ID: clientID, ClientChange: openid.ClientChange{
		RedirectURIs: &[]string{redirectURI}, Secret: clientSecret,
		Policy: federation.PolicyChange{MinAAL: new(1), Release: &[]string{"displayName"}},
	}})

	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	appliancetest.Must(r.t, err)
	key := samltest.NewKey(private, r.Now().AddDate(1, 0, 0))
	r.parties = parties{private: private, sp: samltest.SP{Host: "sp.example.org", SigningKeys: []*samltest.Key{key}, LogoutBinding: samltest.Redirect}}
	_, refused := r.serve(staff("POST /v1/relying-parties?min_aal=1&idp_initiated=true"), "application/samlmetadata+xml", []byte(r.parties.sp.Metadata()))
	require(refused == "", "the service provider was refused")
	metadata, _ := r.serve(signer("GET /v1/saml/metadata", ""), "", nil)
	r.parties.idp, err = samltest.ReadIdP(metadata)
	appliancetest.Must(r.t, err)
}

func (r *rig) parse(xml string) *etree.Element {
	document := etree.NewDocument()
	appliancetest.Must(r.t, document.ReadFromString(xml))
	return document.Root()
}

// dated gives a message the appliance's time.
func (r *rig) dated(m samltest.Message) samltest.Message {
	m.XML = strings.Replace(m.XML, r.parse(m.XML).SelectAttrValue("IssueInstant", ""), r.Now().Format(time.RFC3339), 1)
	return m
}

// signed does in this process what samltest has xmlsec1 do, which would take most of the budget.
func (r *rig) signed(m samltest.Message) samltest.Message {
	digest := func(xml string) []byte {
		canonical, err := dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("").Canonicalize(r.parse(xml))
		appliancetest.Must(r.t, err)
		sum := sha256.Sum256(canonical)
		return sum[:]
	}
	fill := func(xml, element string, value []byte) string {
		return strings.Replace(xml, "<ds:"+element+"/>", "<ds:"+element+">"+base64.StdEncoding.EncodeToString(value)+"</ds:"+element+">", 1)
	}
	m = r.dated(m)
	signature := fill(r.parties.sp.SigningKeys[0].Template("#"+m.ID), "DigestValue", digest(m.XML))
	_, info, _ := strings.Cut(signature, "<ds:SignedInfo>")
	info, _, _ = strings.Cut(info, "<ds:SignatureValue/>")
	x, y, err := ecdsa.Sign(rand.Reader, r.parties.private, digest(`<ds:SignedInfo xmlns:ds="`+dsig.Namespace+`">`+info))
	appliancetest.Must(r.t, err)
	signature = fill(signature, "SignatureValue", slices.Concat(x.FillBytes(make([]byte, 32)), y.FillBytes(make([]byte, 32))))
	m.XML = strings.Replace(m.XML, "</saml:Issuer>", "</saml:Issuer>"+signature, 1)
	return m
}

// launch begins a login at the identity provider, and judges its assertion like any other.
func (w *walk) launch() {
	s := w.player.session
	call[client.SAMLServiceList](w.rig, signer("GET /v1/saml/services", s.token), none{})
	request, refused := call[client.Request](w.rig, signer("POST /v1/saml/launches", s.token), client.SAMLLaunch{RelyingParty: w.parties.sp.EntityID()})
	if refused != "" {
		return
	}
	response, refused := call[client.SAMLResponse](w.rig, signer("POST /v1/saml/responses", s.token), w.consent(w.player, request.Handle))
	if refused == "" {
		xml, err := base64.StdEncoding.DecodeString(response.Response)
		appliancetest.Must(w.t, err)
		w.checkAssertion(w.player, s, w.parse(string(xml)).FindElement("//AuthnContextClassRef").Text())
	}
}

// An artifact waits for the service provider to fetch its assertion.
type artifact struct {
	value   string
	session *session
	made    time.Time
}

func (w *walk) getArtifact() {
	m := w.parties.sp.Request(w.parties.idp, `AssertionConsumerServiceIndex="1"`, "")
	message := client.SAMLMessage{Binding: client.BindingPOST, Message: w.dated(m).Form("")}
	handle := insist[client.Request](w.rig, signer("POST /v1/saml/requests", ""), message).Handle
	s := w.player.session
	response, refused := call[client.SAMLResponse](w.rig, signer("POST /v1/saml/responses", s.token), w.consent(w.player, handle))
	if refused != "" {
		insist[none](w.rig, signer("POST /v1/saml/refusals", ""), client.SAMLRefusal{Request: handle, Status: "AuthnFailed"})
	} else if response.Failure == "" {
		w.artifact = &artifact{response.Artifact, s, w.Now()}
	}
}

// fetchArtifact judges the assertion by the session as it is now.
func (w *walk) fetchArtifact() {
	held := w.artifact
	if held == nil {
		return
	}
	w.artifact = nil
	m := w.signed(w.parties.sp.Message("ArtifactResolve", w.parties.idp.ArtifactURL, "", "<samlp:Artifact>"+held.value+"</samlp:Artifact>"))
	answer := insist[client.Envelope](w.rig, signer("POST /v1/saml/artifact-resolutions", ""), client.Envelope{XML: m.Envelope()})
	if class := w.parse(answer.XML).FindElement("//AuthnContextClassRef"); class != nil {
		w.checkAssertion(w.player, held.session, class.Text())
		w.reach(artifactFetched)
	} else if held.session.ended && w.Now().Sub(held.made) < time.Minute {
		w.reach(artifactWithheld)
	}
}

func (w *walk) singleLogout() {
	if w.needsSession(send(w.rig, signer("POST /v1/saml/logouts", w.player.session.token), none{})) {
		w.player.session.ended = true
	}
}

// logOutAStranger has the service provider name the subscriber as it does not know them, which ends no session.
func (w *walk) logOutAStranger() {
	sp := w.parties.sp
	m := sp.Message("LogoutRequest", w.parties.idp.LogoutURL, "", "<saml:NameID>"+w.id+"</saml:NameID><samlp:SessionIndex>1</samlp:SessionIndex>")
	send(w.rig, signer("POST /v1/saml/logout-messages", ""), client.SAMLMessage{Binding: client.BindingPOST, Message: w.signed(m).Form("")})
}
