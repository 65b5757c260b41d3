package saml

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/beevik/etree"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const (
	maxEncoded    = 128 << 10
	maxXML        = 64 << 10
	maxNodes      = 1000
	maxRelayState = 4096 // the bindings say 80, and few service providers keep to it
)

// A Message is something that claims to come from a service provider. Until an
// IdentityProvider has checked it against that provider's metadata, only its
// claimed issuer and its kind can be read. It can be checked once.
type Message struct {
	root       *etree.Element
	binding    Binding
	relayState string
	query      *querySignature
}

// A querySignature is the Redirect binding's signature over the query string.
type querySignature struct {
	method        xmlsig.Method
	signed, value []byte
}

// ReadMessage decodes a query string (Redirect), a form body (POST) or an
// envelope (SOAP), exactly as it was received.
func ReadMessage(binding Binding, received string) (*Message, error) {
	if len(received) > maxEncoded {
		return nil, fmt.Errorf("the message is larger than %d KiB", maxEncoded>>10)
	}
	m := &Message{binding: binding}
	var document []byte
	var err error
	switch binding {
	case Redirect, POST:
		document, err = m.readForm(received)
	case SOAP:
		document = []byte(received)
	case Artifact:
		fallthrough
	default:
		err = fmt.Errorf("binding %.32q is unknown", binding)
	}
	if err != nil {
		return nil, err
	}
	if len(document) > maxXML {
		return nil, fmt.Errorf("the message's XML is larger than %d KiB once decoded and inflated", maxXML>>10)
	}
	if m.root, err = xmltree.Parse(document, maxNodes); err != nil {
		return nil, err
	}
	if binding == SOAP {
		bodies := soapNS.All(m.root, "Body")
		if !soapNS.Is(m.root, "Envelope") || len(bodies) != 1 || len(bodies[0].ChildElements()) != 1 {
			return nil, errors.New("the message is not a SOAP 1.1 envelope with one element in its body")
		}
		m.root = bodies[0].ChildElements()[0]
	}
	if m.root.NamespaceURI() != string(protocolNS) {
		return nil, fmt.Errorf("element %.64q is not a SAML 2.0 protocol message", m.root.Tag)
	}
	if len(assertionNS.All(m.root, "Issuer")) != 1 || m.Issuer() == "" || len(m.Issuer()) > maxEntityID {
		return nil, fmt.Errorf("the message must have one Issuer of 1 to %d bytes", maxEntityID)
	}
	return m, nil
}

// Issuer returns the entity ID that the message claims to come from.
func (m *Message) Issuer() string { return xmltree.Text(assertionNS.First(m.root, "Issuer")) }

// IsLogoutResponse tells apart the two messages that reach a logout service.
func (m *Message) IsLogoutResponse() bool { return m.root.Tag == "LogoutResponse" }

// A parameter keeps its raw form, because that is what a query signature covers.
type parameter struct{ raw, value string }

func readParameters(form string) (map[string]parameter, error) {
	parameters := make(map[string]parameter)
	for pair := range strings.SplitSeq(strings.TrimPrefix(strings.TrimSpace(form), "?"), "&") {
		name, raw, _ := strings.Cut(pair, "=")
		switch name {
		case "SAMLRequest", "SAMLResponse", "RelayState", "SigAlg", "Signature":
			if _, repeated := parameters[name]; repeated {
				return nil, fmt.Errorf("parameter %s is repeated", name)
			}
			value, err := url.QueryUnescape(raw)
			if err != nil {
				return nil, fmt.Errorf("parameter %s is not URL-encoded", name)
			}
			parameters[name] = parameter{raw: pair, value: value}
		}
	}
	return parameters, nil
}

func (m *Message) readForm(form string) ([]byte, error) {
	parameters, err := readParameters(form)
	if err != nil {
		return nil, err
	}
	content, isRequest := parameters["SAMLRequest"]
	response, isResponse := parameters["SAMLResponse"]
	if isRequest == isResponse {
		return nil, errors.New("the message must have one SAMLRequest or SAMLResponse parameter")
	} else if isResponse {
		content = response
	}
	m.relayState = parameters["RelayState"].value
	if len(m.relayState) > maxRelayState || !utf8.ValidString(m.relayState) {
		return nil, fmt.Errorf("RelayState must be at most %d bytes of UTF-8", maxRelayState)
	}
	document, err := content.bytes()
	if err != nil {
		return nil, errors.New("the SAML parameter is not base64")
	}
	if signature, signed := parameters["Signature"]; signed && m.binding == Redirect {
		if !xmltree.Legible(parameters["SigAlg"].value) {
			return nil, errors.New("the SigAlg parameter is not text")
		}
		covered := content.raw
		if relayState, present := parameters["RelayState"]; present {
			covered += "&" + relayState.raw
		}
		m.query = &querySignature{method: xmlsig.Method(parameters["SigAlg"].value), signed: []byte(covered + "&" + parameters["SigAlg"].raw)}
		if m.query.value, err = signature.bytes(); err != nil {
			return nil, errors.New("the Signature parameter is not base64")
		}
	}
	return unpack(document)
}
