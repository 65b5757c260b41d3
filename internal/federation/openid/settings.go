package openid

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
)

const (
	maxDomains = 16

	required  = "required"
	optional  = "optional"
	voluntary = "voluntary"
)

// Settings are the choices that a client has. The zero value is what clients got before
// there were any, and so what those that were stored then still get.
type Settings struct {
	// Public is for a client that can keep no secret. It never changes.
	Public       bool `json:"public,omitempty"`
	PKCEOptional bool `json:"pkce_optional,omitempty"`
	Refresh      bool `json:"refresh,omitempty"`
	// VoluntaryACR lets in someone who cannot reach any of the acr_values.
	VoluntaryACR bool `json:"voluntary_acr,omitempty"`
	// FullClaims adds sid, and email_verified even if it is false.
	FullClaims bool `json:"full_claims,omitempty"`
	// VerifiedDomains are those in which an officer vouches for every recorded address.
	VerifiedDomains []string `json:"verified_domains,omitempty"`
	PostLogoutURIs  []string `json:"post_logout_uris,omitempty"`
	BackChannelURI  string   `json:"back_channel_uri,omitempty"`
}

func newSettings(public bool) Settings {
	return Settings{Public: public, PKCEOptional: !public, Refresh: true, VoluntaryACR: true, FullClaims: true}
}

// predatesLogout is true of a client from a release that had no logout. Only registration sets FullClaims.
func (s Settings) predatesLogout() bool { return !s.FullClaims }

// A SettingsChange sets the fields that are not nil.
type SettingsChange struct {
	Public          bool      `json:"public,omitempty" doc:"Only for a new client: it has no secret, and may be a native app."`
	PKCE            *string   `json:"pkce,omitempty" doc:"required or optional. At first optional, unless the client is public."`
	Refresh         *bool     `json:"refresh,omitempty" doc:"Give it refresh tokens. At first true."`
	ACRValues       *string   `json:"acr_values,omitempty" doc:"required or voluntary. At first voluntary."`
	VerifiedDomains *[]string `json:"verified_domains,omitempty" doc:"Domains in which a recorded email address counts as verified."`
	PostLogoutURIs  *[]string `json:"post_logout_redirect_uris,omitempty"`
	BackChannelURI  *string   `json:"backchannel_logout_uri,omitempty" doc:"Where logout tokens are posted. Empty removes it."`
}

// PKCE is required or optional, as the client is set. A profile may require it all the same.
func (s Settings) PKCE() string { return word(s.PKCEOptional, optional) }

// ACRValues is required or voluntary.
func (s Settings) ACRValues() string { return word(s.VoluntaryACR, voluntary) }

func word(lenient bool, then string) string {
	if lenient {
		return then
	}
	return required
}

// tidy sorts a list, and drops what is empty or repeated.
func tidy(list []string) []string {
	return slices.Compact(slices.DeleteFunc(slices.Sorted(slices.Values(list)), func(s string) bool { return s == "" }))
}

func (c SettingsChange) apply(s Settings) (Settings, error) {
	pkce, acr := federation.Or(c.PKCE, s.PKCE()), federation.Or(c.ACRValues, s.ACRValues())
	s.PKCEOptional, s.VoluntaryACR, s.Refresh = pkce == optional, acr == voluntary, federation.Or(c.Refresh, s.Refresh)
	s.PostLogoutURIs, s.BackChannelURI = tidy(federation.Or(c.PostLogoutURIs, s.PostLogoutURIs)), federation.Or(c.BackChannelURI, s.BackChannelURI)
	if c.VerifiedDomains != nil {
		s.VerifiedDomains = nil
		for _, domain := range *c.VerifiedDomains {
			s.VerifiedDomains = append(s.VerifiedDomains, strings.ToLower(strings.TrimSpace(domain)))
		}
		s.VerifiedDomains = tidy(s.VerifiedDomains)
	}
	if c.Public && !s.Public {
		return s, refusal.BadRequest("a client cannot become public: register a new one")
	}
	return s, cmp.Or(federation.OneOf("pkce", pkce, required, optional), federation.OneOf("acr_values", acr, required, voluntary), s.check())
}

