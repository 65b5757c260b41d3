package openid

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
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
		if name, renamed := party.Policy.Renamed(claim); renamed {
			wanted = federation.Want(wanted, name, required) // each grant applies the renames anew
			return true
		}
		name, allowed := attributeFor(party.Policy.Release, claim)
		if allowed {
			wanted = federation.Want(wanted, name, required, claim)
		}
		return allowed || party.Policy.Fixes(claim)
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

// UsualName is an attribute's standard claim, if it has one.
func (*Client) UsualName(_ federation.Policy, attribute string) string {
	if attribute == federation.AssuranceAttribute {
		return federation.AssuranceClaim
	}
	for _, c := range standardClaims() {
		if federation.SameAttribute(c.attribute, attribute) {
			return c.name
		}
	}
	return attribute
}

// UsualRequest asks for every scope that would come to something.
func (c *Client) UsualRequest(party *federation.RelyingParty) federation.Usual {
	var asked oidc.Request
	for _, name := range party.Policy.Release {
		asked.Claims = append(asked.Claims, oidc.Asked{Name: c.UsualName(party.Policy, name)})
	}
	wanted, _ := wantedBy(party, asked)
	return federation.Usual{Wanted: wanted}
}

// checkClaims refuses a policy that would send something under the name of one of the protocol's
// own claims. Case does not count, because it does not in some clients' JSON decoders.
func checkClaims(policy federation.Policy) error {
	names := policy.OwnNames()
	for _, name := range policy.Require {
		if slices.Contains(policy.Entries(), name) { // it leaves unasked, under this name
			names = append(names, name)
		}
	}
	for _, name := range names {
		if oidc.Reserved(strings.ToLower(strings.ToUpper(name))) {
			return refusal.BadRequest("nothing can be sent as %q, which is a claim of the protocol's own: subject chooses what sub holds", name)
		}
	}
	return nil
}

// Mismatches finds none, because a client publishes no list of what it asks for.
func (*Client) Mismatches(policy federation.Policy) (warnings []string, unasked bool) {
	return nil, len(policy.OwnNames())+len(policy.Require) > 0
}
