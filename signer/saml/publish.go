package saml

import (
	"strconv"

	crewjam "github.com/crewjam/saml"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
)

// About is what an identity provider's metadata tells people. Whatever is empty is left out.
type About struct {
	DisplayName string
	// ErrorURL is where a service provider sends someone whose login it cannot use.
	ErrorURL, InformationURL, PrivacyURL string
	LogoURL                              string
	// LogoWidth and LogoHeight are in pixels, and a logo needs both.
	LogoWidth, LogoHeight int
	// The contacts are email addresses.
	TechnicalContact, SupportContact, SecurityContact string
}

func (a About) writeUIInfo(w *writer) {
	if a.DisplayName+a.InformationURL+a.PrivacyURL+a.LogoURL == "" {
		return
	}
	element := func(name, attributes, text string) {
		if text != "" {
			w.markup("\n        <", name, attributes)
			w.finish(name, text)
		}
	}
	const english = ` xml:lang="en"`
	w.markup("\n      " + `<mdui:UIInfo xmlns:mdui="` + string(uiNS) + `">`)
	element("mdui:DisplayName", english, a.DisplayName)
	element("mdui:InformationURL", english, a.InformationURL)
	element("mdui:PrivacyStatementURL", english, a.PrivacyURL)
	element("mdui:Logo", ` height="`+strconv.Itoa(a.LogoHeight)+`" width="`+strconv.Itoa(a.LogoWidth)+`"`, a.LogoURL)
	w.markup("\n      </mdui:UIInfo>")
}

func (a About) writeContacts(w *writer) {
	contact := func(kind, address string) {
		if address != "" {
			w.markup("\n  <md:ContactPerson ", kind, ">")
			w.element("md:EmailAddress", "mailto:"+address)
			w.markup("</md:ContactPerson>")
		}
	}
	contact(`contactType="technical"`, a.TechnicalContact)
	contact(`contactType="support"`, a.SupportContact)
	contact(`xmlns:remd="http://refeds.org/metadata" contactType="other" remd:contactType="http://refeds.org/metadata/contactType/security"`,
		a.SecurityContact)
}

// Metadata describes the identity provider. Service providers will trust every
// DER certificate given, which lets a new key be known before it signs.
func (p IdentityProvider) Metadata(certificates [][]byte) ([]byte, error) {
	var w writer
	endpoint := func(name, binding, location, extra string) {
		w.markup("\n    <md:", name, ` Binding="`, binding, `"`)
		w.attr("Location", location)
		w.markup(extra, "/>")
	}
	w.markup(`<?xml version="1.0" encoding="UTF-8"?>` + "\n" + `<md:EntityDescriptor xmlns:md="` + string(metadataNS) + `"` + declareDS)
	w.attr("entityID", p.EntityID)
	w.markup(">\n  " + `<md:IDPSSODescriptor protocolSupportEnumeration="` + string(protocolNS) + `"`)
	w.attr("errorURL", p.About.ErrorURL)
	w.markup(">")
	w.markup("\n    " + `<md:Extensions xmlns:alg="urn:oasis:names:tc:SAML:metadata:algsupport">`)
	if p.Scope != "" {
		w.markup("\n      " + `<shibmd:Scope xmlns:shibmd="urn:mace:shibboleth:metadata:1.0" regexp="false"`)
		w.finish("shibmd:Scope", p.Scope)
	}
	p.About.writeUIInfo(&w)
	// Without this list, Shibboleth signs an ArtifactResolve with SHA-1.
	w.markup("\n      " + `<alg:DigestMethod Algorithm="` + xmlsig.SHA256 + `"/>`)
	for _, method := range []string{dsig.RSASHA256SignatureMethod, dsig.ECDSASHA256SignatureMethod} {
		w.markup("\n      "+`<alg:SigningMethod Algorithm="`, method, `"/>`)
	}
	w.markup("\n    </md:Extensions>")
	for _, certificate := range certificates {
		w.markup("\n    " + `<md:KeyDescriptor use="signing">`)
		w.keyInfo("", certificate)
		w.markup("</md:KeyDescriptor>")
	}
	endpoint("ArtifactResolutionService", crewjam.SOAPBinding, p.ArtifactURL, ` index="0"`)
	for _, binding := range []string{crewjam.HTTPRedirectBinding, crewjam.HTTPPostBinding, crewjam.SOAPBinding} {
		endpoint("SingleLogoutService", binding, p.LogoutURL, "")
	}
	for _, format := range []NameIDFormat{Persistent, Transient, Email} {
		w.markup("\n    ")
		w.element("md:NameIDFormat", string(format))
	}
	endpoint("SingleSignOnService", crewjam.HTTPRedirectBinding, p.SignOnURL, "")
	endpoint("SingleSignOnService", crewjam.HTTPPostBinding, p.SignOnURL, "")
	w.markup("\n  </md:IDPSSODescriptor>")
	p.About.writeContacts(&w)
	w.markup("\n</md:EntityDescriptor>\n")
	return w.out, w.err
}
