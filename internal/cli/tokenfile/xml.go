package tokenfile

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// xmlNames spells each element and attribute that is read. privacyIDEA writes them all in lower case.
const xmlNames = `KeyContainer Version EncryptionKey MACMethod MACKey KeyPackage Device DeviceInfo Manufacturer SerialNo Model
	StartDate ExpiryDate Key Id Algorithm Issuer AlgorithmParameters Suite HashAlgo ResponseFormat Length Encoding CheckDigits
	KeyReference Data Secret Counter Time TimeInterval TimeDrift Policy KeyUsage PINPolicy PINUsageMode PlainValue EncryptedValue
	ValueMAC EncryptionMethod CipherData CipherValue DerivedKey KeyDerivationMethod PBKDF2-params Salt Specified IterationCount
	KeyLength PRF Token Serial ProductName Applications Application Seed MovingFactor`

// readXML tells the formats apart by the outermost element.
func (f *File) readXML(text []byte, opts Options) error {
	root := rootElement(text)
	if strings.EqualFold(root, "Tokens") {
		return f.readSafeNet(text, opts)
	}
	if err := nameFormat(xmlFormats, []byte(root)); err != nil {
		return err
	}
	return f.readPSKC(text, root == "keycontainer", opts)
}

func rootElement(text []byte) string {
	for decoder := xml.NewDecoder(bytes.NewReader(text)); ; {
		token, err := decoder.Token()
		if start, ok := token.(xml.StartElement); ok || err != nil {
			return start.Name.Local
		}
	}
}

// A respeller gives names the case that xmlNames has.
type respeller struct {
	source   *xml.Decoder
	spelling map[string]string
	// entries counts the elements that hold a token, because an empty one takes far more memory than text.
	entries int
}

func (r *respeller) respell(name xml.Name) xml.Name {
	if known, ok := r.spelling[strings.ToLower(name.Local)]; ok {
		name.Local = known
	}
	return name
}

func (r *respeller) Token() (xml.Token, error) {
	token, err := r.source.Token()
	switch t := token.(type) {
	case xml.StartElement:
		t.Name = r.respell(t.Name)
		for i := range t.Attr {
			t.Attr[i].Name = r.respell(t.Attr[i].Name)
		}
		if slices.Contains([]string{"KeyPackage", "Token"}, t.Name.Local) {
			r.entries++
		}
		if r.entries > MaxEntries {
			return nil, tooMany()
		}
		return t, err
	case xml.EndElement:
		return xml.EndElement{Name: r.respell(t.Name)}, err
	}
	return token, err
}

// decodeXML reads the whole of text, with names in any case.
func decodeXML[T any](text []byte, format string) (*T, error) {
	names := &respeller{source: xml.NewDecoder(bytes.NewReader(text)), spelling: map[string]string{}}
	for name := range strings.FieldsSeq(xmlNames) {
		names.spelling[strings.ToLower(name)] = name
	}
	decoder, document := xml.NewTokenDecoder(names), new(T)
	if err := decoder.Decode(document); names.entries > MaxEntries {
		return nil, tooMany()
	} else if err != nil {
		return nil, fmt.Errorf("the file is not valid %s: %.200s", format, err.Error())
	}
	if err := decoder.Decode(new(struct{})); !errors.Is(err, io.EOF) {
		return nil, errors.New("the file goes on after its outermost element: import joined files one by one")
	}
	return document, nil
}
