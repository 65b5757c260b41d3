package saml

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"errors"
	"io"
	"strings"
	"unicode/utf8"
)

// Libraries differ in how they pack a message. No signature depends on it: one covers
// the query as it was sent, and the other the XML.

// bytes decodes base64 in either alphabet, padded or not, whose plus signs may have arrived as spaces.
func (p parameter) bytes() ([]byte, error) {
	text := strings.Map(func(r rune) rune {
		switch r {
		case ' ', '-':
			return '+'
		case '_':
			return '/'
		case '\t', '\r', '\n':
			return -1
		}
		return r
	}, p.value)
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
}

// unpack takes XML that is plain or compressed, whatever its binding. It returns at most one byte over the limit.
func unpack(packed []byte) ([]byte, error) {
	// Deflate data can begin with "<" too, but is not UTF-8.
	if beginsAsXML(packed) && utf8.Valid(packed) {
		return packed, nil
	}
	var r io.Reader
	var err error
	if r, err = zlib.NewReader(bytes.NewReader(packed)); err != nil {
		if r, err = gzip.NewReader(bytes.NewReader(packed)); err != nil {
			r = flate.NewReader(bytes.NewReader(packed))
		}
	}
	document, err := io.ReadAll(io.LimitReader(r, maxXML+1))
	if err != nil || len(document) <= maxXML && !beginsAsXML(document) {
		return nil, errors.New("the message is not XML in UTF-8, and does not inflate to it")
	}
	return document, nil
}

func beginsAsXML(document []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(document, "\uFEFF \t\r\n"), []byte("<"))
}
