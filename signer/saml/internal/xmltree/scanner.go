// Package xmltree reads XML that anyone may have written, within fixed limits,
// into etree elements. It expands no entity, fetches nothing and drops comments,
// which no signature over a SAML element covers.
package xmltree

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/beevik/etree"
)

// Limits on the shape of a document.
const (
	MaxDepth      = 32
	MaxAttributes = 64      // on one element, namespace declarations included
	MaxNamespaces = 128     // declarations in scope at once
	MaxToken      = 4 << 20 // bytes in one tag or one run of text
)

// maxPassedOver bounds the nesting within an element that is being passed over.
const maxPassedOver = 10_000

// A LimitError reports an element that was passed over for its size or shape.
// The scanner can go on after Fill returns one.
type LimitError string

func (e LimitError) Error() string { return string(e) }

func exceeded(format string, limit int) error { return LimitError(fmt.Sprintf(format, limit)) }

// A Scanner reads one UTF-8 document a piece at a time.
type Scanner struct {
	source  *recorder
	decoder *xml.Decoder
	open    []openTag
}

type openTag struct {
	name       xml.Name
	namespaces int
}

// NewScanner reads from r, which holds UTF-8 whatever the document declares.
func NewScanner(r io.Reader) *Scanner {
	source := &recorder{Reader: bufio.NewReader(r)}
	if mark, _ := source.Peek(3); string(mark) == "\uFEFF" {
		_, _ = source.Discard(3) // cannot fail after Peek
	}
	decoder := xml.NewDecoder(source)
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	return &Scanner{source: source, decoder: decoder}
}

// Parse reads a whole document that has at most maxNodes elements and runs of text.
func Parse(document []byte, maxNodes int) (*etree.Element, error) {
	s := NewScanner(bytes.NewReader(document))
	root, err := s.Root()
	if err != nil {
		return nil, err
	}
	if err := s.Fill(root, maxNodes, len(document)); err != nil {
		return nil, err
	}
	return root, s.End()
}

// Root returns the document's element, still empty.
func (s *Scanner) Root() (*etree.Element, error) {
	root, err := s.topLevel()
	if err == nil && root == nil {
		return nil, errors.New("the document holds no XML element")
	}
	return root, err
}

// End checks that nothing follows the document's element.
func (s *Scanner) End() error {
	extra, err := s.topLevel()
	if extra != nil {
		return s.malformed("a second top-level element")
	}
	return err
}

func (s *Scanner) topLevel() (*etree.Element, error) {
	for {
		token, err := s.Next()
		if errors.Is(err, io.EOF) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		switch token := token.(type) {
		case *etree.Element:
			return token, nil
		case *etree.CharData:
			if strings.TrimSpace(token.Data) != "" {
				return nil, s.malformed("text outside any element")
			}
		}
	}
}

// Fill reads the content of el, which Next or Root has just returned.
func (s *Scanner) Fill(el *etree.Element, maxNodes, maxBytes int) error {
	depth, start := len(s.open), s.decoder.InputOffset()
	var over error
	for nodes := 0; len(s.open) >= depth; {
		token, err := s.Next()
		if _, limit := errors.AsType[LimitError](err); err != nil && !limit {
			return cmp.Or(fatal(over), err)
		}
		if token != nil {
			nodes++
		}
		switch {
		case over != nil:
		case err != nil:
			over = err
		case nodes > maxNodes:
			over = exceeded("the XML has more than %d nodes", maxNodes)
		case s.decoder.InputOffset()-start > int64(maxBytes):
			over = exceeded("the XML is larger than %d KiB", maxBytes>>10)
		case token == nil:
			el = el.Parent()
		default:
			el.AddChild(token)
			if child, ok := token.(*etree.Element); ok {
				el = child
			}
		}
		if len(s.open) > maxPassedOver {
			return fatal(over)
		}
	}
	return over
}

// fatal keeps the words of a LimitError, but not its promise that the scanner can go on.
func fatal(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(err.Error())
}

