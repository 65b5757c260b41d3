package tokenfile

import (
	"errors"
	"regexp"
)

// A foreignFormat is one that is recognised, so that it can be named, and is not read.
type foreignFormat struct{ mark, description string }

const (
	askForPSKC    = ": ask the vendor for PSKC (RFC 6030)"
	notOATH       = ", whose tokens are not HOTP or TOTP"
	decryptFirst  = ": decrypt it, and pipe the result in as -"
	unpackFirst   = " archive: unpack it first"
	forSubscriber = ", which lists people and not serials: give it to keyward subscriber import"
)

// binaryFormats are matched against the first bytes of a file, each byte as the character of that number.
var binaryFormats = []foreignFormat{
	{`(?s)^PK\x03\x04.*(\[Content_Types\]\.xml|xl/|opendocument\.spreadsheet)`, "a spreadsheet (xlsx or ods): save it as CSV"},
	{`^PK(\x03\x04|\x05\x06|\x07\x08)`, "a zip" + unpackFirst},
	{`^\xd0\xcf\x11\xe0`, "an old or encrypted Office document (xls or xlsx): save it as CSV"},
	{`^\x1f\x8b`, "a gzip" + unpackFirst},
	{`^7z\xbc\xaf`, "a 7z" + unpackFirst},
	{`^Rar!\x1a`, "a RAR" + unpackFirst},
	{`^%PDF-`, "a PDF document" + askForPSKC},
	{`^(\x89PNG|\xff\xd8\xff)`, "a picture: scan its QR code, and import the link that it holds"},
	{`(?s)^([\x84\x8c\xc1\xc3].|[\x85\xc1]..)[\x03-\x06]`, "encrypted with GPG" + decryptFirst},
	{`^age-encryption\.org/`, "encrypted with age" + decryptFirst},
}

// textFormats are tried on text that has no header.
var textFormats = []foreignFormat{
	{`-----BEGIN PGP MESSAGE-----`, "encrypted with GPG" + decryptFirst},
	{`-----BEGIN AGE ENCRYPTED FILE-----`, "encrypted with age" + decryptFirst},
	{`-----BEGIN (PKCS7|CMS)-----`, "an S/MIME or CMS message" + decryptFirst},
	{`(?im)^\s*scc(AuthenticatorId|TokenData):`, "an Aladdin or SafeNet .dat file" + askForPSKC},
	{`(?im)^D[CH]\s.*(FILE\s*=|vasco|onespan|digipass)`, "a Vasco (OneSpan) DPX file" + askForPSKC},
	{`(?m)^[ \t]*(HOTP(/\w+)*|MOTP)[ \t]+\S+[ \t]+\S+[ \t]+[[:xdigit:]]{16}`, "a users.oath file" + forSubscriber},
	{`^\s*[A-Z2-7]{16,}\s*\n" [A-Z_]+`, "a .google_authenticator file" + forSubscriber},
	{`(?m)^[^\s:,]+:[\w+/=*-]+,[\w+/=-]{40,}`, "a pam_u2f file" + forSubscriber},
	{`(?im)^dn::? `, "LDIF" + forSubscriber},
	{`^\s*(\{\s*"|\[\s*\{)`, "JSON: export otpauth links instead, or give a list of people to keyward subscriber import"},
}

// xmlFormats are matched against the name of the outermost element.
var xmlFormats = []foreignFormat{
	{`(?i)^TKNBatch$`, "an RSA SecurID file (sdtid)" + notOATH},
	{`(?i)^SecretContainer$`, "a draft of PSKC that is older than RFC 6030" + askForPSKC},
	{`(?i)^Workbook$`, "a spreadsheet in XML: save it as CSV"},
}

// nameFormat returns an error that names the first format to match, or nil.
func nameFormat(formats []foreignFormat, text []byte) error {
	for _, format := range formats {
		if regexp.MustCompile(format.mark).Match(text[:min(len(text), 64<<10)]) {
			return errors.New("the file is " + format.description)
		}
	}
	return nil
}

func nameBinaryFormat(head []byte) error {
	characters := make([]rune, len(head))
	for i, b := range head {
		characters[i] = rune(b)
	}
	defer clear(characters)
	return nameFormat(binaryFormats, []byte(string(characters)))
}
