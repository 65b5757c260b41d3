package federation

import (
	"fmt"
	"net/mail"
	"net/url"
	"strings"
	"unicode"
)

// About is what the identity provider's metadata tells people.
type About struct {
	// DisplayName is the scope if left empty.
	DisplayName string `toml:"display_name,omitempty"`
	// ErrorURL is the front end's own page if left empty.
	ErrorURL       string `toml:"error_url,omitempty"`
	InformationURL string `toml:"information_url,omitempty"`
	PrivacyURL     string `toml:"privacy_url,omitempty"`
	LogoURL        string `toml:"logo_url,omitempty"`
	// LogoWidth and LogoHeight are 80 and 60 pixels if left out.
	LogoWidth        int    `toml:"logo_width,omitempty"`
	LogoHeight       int    `toml:"logo_height,omitempty"`
	TechnicalContact string `toml:"technical_contact,omitempty"`
	SupportContact   string `toml:"support_contact,omitempty"`
	SecurityContact  string `toml:"security_contact,omitempty"`
}

// maxAbout is the longest string that SAML2int allows (SDP-G02).
const maxAbout = 256

func (a About) check() error {
	isText := func(s string) bool {
		return !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) })
	}
	isURL := func(s string) bool {
		u, err := url.Parse(s)
		return err == nil && u.Scheme == "https" && u.Host != "" && isText(s) && !strings.Contains(s, " ")
	}
	isAddress := func(s string) bool {
		parsed, err := mail.ParseAddress(s)
		return err == nil && parsed.Address == s && isText(s)
	}
	const link, address = "an https URL", "an address such as idp@example.org"
	for _, field := range []struct {
		key, value, what string
		valid            func(string) bool
	}{
		{"display_name", a.DisplayName, "one line of text", isText},
		{"error_url", a.ErrorURL, link, isURL}, {"information_url", a.InformationURL, link, isURL},
		{"privacy_url", a.PrivacyURL, link, isURL}, {"logo_url", a.LogoURL, link, isURL},
		{"technical_contact", a.TechnicalContact, address, isAddress}, {"support_contact", a.SupportContact, address, isAddress},
		{"security_contact", a.SecurityContact, address, isAddress},
	} {
		if field.value != "" && (len(field.value) > maxAbout || !field.valid(field.value)) {
			return fmt.Errorf("%s %.100q is not %s, of at most %d bytes", field.key, field.value, field.what, maxAbout)
		}
	}
	if min(a.LogoWidth, a.LogoHeight) < 0 || max(a.LogoWidth, a.LogoHeight) > 4096 {
		return fmt.Errorf("logo_width and logo_height are %d and %d: use 1 to 4096 pixels", a.LogoWidth, a.LogoHeight)
	}
	return nil
}
