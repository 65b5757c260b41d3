package tokenfile

import (
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// The XML that comes with SafeNet's (once Aladdin's) eToken PASS.
type (
	safeNetFile struct {
		Tokens []safeNetToken `xml:"Token"`
	}
	safeNetToken struct {
		Serial       string `xml:",attr"`
		ProductName  string
		Applications []safeNetApplication `xml:"Applications>Application"`
		otherFields
	}
	safeNetApplication struct {
		Seed, MovingFactor string
		otherFields
	}
	// otherFields holds the other attributes and elements.
	otherFields struct {
		Attributes []xml.Attr `xml:",any,attr"`
		Elements   []struct {
			XMLName xml.Name
			Content string `xml:",chardata"`
		} `xml:",any"`
	}
)

func (f *File) readSafeNet(text []byte, opts Options) error {
	document, err := decodeXML[safeNetFile](text, "SafeNet XML")
	if err != nil {
		return err
	}
	for i, token := range document.Tokens {
		if err := f.add(fmt.Sprintf("token %d", i+1), token.draft(), opts); err != nil {
			return err
		}
	}
	return nil
}

func (t safeNetToken) draft() draft {
	d := draft{Token: otpseed.Token{Serial: strings.TrimSpace(t.Serial), Model: strings.TrimSpace(t.ProductName)}}
	if len(t.Applications) != 1 {
		d.skip = errors.New("it does not have exactly one application")
		return d
	}
	var f fields
	app := t.Applications[0]
	others := slices.Concat(t.Attributes, app.Attributes)
	for _, element := range slices.Concat(t.Elements, app.Elements) {
		others = append(others, xml.Attr{Name: element.XMLName, Value: element.Content})
	}
	for _, other := range others {
		if r, ok := restrictionNamed(other.Name.Local); ok {
			f.Fail(r.check(other.Value))
		}
	}
	d.Seed = f.Seed(otpseed.Hex, app.Seed)
	d.Counter, d.counted = f.Count("counter", app.MovingFactor), strings.TrimSpace(app.MovingFactor) != ""
	d.usual, d.skip = otp.Params{Kind: otp.HOTP, Algorithm: algorithmOfSize(d.Seed)}, f.Err
	return d
}