// Next returns an empty element at a start tag, nil at an end tag, a run of
// text or a processing instruction.
func (s *Scanner) Next() (etree.Token, error) {
	for {
		s.source.forget(s.decoder.InputOffset())
		token, err := s.decoder.RawToken()
		var syntax *xml.SyntaxError
		switch {
		case errors.As(err, &syntax):
			return nil, s.malformed(syntax.Msg)
		case errors.Is(err, io.EOF) && len(s.open) > 0:
			return nil, s.malformed("the document is cut short")
		case err != nil:
			return nil, err
		}
		switch token := token.(type) {
		case xml.StartElement:
			return s.start(token)
		case xml.EndElement:
			if len(s.open) == 0 || s.open[len(s.open)-1].name != token.Name {
				return nil, s.malformed(fmt.Sprintf("unexpected end tag %.64q", token.Name.Local))
			}
			s.open = s.open[:len(s.open)-1]
			return nil, nil
		case xml.CharData:
			return etree.NewText(string(token)), nil
		case xml.ProcInst:
			return etree.NewProcInst(token.Target, string(token.Inst)), nil
		case xml.Directive:
			return nil, errors.New("the XML carries a DTD, which is never accepted")
		}
	}
}

func (s *Scanner) start(tag xml.StartElement) (etree.Token, error) {
	opened := openTag{name: tag.Name}
	if len(s.open) > 0 {
		opened.namespaces = s.open[len(s.open)-1].namespaces
	}
	for _, attr := range tag.Attr {
		if attr.Name.Space == "xmlns" {
			opened.namespaces++
		}
	}
	switch s.open = append(s.open, opened); {
	case len(s.open) > MaxDepth:
		return nil, exceeded("the XML is nested more than %d deep", MaxDepth)
	case len(tag.Attr) > MaxAttributes:
		return nil, exceeded("an XML element has more than %d attributes", MaxAttributes)
	case opened.namespaces > MaxNamespaces:
		return nil, exceeded("the XML has more than %d namespaces in scope", MaxNamespaces)
	}
	tag, err := s.normalise(tag)
	if err != nil {
		return nil, err
	}
	el := etree.NewElement(qualified(tag.Name))
	for i, attr := range tag.Attr {
		el.CreateAttr(qualified(attr.Name), attr.Value)
		if len(el.Attr) != i+1 {
			return nil, s.malformed(fmt.Sprintf("attribute %.64q is repeated", attr.Name.Local))
		}
	}
	return el, nil
}

// normalise turns literal tabs and line breaks in attribute values into spaces
// and leaves character references alone (XML 1.0, 3.3.3). encoding/xml omits
// this step, and a signature made by any other parser depends on it.
func (s *Scanner) normalise(tag xml.StartElement) (xml.StartElement, error) {
	if !slices.ContainsFunc(tag.Attr, func(a xml.Attr) bool { return strings.ContainsAny(a.Value, "\t\n") }) {
		return tag, nil
	}
	flat := strings.NewReplacer("\r\n", " ", "\r", " ", "\n", " ", "\t", " ").Replace(string(s.source.token))
	token, err := xml.NewDecoder(strings.NewReader(flat)).RawToken()
	tag, ok := token.(xml.StartElement)
	if err != nil || !ok {
		return tag, s.malformed("unreadable start tag")
	}
	return tag, nil
}

func (s *Scanner) malformed(cause string) error {
	line, _ := s.decoder.InputPos()
	if !Legible(cause) { // encoding/xml repeats what it could not read
		cause = "it holds bytes that are not text"
	}
	return fmt.Errorf("malformed XML at line %d: %.200s", line, cause)
}

func qualified(name xml.Name) string {
	if name.Space == "" {
		return name.Local
	}
	return name.Space + ":" + name.Local
}

// A recorder keeps the bytes of the token being read, and so bounds it.
type recorder struct {
	*bufio.Reader
	token  []byte
	offset int64 // of token[0] in the document
}

func (r *recorder) ReadByte() (byte, error) {
	if len(r.token) > MaxToken {
		return 0, fmt.Errorf("an XML tag or text is longer than %d MiB", MaxToken>>20)
	}
	b, err := r.Reader.ReadByte()
	if err == nil {
		r.token = append(r.token, b)
	}
	return b, err
}

func (r *recorder) forget(before int64) {
	r.token = append(r.token[:0], r.token[before-r.offset:]...)
	r.offset = before
}
