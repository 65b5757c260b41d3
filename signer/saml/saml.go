// Package saml is the identity provider's side of SAML 2.0 web sign-on: it
// reads service providers' metadata and messages, and writes signed answers.
//
// It takes values and returns values. It stores nothing, serves nothing and has
// no clock, so remembering which requests were seen, and deciding who the
// subject is, are the caller's work.
package saml

import (
	"crypto"
	"crypto/rand"
	"encoding/hex"
	"strings"
	"time"

	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const (
	protocolNS  xmltree.Namespace = "urn:oasis:names:tc:SAML:2.0:protocol"
	assertionNS xmltree.Namespace = "urn:oasis:names:tc:SAML:2.0:assertion"
	metadataNS  xmltree.Namespace = "urn:oasis:names:tc:SAML:2.0:metadata"
	soapNS      xmltree.Namespace = "http://schemas.xmlsoap.org/soap/envelope/"
)

// lifetime is how long an assertion may be used (ID.me policy 3.3.4).
const lifetime = 5 * time.Minute

// An IdentityProvider is the issuer, and the addresses at which its front end
// receives messages.
type IdentityProvider struct {
	EntityID    string
	SignOnURL   string
	LogoutURL   string
	ArtifactURL string
	// Scope is the domain that follows the @ in subject identifiers.
	Scope string
	About About
}

// A Key signs. Its Signer holds an RSA or ECDSA key, and Certificate is the DER
// form of that key's certificate.
type Key struct {
	Signer      crypto.Signer
	Certificate []byte
}

// A Binding is a way for a message to travel.
type Binding string

// The bindings.
const (
	Redirect Binding = "redirect"
	POST     Binding = "post"
	Artifact Binding = "artifact"
	SOAP     Binding = "soap"
)

// A NameIDFormat is a kind of subject identifier.
type NameIDFormat string

// The formats that can be issued.
const (
	Persistent NameIDFormat = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent"
	Transient  NameIDFormat = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"
	Email      NameIDFormat = "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"
)

const unspecified NameIDFormat = "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified"

// formatOf forgives a format the wrong version of SAML in its name.
func formatOf(uri string) NameIDFormat {
	uri = strings.TrimSpace(uri)
	for _, format := range []NameIDFormat{Persistent, Transient, Email, unspecified} {
		if strings.Replace(uri, ":1.1:", ":2.0:", 1) == strings.Replace(string(format), ":1.1:", ":2.0:", 1) {
			return format
		}
	}
	return NameIDFormat(uri)
}

func (f NameIDFormat) known() bool { return f == Persistent || f == Transient || f == Email }

// A NameID is what a service provider knows a subject by.
type NameID struct {
	Format NameIDFormat `json:"format"`
	Value  string       `json:"value"`
}

// A Status is the last word of a second-level status code (SAML core 3.2.2.2).
// The zero Status is plain success.
type Status string

// The statuses. All but PartialLogout report a failure.
const (
	AuthnFailed         Status = "AuthnFailed"
	InvalidNameIDPolicy Status = "InvalidNameIDPolicy"
	NoAuthnContext      Status = "NoAuthnContext"
	NoPassive           Status = "NoPassive"
	PartialLogout       Status = "PartialLogout"
	RequestDenied       Status = "RequestDenied"
	RequestUnsupported  Status = "RequestUnsupported"
	UnknownPrincipal    Status = "UnknownPrincipal"
)

// newID returns 160 random bits as an XML name (SAML core 1.3.4).
func newID() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	return "_" + hex.EncodeToString(id[:])
}
