package saml_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"io"
	"net/url"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
)

func packings(text string) map[string][]byte {
	pack := func(open func(io.Writer) io.WriteCloser) []byte {
		var packed bytes.Buffer
		w := open(&packed)
		got(io.WriteString(w, text))
		got(0, w.Close())
		return packed.Bytes()
	}
	return map[string][]byte{
		"plain":   []byte(text),
		"BOM":     []byte("\uFEFF\r\n" + text),
		"deflate": pack(func(w io.Writer) io.WriteCloser { return got(flate.NewWriter(w, flate.BestSpeed)) }),
		"zlib":    pack(func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) }),
		"gzip":    pack(func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }),
	}
}

func TestAMessageIsReadHoweverItIsPacked(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org"}
	for name, packed := range packings(sp.Message("AuthnRequest", "", "", "<!-- ???>>>~~~ -->").XML) {
		for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.RawURLEncoding} {
			for _, binding := range []saml.Binding{saml.Redirect, saml.POST} {
				if m, err := saml.ReadMessage(binding, "SAMLRequest="+url.QueryEscape(encoding.EncodeToString(packed))); err != nil || m.Issuer() != sp.EntityID() {
					t.Errorf("%s by %s: %v", name, binding, err)
				}
			}
		}
	}
	for _, packed := range packings("<a>" + strings.Repeat(" ", 65<<10) + "</a>") {
		_, err := saml.ReadMessage(saml.POST, "SAMLRequest="+url.QueryEscape(base64.StdEncoding.EncodeToString(packed)))
		wantError(t, err, "larger than 64 KiB")
	}
}

func FuzzNoErrorRepeatsRawBytes(f *testing.F) {
	for _, text := range []string{"\x9c\x01\x02", "<a\xff\xfe/>", "<a>&\xff\x01;</a>", "<a>&\u202e;</a>", "<\u009b/>"} {
		for _, packed := range packings(text) {
			f.Add(packed)
		}
	}
	f.Fuzz(func(t *testing.T, packed []byte) {
		_, err := saml.ReadMessage(saml.POST, "SAMLRequest="+url.QueryEscape(base64.StdEncoding.EncodeToString(packed)))
		if err != nil && strings.ContainsFunc(err.Error(), func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsGraphic(r) }) {
			t.Errorf("%q", err)
		}
	})
}

func TestAFormatMayNameTheWrongVersion(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org"}
	for spelt, want := range map[string]saml.NameIDFormat{
		"2.0:nameid-format:unspecified": "", "2.0:nameid-format:emailAddress": saml.Email, "1.1:nameid-format:persistent": saml.Persistent,
	} {
		m := sp.Message("AuthnRequest", "", "", `<samlp:NameIDPolicy Format="urn:oasis:names:tc:SAML:`+spelt+`"/>`)
		asked := got(provider.CheckAuthnRequest(got(saml.ReadMessage(saml.POST, m.Form(""))), registered(t, sp.Metadata()), time.Now()))
		if asked.Failure != "" || asked.NameIDFormat != want {
			t.Errorf("%s: %+v", spelt, asked)
		}
	}
}

func TestADateThatWasNeverSetIsNoDate(t *testing.T) {
	for _, never := range []string{"0001-01-01T00:00:00Z", "0001-01-01T00:00:00", "0001-01-01T00:00:00-05:00"} {
		sp := samltest.SP{Host: "sp.example.org", RoleAttributes: `validUntil="` + never + `"`}
		if until := registered(t, samltest.Aggregate(`validUntil="`+never+`"`, sp.Metadata())).ValidUntil; !until.IsZero() {
			t.Errorf("%s is read as %s", never, until)
		}
	}
	sp := samltest.SP{Host: "sp.example.org"}
	m := sp.Message("LogoutRequest", "", `NotOnOrAfter="0001-01-01T00:00:00Z"`, "<saml:NameID>N</saml:NameID><samlp:SessionIndex/>")
	asked := got(provider.CheckLogoutRequest(got(saml.ReadMessage(saml.POST, m.Form(""))), registered(t, sp.Metadata()), time.Now()))
	if len(asked.SessionIndexes) > 0 {
		t.Errorf("%+v", asked)
	}
}

func TestASignatureThatCannotBeCheckedCountsForNothing(t *testing.T) {
	sp := samltest.SP{Host: "sp.example.org"}
	keyless, query := registered(t, sp.Metadata()), sp.Message("AuthnRequest", provider.SignOnURL, "", "").SignedQuery("", spKey())
	got(provider.CheckAuthnRequest(got(saml.ReadMessage(saml.Redirect, query)), keyless, time.Now()))
	keyless.SignsRequests = true
	_, err := provider.CheckAuthnRequest(got(saml.ReadMessage(saml.Redirect, query)), keyless, time.Now())
	wantError(t, err, "needs a signature")
}

func TestALogoutRequestExpiresWithTheLastAssertion(t *testing.T) {
	sp, now := samltest.SP{Host: "sp.example.org", LogoutBinding: samltest.POST}, time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	out := got(provider.RequestLogout(signWith(idpKey()), registered(t, sp.Metadata()), saml.NameID{Format: saml.Transient, Value: "N"}, "I", now))
	doc := samltest.Document(got(base64.StdEncoding.DecodeString(out.Form.Get("SAMLRequest"))))
	if doc.Attr("/LogoutRequest", "NotOnOrAfter") != "2030-01-01T00:05:00Z" {
		t.Errorf("%s", doc)
	}
}

func TestMetadataTellsPeopleWhomToAsk(t *testing.T) {
	p := provider
	p.About = saml.About{
		DisplayName: "R&D <Lab>", ErrorURL: "https://example.org/help?a&b", LogoURL: "https://example.org/logo.png", LogoWidth: 80, LogoHeight: 60,
		PrivacyURL: "https://example.org/privacy", TechnicalContact: "idp@example.org", SecurityContact: "cert@example.org",
	}
	doc := samltest.Document(got(p.Metadata([][]byte{idpKey().Certificate})))
	if err := samltest.Validate(doc); err != nil || doc.Text("//UIInfo/DisplayName") != "R&D <Lab>" || doc.Attr("//Logo", "width") != "80" ||
		doc.Attr("//IDPSSODescriptor", "errorURL") != p.About.ErrorURL || doc.Text("//ContactPerson/EmailAddress") != "mailto:idp@example.org" {
		t.Errorf("%v: %s", err, doc)
	}
}
