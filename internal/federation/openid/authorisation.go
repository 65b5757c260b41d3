package openid

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// Both hold an authorisation under the blind index of its secret.
const (
	codes        store.Ephemeral[authorisation] = "oidc-codes"
	accessTokens store.Ephemeral[authorisation] = "oidc-access-tokens" //nolint:gosec // a bucket's name
)

// An authorisation is what a code, and then an access token, stands for. It
// holds no level and no value: each use works them out again from the session.
type authorisation struct {
	// ID ties its audit events together.
	ID         string  `json:"id"`
	Request    request `json:"request"`
	Credential string  `json:"credential"`
	Subscriber string  `json:"subscriber"`
	Session    string  `json:"session"`
	// Subject is the sub that it was made under, and ends with.
	Subject string `json:"subject,omitempty"`
	// Agreed has a digest of each attribute as the subscriber agreed to it.
	Agreed []string `json:"agreed,omitempty"`
	// Remembered makes the attributes depend on a consent that can be withdrawn.
	Remembered bool `json:"remembered,omitempty"`
	// Thumbprint is that of the DPoP key that the access token is bound to.
	Thumbprint string `json:"thumbprint,omitempty"`
	// Token is set once the code is spent, and is the key of the access token.
	Token []byte `json:"token,omitempty"`
	// Expires is when the access token does, in Unix seconds.
	Expires int64 `json:"expires,omitempty"`
	// Family, if set, is the key of the refresh tokens with which the access token ends.
	Family []byte `json:"family,omitempty"`
}

func (p *Provider) codeKey(code hsm.Secret) string {
	return p.core.Store.Blind("oidc-code", string(code))
}

func (p *Provider) tokenKey(token hsm.Secret) string {
	return p.core.Store.Blind("oidc-access-token", string(token))
}

func (p *Provider) authorise(tx *store.Tx, r request, g federation.Grant, released []federation.Attribute) (authorisation, error) {
	c, err := credentials.Get(tx, p.fed.PartyKey(g.Party.ID))
	r.Demand = g.Demand
	a := authorisation{ID: ident.New(), Request: r, Credential: c.ID, Subscriber: g.Session.Subscriber.ID, Session: g.Session.ID}
	a.Subject = p.fed.Persistent(g.Session.Subscriber, g.Party)
	for _, attribute := range released {
		a.Agreed = append(a.Agreed, p.fed.Digest([]federation.Attribute{attribute}))
	}
	return a, err
}

// currentGrant returns what an authorisation is still worth. Its bundle holds only
// what may leave. If it is worth nothing, the client is told the code.
func (p *Provider) currentGrant(tx *store.Tx, a authorisation, code oidc.Code) (federation.Grant, error) {
	g, err := p.regrant(tx, a)
	if refusal.Code(err) != "" || errors.Is(err, store.ErrNotFound) {
		e := deny(code, "the login or the registration behind it no longer holds")
		e.Subject, e.Audit = a.Subscriber, map[string]string{}
		if federation.NotAllowed(err, e.Audit) {
			e.Reason = federation.CodeNotAllowed
		}
		return federation.Grant{}, e
	} else if err != nil {
		return federation.Grant{}, err
	}
	if a.Remembered && len(a.Agreed) > 0 {
		if remembered, err := p.fed.Remembers(tx, g); err != nil {
			return federation.Grant{}, err
		} else if !remembered {
			a.Agreed = nil
		}
	}
	g.Bundle = slices.DeleteFunc(g.Bundle, func(attribute federation.Attribute) bool {
		return !slices.Contains(a.Agreed, p.fed.Digest([]federation.Attribute{attribute}))
	})
	if !g.Party.Policy.Identifies(g.Bundle) || a.Subject != "" && a.Subject != p.fed.Persistent(g.Session.Subscriber, g.Party) {
		return federation.Grant{}, refusal.About(a.Subscriber, deny(code, "the sub that it was given for no longer holds"))
	}
	return g, nil
}

func (p *Provider) regrant(tx *store.Tx, a authorisation) (federation.Grant, error) {
	party, err := p.client(tx, a.Request.Party)
	if err != nil {
		return federation.Grant{}, err
	}
	c, err := credentials.Get(tx, p.fed.PartyKey(party.ID))
	if err != nil {
		return federation.Grant{}, err
	}
	if c.ID != a.Credential {
		return federation.Grant{}, store.ErrNotFound
	}
	if a.Family != nil {
		if _, err := families.Get(tx, string(a.Family), p.core.Now()); err != nil {
			return federation.Grant{}, err
		}
	}
	return p.fed.GrantAgain(tx, a.Subscriber, a.Session, a.Request.Request, party)
}

// person is what a client is told of a subscriber.
func (p *Provider) person(g federation.Grant) oidc.Person {
	s := g.Session.Subscriber
	person := oidc.Person{Subject: p.fed.Persistent(s, g.Party), Attributes: map[string][]string{}}
	for _, a := range g.Stating(g.Bundle, federation.AssuranceClaim) {
		person.Attributes[a.As] = a.Values
	}
	if email := person.Attributes["email"]; len(email) > 0 {
		person.EmailVerified, person.StateUnverified = clientOf(g.Party).verifies(s, email[0]), clientOf(g.Party).FullClaims
	}
	return person
}

func (a authorisation) details(g federation.Grant) map[string]string {
	names := make([]string, len(g.Bundle))
	for i, attribute := range g.Bundle {
		names[i] = attribute.Name
	}
	return map[string]string{"grant": a.ID, "relying_party": g.Party.ID, "session": a.Session, "attributes": strings.Join(names, ",")}
}
