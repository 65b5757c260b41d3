package openid

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/signer/oidc"
)

// A standardClaim is OpenID Connect's name for an attribute, with the scope that asks for it.
type standardClaim struct{ scope, name, attribute string }

func standardClaims() []standardClaim {
	return []standardClaim{
		{"profile", "name", "displayName"},
		{"profile", "given_name", "givenName"},
		{"profile", "family_name", "sn"},
		{"profile", "preferred_username", "uid"},
		{"profile", "locale", "preferredLanguage"},
		{"email", "email", federation.Mail},
		{"phone", "phone_number", "telephoneNumber"},
		{"groups", "groups", "isMemberOf"},
	}
}

// attributeFor finds the allowed attribute that a client's name stands for.
// Underscores do not count, so eduperson_assurance is eduPersonAssurance.
func attributeFor(release []string, claim string) (string, bool) {
	names := []string{claim, strings.ReplaceAll(claim, "_", "")}
	if i := slices.IndexFunc(standardClaims(), func(c standardClaim) bool { return c.name == claim }); i >= 0 {
		names = slices.Insert(names, 0, standardClaims()[i].attribute)
	}
	for _, name := range names {
		if listed, allowed := federation.Listed(release, name); allowed && !oidc.Reserved(claim) {
			return listed, true
		}
	}
	return "", false
}

// wantedBy keeps, of what a client asks for, what its policy allows. The
// scopes that it returns are those that came to something.
func wantedBy(party *federation.RelyingParty, asked oidc.Request) (wanted []federation.Wanted, scopes []string) {
	add := func(claim string, required bool) bool {
		name, allowed := attributeFor(party.Policy.Release, claim)
		if i := slices.IndexFunc(wanted, func(w federation.Wanted) bool { return w.Name == name }); i >= 0 {
			wanted[i].Required = wanted[i].Required || required
		} else if allowed {
			wanted = append(wanted, federation.Wanted{Name: name, As: claim, Required: required})
		}
		return allowed
	}
	scopes = []string{"openid"}
	for _, scope := range asked.Scopes {
		standard, useful := false, false
		for _, c := range standardClaims() {
			if c.scope == scope {
				standard, useful = true, add(c.name, false) || useful
			}
		}
		if !slices.Contains(scopes, scope) && (useful || !standard && add(scope, false)) {
			scopes = append(scopes, scope)
		}
	}
	for _, claim := range asked.Claims {
		add(claim.Name, claim.Essential)
	}
	return wanted, scopes
}
