package saml

import (
	"errors"
	"strings"
	"time"
)

// Signing says which parts of a response are signed. The zero value signs
// both, which every service provider accepts.
type Signing string

// The choices.
const (
	SignBoth      Signing = "both"
	SignResponse  Signing = "response"
	SignAssertion Signing = "assertion"
)

// An Assertion is what the caller has verified about a subject.
type Assertion struct {
	Subject NameID
	// HolderCertificates, in DER form, make the confirmation holder-of-key
	// instead of bearer.
	HolderCertificates [][]byte
	AuthenticatedAt    time.Time
	SessionIndex       string
	// SessionEnds, if set, is when the service provider must authenticate again.
	SessionEnds  time.Time
	ContextClass string
	Attributes   []Attribute
}

// An Attribute is a named list of values. A Name with a colon is a URI.
type Attribute struct {
	Name         string
	FriendlyName string
	Values       []string
	// NameIDs writes each value as a persistent NameID, as eduPersonTargetedID needs.
	NameIDs bool
}

// Protection says how a response is signed and encrypted.
type Protection struct {
	Sign Signing
	// Cipher, if set, encrypts the assertion to the DER certificate EncryptTo.
	Cipher    Cipher
	EncryptTo []byte
}

// A Response is a signed answer to an AuthnRequest.
type Response struct {
	ID string
	// AssertionID is empty in a response that reports a failure.
	AssertionID string
	XML         []byte
}

// Respond answers a request with an assertion that lasts five minutes from now,
// for the requester alone.
func (p IdentityProvider) Respond(key Key, to Reply, assertion Assertion, protection Protection, now time.Time) (Response, error) {
	w := writer{out: make([]byte, 0, 8192)}
	response := w.begin("samlp", "Response", p.EntityID, to.header(now))
	w.status("samlp", "")
	inner := p.writeAssertion(&w, to, assertion, now)
	if protection.Sign != SignResponse {
		w.sign(inner, key)
	}
	if protection.Cipher != "" {
		w.encrypt(inner, protection)
	}
	w.markup("</samlp:Response>")
	if protection.Sign != SignAssertion {
		w.sign(response, key)
	}
	if w.err != nil {
		return Response{}, w.err
	}
	return Response{ID: response.id, AssertionID: inner.id, XML: w.out}, nil
}

// Refuse answers a request with a signed failure and no assertion.
func (p IdentityProvider) Refuse(key Key, to Reply, status Status, now time.Time) (Response, error) {
	if status == "" || status == PartialLogout {
		return Response{}, errors.New("a refusal needs a status that reports a failure")
	}
	var w writer
	response := w.begin("samlp", "Response", p.EntityID, to.header(now))
	w.status("samlp", status)
	w.markup("</samlp:Response>")
	if w.sign(response, key); w.err != nil {
		return Response{}, w.err
	}
	return Response{ID: response.id, XML: w.out}, nil
}

func (p IdentityProvider) writeAssertion(w *writer, to Reply, a Assertion, now time.Time) signable {
	s, expires := signable{id: newID(), start: len(w.out)}, now.Add(lifetime)
	w.markup("<saml:Assertion" + declareSAML)
	w.attr("ID", s.id)
	w.timeAttr("IssueInstant", now)
	w.markup(` Version="2.0">`)
	w.element("saml:Issuer", p.EntityID)
	s.signature = len(w.out)

	w.markup("<saml:Subject>")
	p.writeNameID(w, "", to.EntityID, a.Subject)
	writeConfirmation(w, to, a.HolderCertificates, expires)
	w.markup("</saml:Subject><saml:Conditions")
	w.timeAttr("NotBefore", now)
	w.timeAttr("NotOnOrAfter", expires)
	w.markup("><saml:AudienceRestriction>")
	w.element("saml:Audience", to.EntityID)
	w.markup("</saml:AudienceRestriction></saml:Conditions><saml:AuthnStatement")
	w.timeAttr("AuthnInstant", a.AuthenticatedAt)
	w.attr("SessionIndex", a.SessionIndex)
	if !a.SessionEnds.IsZero() {
		w.timeAttr("SessionNotOnOrAfter", a.SessionEnds)
	}
	w.markup("><saml:AuthnContext>")
	w.element("saml:AuthnContextClassRef", a.ContextClass)
	w.markup("</saml:AuthnContext></saml:AuthnStatement>")
	p.writeAttributes(w, to.EntityID, a.Attributes)
	w.markup("</saml:Assertion>")
	return s
}

func (p IdentityProvider) writeNameID(w *writer, declaration, audience string, id NameID) {
	w.markup("<saml:NameID", declaration)
	w.attr("Format", string(id.Format))
	if id.Format != Email {
		w.attr("NameQualifier", p.EntityID)
		w.attr("SPNameQualifier", audience)
	}
	w.finish("saml:NameID", id.Value)
}

func writeConfirmation(w *writer, to Reply, holders [][]byte, expires time.Time) {
	method, declaration, kind := "bearer", "", ""
	if len(holders) > 0 {
		method, kind = "holder-of-key", "saml:KeyInfoConfirmationDataType"
		declaration = ` xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"`
	}
	w.markup(`<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:`, method, `"><saml:SubjectConfirmationData`, declaration)
	w.attr("InResponseTo", to.RequestID)
	w.timeAttr("NotOnOrAfter", expires)
	w.attr("Recipient", to.Endpoint.URL)
	w.attr("xsi:type", kind)
	w.markup(">")
	for _, certificate := range holders {
		w.keyInfo(declareDS, certificate)
	}
	w.markup("</saml:SubjectConfirmationData></saml:SubjectConfirmation>")
}

// writeAttributes writes no statement for no attributes: the schema forbids an empty one.
func (p IdentityProvider) writeAttributes(w *writer, audience string, attributes []Attribute) {
	if len(attributes) == 0 {
		return
	}
	w.markup("<saml:AttributeStatement>")
	for _, attribute := range attributes {
		format := "basic"
		if strings.Contains(attribute.Name, ":") {
			format = "uri"
		}
		w.markup("<saml:Attribute")
		w.attr("FriendlyName", attribute.FriendlyName)
		w.attr("Name", attribute.Name)
		w.markup(` NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:`, format, `">`)
		for _, value := range attribute.Values {
			if !attribute.NameIDs {
				w.element("saml:AttributeValue", value)
				continue
			}
			w.markup("<saml:AttributeValue>")
			p.writeNameID(w, "", audience, NameID{Format: Persistent, Value: value})
			w.markup("</saml:AttributeValue>")
		}
		w.markup("</saml:Attribute>")
	}
	w.markup("</saml:AttributeStatement>")
}
