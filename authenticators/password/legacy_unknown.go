package password

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// An UnknownScheme is a hash that ParseLegacy recognises and does not read.
type UnknownScheme struct {
	// Name is one of this package's constants, such as "scrypt" or "{SASL}". It
	// is never copied from the text, which may be a password in the clear.
	Name string
}

func (e *UnknownScheme) Error() string { return "its scheme is not supported: " + e.Name }

var (
	// A "!" or "*" after the tag locks the account, and is no scheme.
	taggedHash = regexp.MustCompile(`^(\{[\w.-]{1,40}\})([^!*].*)?$`)
	// Before the first "$" comes a name, or else the name is between the first two.
	modularHash = regexp.MustCompile(`^(\$?[\w-]{1,40})[^$]*\$.`)

	unreadTags = []string{
		"{SASL}", "{KERBEROS}", "{K5KEY}", "{RADIUS}", "{UNIX}", "{MD5}", "{SMD5}", "{MD4}", "{NS-MTA-MD5}", "{APR1}", "{BSDMD5}",
		"{NT}", "{NTHASH}", "{NTLM}", "{LANMAN}", "{SCRYPT}", "{PKCS5S2}", "{GOST_YESCRYPT}", "{SSHA224}", "{SHA224}", "{BCRYPT}",
		"{SCRAM-SHA-1}", "{SCRAM-SHA-256}", "{CRAM-MD5}", "{DIGEST-MD5}", "{PLAIN-MD5}", "{AES}", "{3DES}", "{BLOWFISH}", "{RC4}",
		"{TOTP1}", "{TOTP256}", "{TOTP512}", "{TOTP1ANDPW}", "{TOTP256ANDPW}", "{TOTP512ANDPW}",
		"{CLEAR}", "{CLEARTEXT}", "{PLAIN}", "{BASE64}",
	}
	unreadPrefixes = map[string]string{
		"$2": "bcrypt's first version", "$2x": "bcrypt's faulty $2x$", "$3": "NT", "$NT": "NT",
		"$7": "scrypt", "$scrypt": "scrypt", "scrypt": "scrypt", "$gy": "gost-yescrypt", "$sm3": "SM3-crypt", "$sm3y": "sm3-yescrypt",
		"$md5": "Sun MD5-crypt", "$sha1": "SHA1-crypt", "$scram": "SCRAM", "SCRAM-SHA-256": "SCRAM", "$p5k2": "PBKDF2 as $p5k2$",
		"pbkdf2": "Werkzeug's PBKDF2", "md5": "Django's salted MD5", "sha1": "Django's salted SHA-1", "crypt": "DES crypt",
		"U": "Drupal's hash of an older hash",
	}
	unreadShapes = []struct {
		name  string
		shape *regexp.Regexp
	}{
		{"DES crypt", regexp.MustCompile(`^[./0-9A-Za-z]{12}[.26AEIMQUYcgkosw]$`)},
		{"BSDi's DES crypt", regexp.MustCompile(`^_[./0-9A-Za-z]{18}[.26AEIMQUYcgkosw]$`)},
		{"NT or bare MD5", regexp.MustCompile(`^[[:xdigit:]]{32}$`)},
		{"bare SHA-1", regexp.MustCompile(`^[[:xdigit:]]{40}$`)},
		{"bare SHA-256", regexp.MustCompile(`^[[:xdigit:]]{64}$`)},
		{"bare SHA-512", regexp.MustCompile(`^[[:xdigit:]]{128}$`)},
	}
)

// schemeName names the scheme of a hash that was not read. It is empty for text that does not look like a hash.
func schemeName(text string) string {
	if match := taggedHash.FindStringSubmatch(text); match != nil {
		tag := strings.ToUpper(match[1])
		if i := slices.Index(unreadTags, tag); i >= 0 {
			return unreadTags[i]
		}
		if text = match[2]; tag != "{CRYPT}" {
			return "an unlisted {…} scheme"
		}
	}
	if match := modularHash.FindStringSubmatch(text); match != nil {
		if text[0] == '$' {
			return cmp.Or(unreadPrefixes[match[1]], "an unlisted $…$ scheme")
		}
		return unreadPrefixes[match[1]]
	}
	for _, known := range unreadShapes {
		if known.shape.MatchString(text) {
			return known.name
		}
	}
	return ""
}
