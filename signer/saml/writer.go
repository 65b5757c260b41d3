package saml

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	dsig "github.com/russellhaering/goxmldsig"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
)

// A writer builds a message directly in exclusive canonical form, so the bytes
// that are sent are the bytes that are hashed, with no tree in between.
//
// Its callers keep that form by three rules: an element declares the prefixes
// it uses unless an ancestor uses them, attributes come in alphabetical order,
// and no element is self-closing. The first error sticks.
type writer struct {
	out []byte
	err error
}

// markup writes constant XML.
func (w *writer) markup(pieces ...string) {
	for _, piece := range pieces {
		w.out = append(w.out, piece...)
	}
}

// attr writes an attribute, unless it is empty.
func (w *writer) attr(name, value string) {
	if value != "" {
		w.markup(" ", name, `="`)
		w.escape(value, true)
		w.markup(`"`)
	}
}

func (w *writer) timeAttr(name string, t time.Time) {
	w.markup(" ", name, `="`)
	w.out = t.UTC().AppendFormat(w.out, time.RFC3339)
	w.markup(`"`)
}

// element writes an element that holds only text.
func (w *writer) element(name, text string) {
	w.markup("<", name)
	w.finish(name, text)
}

// finish ends a start tag, and writes text and the end tag.
func (w *writer) finish(name, text string) {
	w.markup(">")
	w.escape(text, false)
	w.markup("</", name, ">")
}

func (w *writer) binary(name string, value []byte) {
	w.markup("<", name, ">")
	w.out = base64.StdEncoding.AppendEncode(w.out, value)
	w.markup("</", name, ">")
}

// escape follows Canonical XML 2.3, under which tabs and line breaks survive parsing.
func (w *writer) escape(text string, inAttr bool) {
	plain := 0
	for plain < len(text) && isPlain(text[plain]) {
		plain++
	}
	w.out, text = append(w.out, text[:plain]...), text[plain:]
	if !utf8.ValidString(text) {
		w.fail(errors.New("a value is not UTF-8"))
	}
	for _, r := range text {
		switch {
		case r == '&':
			w.markup("&amp;")
		case r == '<':
			w.markup("&lt;")
		case r == '\r':
			w.markup("&#xD;")
		case r == '>' && !inAttr:
			w.markup("&gt;")
		case r == '"' && inAttr:
			w.markup("&quot;")
		case r == '\t' && inAttr:
			w.markup("&#x9;")
		case r == '\n' && inAttr:
			w.markup("&#xA;")
		case r < ' ' && r != '\t' && r != '\n', r == 0xFFFE, r == 0xFFFF:
			w.fail(fmt.Errorf("a value holds %U, which XML cannot carry", r))
		default:
			w.out = utf8.AppendRune(w.out, r)
		}
	}
}

func isPlain(b byte) bool {
	return b >= ' ' && b < utf8.RuneSelf && b != '&' && b != '<' && b != '>' && b != '"'
}

func (w *writer) fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

// A signable is an element under way: where it starts, and where its signature belongs.
type signable struct {
	id               string
	start, signature int
}

// A header is the attributes that every protocol message starts with.
type header struct {
	destination, inResponseTo string
	now                       time.Time
	// expires is set for a LogoutRequest.
	expires time.Time
}

// begin writes the start tag and Issuer of a protocol message.
func (w *writer) begin(prefix, name, issuer string, h header) signable {
	s := signable{id: newID(), start: len(w.out)}
	w.markup("<", prefix, ":", name, " xmlns:", prefix, `="`+string(protocolNS)+`"`)
	w.attr("Destination", h.destination)
	w.attr("ID", s.id)
	w.attr("InResponseTo", h.inResponseTo)
	w.timeAttr("IssueInstant", h.now)
	if !h.expires.IsZero() {
		w.timeAttr("NotOnOrAfter", h.expires)
	}
	w.markup(` Version="2.0"><saml:Issuer` + declareSAML)
	w.finish("saml:Issuer", issuer)
	s.signature = len(w.out)
	return s
}

const (
	declareSAML  = ` xmlns:saml="` + string(assertionNS) + `"`
	declareDS    = ` xmlns:ds="` + string(xmlsig.NS) + `"`
	statusPrefix = "urn:oasis:names:tc:SAML:2.0:status:"
)

func (w *writer) status(prefix string, status Status) {
	top := "Responder"
	switch status {
	case "", PartialLogout:
		top = "Success"
	case InvalidNameIDPolicy, RequestUnsupported, UnknownPrincipal:
		top = "Requester"
	case AuthnFailed, NoAuthnContext, NoPassive, RequestDenied:
	}
	w.markup("<", prefix, ":Status><", prefix, `:StatusCode Value="`+statusPrefix, top, `">`)
	if status != "" {
		w.markup("<", prefix, ":StatusCode")
		w.attr("Value", statusPrefix+string(status))
		w.markup("></", prefix, ":StatusCode>")
	}
	w.markup("</", prefix, ":StatusCode></", prefix, ":Status>")
}

// sign signs the element that has just been completed.
func (w *writer) sign(s signable, key Key) {
	method, err := xmlsig.MethodFor(key.Signer.Public())
	if w.fail(err); w.err != nil {
		return
	}
	digest := sha256.Sum256(w.out[s.start:])

	// On its own SignedInfo declares ds; inside Signature it inherits it.
	const alone = "<ds:SignedInfo" + declareDS + ">"
	info := writer{out: make([]byte, 0, 1024)}
	info.markup(alone+`<ds:CanonicalizationMethod Algorithm="`+string(xmlsig.Exclusive)+`"></ds:CanonicalizationMethod>`+
		`<ds:SignatureMethod Algorithm="`, string(method), `"></ds:SignatureMethod><ds:Reference URI="#`, s.id, `"><ds:Transforms>`+
		`<ds:Transform Algorithm="`+string(dsig.EnvelopedSignatureAltorithmId)+`"></ds:Transform>`+
		`<ds:Transform Algorithm="`+string(xmlsig.Exclusive)+`"></ds:Transform></ds:Transforms>`+
		`<ds:DigestMethod Algorithm="`+xmlsig.SHA256+`"></ds:DigestMethod>`)
	info.binary("ds:DigestValue", digest[:])
	info.markup("</ds:Reference></ds:SignedInfo>")
	value, err := method.Sign(key.Signer, info.out)
	if w.fail(err); w.err != nil {
		return
	}

	signature := writer{out: make([]byte, 0, 3072)}
	signature.markup("<ds:Signature" + declareDS + "><ds:SignedInfo>")
	signature.out = append(signature.out, info.out[len(alone):]...)
	signature.binary("ds:SignatureValue", value)
	signature.keyInfo("", key.Certificate)
	signature.markup("</ds:Signature>")
	w.out = slices.Insert(w.out, s.signature, signature.out...)
}

func (w *writer) keyInfo(declaration string, certificate []byte) {
	w.markup("<ds:KeyInfo", declaration, "><ds:X509Data>")
	w.binary("ds:X509Certificate", certificate)
	w.markup("</ds:X509Data></ds:KeyInfo>")
}
