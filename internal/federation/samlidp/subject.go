package samlidp

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const standInWarning = "if it asks for an email address as NameID it gets a made-up one, because mail is not released; " +
	"releasing mail later changes the NameID of everyone who uses it"

func (sp *ServiceProvider) standsIn(policy federation.Policy) bool {
	return sp.StandIn && policy.NameID == federation.Auto && !policy.NamesByAddress()
}

func standsIn(party *federation.RelyingParty) bool {
	sp, ok := party.Registration.(*ServiceProvider)
	return ok && sp.standsIn(party.Policy)
}

// standIn is pairwise, and under a domain in which nobody can have a mailbox (RFC 6761).
func (p *Provider) standIn(s *accounts.Subscriber, party *federation.RelyingParty) saml.NameID {
	local := p.fed.Derive("stand-in address", p.fed.Persistent(s, party))
	return saml.NameID{Format: saml.Email, Value: strings.ToLower(local) + "@" + p.idp.Scope + ".invalid"}
}

// Preview says what becomes of a request for an address that policy does not release.
// A service whose metadata lists the email format first, and no persistent one, is taken to send it.
func (p *Provider) Preview(preview *federation.Preview, s *accounts.Subscriber, party *federation.RelyingParty) error {
	sp := metadata(party)
	if sp == nil || len(preview.Refusals) > 0 || party.Policy.NameID != federation.Auto || party.Policy.NamesByAddress() {
		return nil
	}
	note := "a request for an email NameID gets InvalidNameIDPolicy, because mail is not released"
	if name := p.standIn(s, party); standsIn(party) {
		note = "a request for an email NameID gets the made-up " + name.Value + ", because mail is not released"
		if slices.Index(sp.NameIDFormats, saml.Email) == 0 && !slices.Contains(sp.NameIDFormats, saml.Persistent) {
			note = "the address is made up, because mail is not released; a request that names no format gets " + preview.Format
			preview.Subject, preview.Format = name.Value, string(name.Format)
		}
	}
	preview.Notes = append(preview.Notes, note)
	return nil
}

// hinted names the attributes that the request's Subject may be a value of.
func (t *terms) hinted() []string {
	switch {
	case !t.Hint:
		return nil
	case strings.Contains(t.Subject, "@"):
		return []string{"uid", federation.Mail}
	}
	return []string{"uid"}
}

// wantHinted asks for those attributes, as far as policy allows: to confirm a guess is to release it.
func (r *request) wantHinted(party *federation.RelyingParty) {
	for _, name := range r.SAML.hinted() {
		if federation.Lists(party.Policy.Release, name) {
			r.Wanted = federation.Want(r.Wanted, name, true)
		}
	}
}

// isSubject reports whether the request may be answered for this subscriber, of whom these attributes may be confirmed.
func (p *Provider) isSubject(tx *store.Tx, asked *terms, subscriber string, name saml.NameID, known []federation.Attribute) (bool, error) {
	if asked.Subject == "" || asked.Subject == name.Value {
		return true, nil
	}
	for _, a := range known {
		if !slices.Contains(asked.hinted(), a.Name) || !slices.ContainsFunc(a.Values, func(v string) bool { return strings.EqualFold(v, asked.Subject) }) {
			continue
		}
		if a.Name != federation.Mail {
			return true, nil
		}
		if anothers, err := p.accounts.AnothersAddress(tx, subscriber, asked.Subject); err != nil || !anothers {
			return err == nil, err
		}
	}
	return false, nil
}
