package saml

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/beevik/etree"
	crewjam "github.com/crewjam/saml"

	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const (
	uiNS               xmltree.Namespace = "urn:oasis:names:tc:SAML:metadata:ui"
	entityAttributesNS xmltree.Namespace = "urn:oasis:names:tc:SAML:metadata:attribute"
	holderOfKeyNS      xmltree.Namespace = "urn:oasis:names:tc:SAML:2.0:profiles:holder-of-key:SSO:browser"
)

const (
	maxEntityID = 1024 // SAML core 8.3.6
	maxURL      = 2048
	maxName     = 200
)

// A ServiceProvider is what its metadata says of a relying party.
type ServiceProvider struct {
	EntityID   string    `json:"entity_id"`
	Name       string    `json:"name,omitempty"`
	PrivacyURL string    `json:"privacy_url,omitempty"`
	ValidUntil time.Time `json:"valid_until,omitzero"`
	// Consumers are the assertion consumer services, the default first.
	Consumers []Endpoint `json:"consumers"`
	// Logout holds the single logout services that a browser can reach.
	Logout []Endpoint `json:"logout,omitempty"`

	SigningCertificates   [][]byte `json:"signing_certificates,omitempty"`
	EncryptionCertificate []byte   `json:"encryption_certificate,omitempty"`
	// Cipher is the best that it can read, if it has an EncryptionCertificate.
	Cipher Cipher `json:"cipher,omitempty"`
	// WeakEncryption marks an encryption key of under 2048 bits.
	WeakEncryption        bool `json:"weak_encryption,omitempty"`
	SignsRequests         bool `json:"signs_requests,omitempty"`
	WantsSignedAssertions bool `json:"wants_signed_assertions,omitempty"`

	NameIDFormats []NameIDFormat `json:"name_id_formats,omitempty"`
	// AttributeSets are the attribute consuming services, the default first.
	AttributeSets []AttributeSet `json:"attribute_sets,omitempty"`
	// SubjectID is the identifier attribute that it needs, if any:
	// "pairwise-id", "subject-id" or "any".
	SubjectID string `json:"subject_id,omitempty"`
	// Warnings name what was odd but did not stop the import.
	Warnings []string `json:"warnings,omitempty"`
}

// An Endpoint is an address at which a service provider receives messages.
type Endpoint struct {
	Binding Binding `json:"binding"`
	URL     string  `json:"url"`
	// ResponseURL, if set, takes logout responses in place of URL.
	ResponseURL string `json:"response_url,omitempty"`
	Index       int    `json:"index,omitempty"`
	HolderOfKey bool   `json:"holder_of_key,omitempty"`
}

// An AttributeSet is a list of attributes that a request can ask for by index.
type AttributeSet struct {
	Index      int                  `json:"index"`
	Attributes []RequestedAttribute `json:"attributes"`
}

// A RequestedAttribute is an attribute that a service provider asks for.
type RequestedAttribute struct {
	Name         string `json:"name"`
	FriendlyName string `json:"friendly_name,omitempty"`
	Required     bool   `json:"required,omitempty"`
}

func (sp *ServiceProvider) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); len(sp.Warnings) < 10 && !slices.Contains(sp.Warnings, warning) {
		sp.Warnings = append(sp.Warnings, warning)
	}
}

// readProvider reads only the SAML 2.0 service provider role of an entity, so
// that no other role, such as WS-Federation's, can spoil it.
func readProvider(entity *etree.Element, now time.Time) (ServiceProvider, error) {
	sp := ServiceProvider{EntityID: xmltree.Attr(entity, "entityID")}
	if sp.EntityID == "" || len(sp.EntityID) > maxEntityID || strings.ContainsFunc(sp.EntityID, unprintable) {
		return sp, fmt.Errorf("its entityID must be 1 to %d bytes of printable text", maxEntityID)
	}
	roles := metadataNS.All(entity, "SPSSODescriptor")
	if len(roles) == 0 {
		return sp, errors.New("it is not a service provider")
	}
	i := slices.IndexFunc(roles, func(role *etree.Element) bool {
		return slices.Contains(strings.Fields(xmltree.Attr(role, "protocolSupportEnumeration")), string(protocolNS))
	})
	if i < 0 {
		return sp, errors.New("it does not support SAML 2.0")
	}
	role := roles[i]
	var err error
	if sp.ValidUntil, err = validUntil(role); err != nil {
		return sp, err
	}
	sp.Consumers = sp.readEndpoints(defaultFirst(metadataNS.All(role, "AssertionConsumerService")), POST, Artifact)
	if len(sp.Consumers) == 0 {
		return sp, errors.New("it has no AssertionConsumerService with the HTTP-POST or HTTP-Artifact binding and an http or https address")
	}
	sp.Logout = sp.readEndpoints(metadataNS.All(role, "SingleLogoutService"), Redirect, POST)
	sp.SignsRequests = isTrue(xmltree.Attr(role, "AuthnRequestsSigned"))
	sp.WantsSignedAssertions = isTrue(xmltree.Attr(role, "WantAssertionsSigned"))
	for _, el := range metadataNS.All(role, "NameIDFormat") {
		if format := formatOf(xmltree.Text(el)); format.known() && !slices.Contains(sp.NameIDFormats, format) {
			sp.NameIDFormats = append(sp.NameIDFormats, format)
		}
	}
	sp.readAttributes(entity, role)
	sp.readNames(entity, role)
	err = sp.readKeys(role, now)
	if sp.SignsRequests && len(sp.SigningCertificates) == 0 {
		sp.warn("it says that it signs requests but lists no signing key, so its requests are refused")
	}
	return sp, err
}