func (s Settings) check() error {
	switch {
	case s.Public && s.PKCEOptional:
		return refusal.BadRequest("pkce cannot be optional for a public client, whose codes have no other protection")
	case len(s.VerifiedDomains) > maxDomains:
		return refusal.BadRequest("there are %d verified domains, over the limit of %d", len(s.VerifiedDomains), maxDomains)
	case len(s.PostLogoutURIs) > maxRedirectURIs:
		return refusal.BadRequest("there are %d post-logout redirect URIs, over the limit of %d", len(s.PostLogoutURIs), maxRedirectURIs)
	}
	for _, domain := range s.VerifiedDomains {
		if !regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{0,252}$`).MatchString(domain) {
			return refusal.BadRequest("verified domain %.100q is not a domain in ASCII such as example.org", domain)
		}
	}
	if err := oidc.CheckRedirectURI(s.BackChannelURI); err != nil && s.BackChannelURI != "" {
		return refusal.BadRequest("back-channel logout URI %.100q: %v", s.BackChannelURI, err)
	}
	return s.checkURIs("post-logout redirect URI", s.PostLogoutURIs)
}

func (s Settings) checkURIs(what string, uris []string) error {
	for _, uri := range uris {
		if err := (oidc.Client{Public: s.Public}).CheckRedirectURI(uri); err != nil {
			return refusal.BadRequest("%s %.100q: %v", what, uri, err)
		}
	}
	return nil
}

func (s Settings) describe(details map[string]string) {
	details["public"], details["refresh"] = strconv.FormatBool(s.Public), strconv.FormatBool(s.Refresh)
	details["pkce"], details["acr_values"], details["verified_domains"] = s.PKCE(), s.ACRValues(), strings.Join(s.VerifiedDomains, " ")
	details["post_logout_redirect_uris"], details["backchannel_logout_uri"] = federation.Abridge(s.PostLogoutURIs), s.BackChannelURI
}

// narrowed keeps only what the details of a later registration still allow.
func (s Settings) narrowed(details map[string]string) Settings {
	s.PKCEOptional = s.PKCEOptional && details["pkce"] == optional
	s.VoluntaryACR = s.VoluntaryACR && details["acr_values"] == voluntary
	s.Refresh = s.Refresh && details["refresh"] == "true"
	s.VerifiedDomains = stillIn(details["verified_domains"], s.VerifiedDomains)
	s.PostLogoutURIs = stillIn(details["post_logout_redirect_uris"], s.PostLogoutURIs)
	if s.BackChannelURI != "" { // without one, a client that moved would hear of no logout
		s.BackChannelURI = details["backchannel_logout_uri"]
	}
	return s
}

// verifies reports whether somebody has seen to it that an address is the subscriber's: they by
// a code, a registrar in person, or an officer who vouches for the domain's recorded addresses.
func (s Settings) verifies(subscriber *accounts.Subscriber, address string) bool {
	same := func(other string) bool { return other != "" && strings.EqualFold(address, other) }
	_, domain, _ := strings.Cut(address, "@")
	return same(subscriber.Email) ||
		slices.Contains(s.VerifiedDomains, strings.ToLower(domain)) && slices.ContainsFunc(subscriber.RecordedMail(), same)
}

// rules are what a client's requests are held against, under the present profile.
func (p *Provider) rules(c *Client) oidc.Client {
	return oidc.Client{RedirectURIs: c.RedirectURIs, Public: c.Public, PKCEOptional: p.PKCE(c) == optional}
}

// PKCE is required or optional, as it is for a client under the present profile.
func (p *Provider) PKCE(c *Client) string {
	return word(c.PKCEOptional && !p.core.Profile().Federation.RequirePKCE, optional)
}
