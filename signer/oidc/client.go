package oidc

import (
	"errors"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const maxRedirectURI = 1024

// A Client is as much of a registration as requests are checked against.
type Client struct {
	RedirectURIs []string
	// Public is for one that can keep no secret. It always needs PKCE, and may be a native app (RFC 8252).
	Public       bool
	PKCEOptional bool
}

// Redirects reports whether a URI is one of the client's. The match is exact, but
// for the port of a public client on loopback, which is chosen when the app starts.
func (c Client) Redirects(uri string) bool {
	return slices.ContainsFunc(c.RedirectURIs, func(registered string) bool {
		return uri == registered || c.Public && withoutPort(uri) == withoutPort(registered)
	})
}

var loopbackPort = regexp.MustCompile(`^(http://(?:127\.0\.0\.1|\[::1\]|localhost)):([1-9][0-9]{0,4})([/?].*)?$`)

// withoutPort works on the text, so that no reader of URLs can see another host in it.
func withoutPort(uri string) string {
	if m := loopbackPort.FindStringSubmatch(uri); m != nil {
		if _, err := strconv.ParseUint(m[2], 10, 16); err == nil {
			return m[1] + m[3]
		}
	}
	return uri
}

// CheckRedirectURI refuses a URI that a confidential client's code should not be sent to.
func CheckRedirectURI(uri string) error { return Client{}.CheckRedirectURI(uri) }

// CheckRedirectURI refuses a URI that the client should not register. An app's own scheme
// must have a dot (RFC 8252 8.4), which none has that a browser acts on itself.
func (c Client) CheckRedirectURI(uri string) error {
	u, err := url.Parse(uri)
	own := err == nil && c.Public && strings.Contains(u.Scheme, ".")
	switch {
	case len(uri) > maxRedirectURI:
		return errors.New("it is over the limit of 1024 bytes")
	case err != nil || u.Hostname() == "" && !own || strings.ContainsFunc(uri, func(r rune) bool { return r <= ' ' || r > '~' || r == '\\' }):
		return errors.New("it is not an absolute URL in ASCII")
	case strings.ContainsAny(uri, "#*") || u.User != nil:
		return errors.New("it may have no fragment, wildcard or user")
	}
	address, _ := netip.ParseAddr(u.Hostname())
	if !own && u.Scheme != "https" && (u.Scheme != "http" || u.Hostname() != "localhost" && !address.IsLoopback()) {
		return errors.New("it must use https, or http on loopback; a public client may also have a scheme with a dot, such as org.example.app")
	}
	return nil
}