func (sp *ServiceProvider) readEndpoints(elements []*etree.Element, usable ...Binding) []Endpoint {
	var endpoints []Endpoint
	for _, el := range elements {
		e := Endpoint{URL: xmltree.Attr(el, "Location"), ResponseURL: xmltree.Attr(el, "ResponseLocation"), Index: index(el)}
		uri := xmltree.Attr(el, "Binding")
		if uri == string(holderOfKeyNS) {
			uri, e.HolderOfKey = holderOfKeyNS.Attr(el, "ProtocolBinding"), true
		}
		e.Binding = bindingOf(uri)
		switch {
		case !slices.Contains(usable, e.Binding):
		case !isWebURL(e.URL) || e.ResponseURL != "" && !isWebURL(e.ResponseURL):
			sp.warn("endpoint %.100q is ignored: it is not an http or https address", e.URL)
		default:
			endpoints = append(endpoints, e)
		}
	}
	return endpoints
}

func (sp *ServiceProvider) readAttributes(entity, role *etree.Element) {
	for _, service := range defaultFirst(metadataNS.All(role, "AttributeConsumingService")) {
		set := AttributeSet{Index: index(service)}
		for _, el := range metadataNS.All(service, "RequestedAttribute") {
			set.Attributes = append(set.Attributes, RequestedAttribute{
				Name:         xmltree.Attr(el, "Name"),
				FriendlyName: xmltree.Attr(el, "FriendlyName"),
				Required:     isTrue(xmltree.Attr(el, "isRequired")),
			})
		}
		sp.AttributeSets = append(sp.AttributeSets, set)
	}
	tags := entityAttributesNS.First(metadataNS.First(entity, "Extensions"), "EntityAttributes")
	for _, tag := range assertionNS.All(tags, "Attribute") {
		value := xmltree.Text(assertionNS.First(tag, "AttributeValue"))
		if xmltree.Attr(tag, "Name") == "urn:oasis:names:tc:SAML:profiles:subject-id:req" &&
			slices.Contains([]string{"pairwise-id", "subject-id", "any"}, value) {
			sp.SubjectID = value
		}
	}
}

func (sp *ServiceProvider) readNames(entity, role *etree.Element) {
	ui := uiNS.First(metadataNS.First(role, "Extensions"), "UIInfo")
	name := cmp.Or(
		english(uiNS.All(ui, "DisplayName")),
		english(metadataNS.All(metadataNS.First(role, "AttributeConsumingService"), "ServiceName")),
		english(metadataNS.All(metadataNS.First(entity, "Organization"), "OrganizationDisplayName")))
	sp.Name = fmt.Sprintf("%.*s", maxName, strings.Join(strings.FieldsFunc(name, func(r rune) bool {
		return unicode.IsSpace(r) || unprintable(r)
	}), " "))
	if privacy := english(uiNS.All(ui, "PrivacyStatementURL")); isWebURL(privacy) {
		sp.PrivacyURL = privacy
	}
}

// english returns the text in English, or else in the first language given.
func english(translations []*etree.Element) string {
	if len(translations) == 0 {
		return ""
	}
	i := slices.IndexFunc(translations, func(el *etree.Element) bool { return strings.HasPrefix(xmltree.XML.Attr(el, "lang"), "en") })
	return xmltree.Text(translations[max(i, 0)])
}

// defaultFirst orders elements as SAML metadata 2.2.3 picks a default.
func defaultFirst(elements []*etree.Element) []*etree.Element {
	rank := func(el *etree.Element) int {
		switch value := xmltree.Attr(el, "isDefault"); {
		case isTrue(value):
			return 0
		case value == "":
			return 1
		default:
			return 2
		}
	}
	slices.SortStableFunc(elements, func(a, b *etree.Element) int { return rank(a) - rank(b) })
	return elements
}

// index is -1, which no request can name, for an element without a usable one.
func index(el *etree.Element) int {
	n, err := strconv.ParseUint(xmltree.Attr(el, "index"), 10, 16)
	if err != nil {
		return -1
	}
	return int(n)
}

func bindingOf(uri string) Binding {
	switch uri {
	case crewjam.HTTPRedirectBinding:
		return Redirect
	case crewjam.HTTPPostBinding:
		return POST
	case crewjam.HTTPArtifactBinding:
		return Artifact
	default:
		return ""
	}
}

func isTrue(value string) bool { return strings.EqualFold(value, "true") || value == "1" }

func unprintable(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }

func isWebURL(address string) bool {
	u, err := url.Parse(address)
	return err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" &&
		len(address) <= maxURL && !strings.ContainsFunc(address, unprintable)
}
