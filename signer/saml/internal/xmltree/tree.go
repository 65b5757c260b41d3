package xmltree

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"strings"
	"unicode"

	"github.com/beevik/etree"
)

// A Namespace finds elements by their expanded names, whatever prefixes a
// document chose. Its methods, and this file's functions, take a nil element
// for one that is absent.
type Namespace string

// Is reports whether el has this name.
func (n Namespace) Is(el *etree.Element, name string) bool {
	return el != nil && el.Tag == name && el.NamespaceURI() == string(n)
}

// All returns the children of el that have this name.
func (n Namespace) All(el *etree.Element, name string) []*etree.Element {
	if el == nil {
		return nil
	}
	var found []*etree.Element
	for _, token := range el.Child {
		if child, ok := token.(*etree.Element); ok && n.Is(child, name) {
			found = append(found, child)
		}
	}
	return found
}

// First follows a path of child names, taking the first match at each step.
func (n Namespace) First(el *etree.Element, path ...string) *etree.Element {
	for _, name := range path {
		all := n.All(el, name)
		if len(all) == 0 {
			return nil
		}
		el = all[0]
	}
	return el
}

// Attr returns an attribute of this namespace, trimmed.
func (n Namespace) Attr(el *etree.Element, name string) string {
	if el == nil {
		return ""
	}
	for _, attr := range el.Attr {
		if attr.Key == name && attr.Space != "xmlns" && namespaceOf(el, attr) == n {
			return strings.TrimSpace(attr.Value)
		}
	}
	return ""
}

// XML is the namespace of the reserved prefix xml.
const XML Namespace = "http://www.w3.org/XML/1998/namespace"

func namespaceOf(el *etree.Element, attr etree.Attr) Namespace {
	switch attr.Space {
	case "":
		return ""
	case "xml":
		return XML
	}
	for ; el != nil; el = el.Parent() {
		if declaration := el.SelectAttr("xmlns:" + attr.Space); declaration != nil {
			return Namespace(declaration.Value)
		}
	}
	return Namespace(attr.Space + ":") // undeclared, so it matches nothing
}

// CompareAttrs orders two attributes of el by namespace, then name.
func CompareAttrs(el *etree.Element, a, b etree.Attr) int {
	if order := strings.Compare(string(namespaceOf(el, a)), string(namespaceOf(el, b))); order != 0 {
		return order
	}
	return strings.Compare(a.Key, b.Key)
}

// Attr returns an attribute that has no prefix, trimmed.
func Attr(el *etree.Element, name string) string { return Namespace("").Attr(el, name) }

// Text returns all the text directly inside el, trimmed, so that nothing placed
// in the middle of a value can cut it short.
func Text(el *etree.Element) string {
	if el == nil {
		return ""
	}
	var text strings.Builder
	for _, token := range el.Child {
		if data, ok := token.(*etree.CharData); ok {
			text.WriteString(data.Data)
		}
	}
	return strings.TrimSpace(text.String())
}

// Legible reports whether text can be shown to a person as it is.
func Legible(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsGraphic(r) })
}

// Base64 decodes text that may be broken into lines and indented.
func Base64(text string) ([]byte, error) {
	return base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
}

// Detach returns a copy of el that declares every namespace it inherited.
func Detach(el *etree.Element) *etree.Element {
	detached := el.Copy()
	declared := make(map[string]bool)
	for from := el; from != nil; from = from.Parent() {
		for _, attr := range from.Attr {
			if IsDeclaration(attr) && !declared[attr.FullKey()] {
				declared[attr.FullKey()] = true
				detached.CreateAttr(attr.FullKey(), attr.Value)
			}
		}
	}
	return detached
}

// IsDeclaration reports whether attr declares a namespace.
func IsDeclaration(attr etree.Attr) bool {
	return attr.Space == "xmlns" || attr.Space == "" && attr.Key == "xmlns"
}

// Unmarshal fills a struct from el as encoding/xml would.
func Unmarshal[T any](el *etree.Element, into *T) error {
	return xml.Unmarshal(Bytes(Detach(el)), into)
}

// Bytes writes el with the escaping and end tags of canonical XML.
func Bytes(el *etree.Element) []byte {
	var out bytes.Buffer
	el.WriteTo(&out, &etree.WriteSettings{CanonicalAttrVal: true, CanonicalEndTags: true, CanonicalText: true})
	return out.Bytes()
}
