package federation

import (
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A Basis is what a signed assertion rests on. It is kept with one that waits to be
// fetched, which can no longer be changed and so leaves whole or not at all.
type Basis struct {
	Session  string               `json:"session"`
	Class    string               `json:"class"`
	Level    authenticators.Level `json:"level"`
	AuthTime time.Time            `json:"auth_time"`
	// These three are zero if the assertion states no levels.
	Proofing       policy.AL `json:"proofing,omitempty"`
	Authentication policy.AL `json:"authentication,omitempty"`
	Overall        policy.AL `json:"overall,omitempty"`
	// Digest covers the released attributes with their values.
	Released []Wanted `json:"released,omitempty"`
	Digest   string   `json:"digest"`
	// Terms covers the identifier and all else that an officer shaped. It is empty if nothing was.
	Terms string `json:"terms,omitempty"`
	// Remembered makes them depend on a consent that can be withdrawn.
	Remembered bool `json:"remembered,omitempty"`
}

// BasisOf returns the basis of an assertion that is made of a grant.
func (f *Federation) BasisOf(g Grant, released []Attribute, choice Choice) *Basis {
	b := &Basis{
		Session: g.Session.ID, Class: g.Class, Level: g.Standing.Level, AuthTime: g.Standing.AuthTime,
		Proofing: g.stated.Proofing, Authentication: g.stated.Authentication, Overall: g.stated.Overall,
		Digest: f.Digest(released), Terms: f.terms(g.Party.Policy), Remembered: len(released) > 0 && (choice.Remember || choice.Release == nil),
	}
	for _, a := range released {
		b.Released = append(b.Released, a.Wanted)
	}
	return b
}

func (f *Federation) terms(p Policy) string {
	if p.Subject == "" && len(p.ReleaseAs)+len(p.Fixed)+len(p.Require) == 0 {
		return ""
	}
	return f.Derive("terms", p.Subject, quoteAll(p.ReleaseAs), quoteAll(p.Fixed), quoteAll(p.Require))
}

// Undermined returns a cause, for the audit log, if an assertion says more than it could now.
func (f *Federation) Undermined(tx *store.Tx, b *Basis, subscriber string, party *RelyingParty) (cause string, err error) {
	r := Request{Demand: Demand{Comparison: "exact", Classes: []string{b.Class}, Since: b.AuthTime}, Wanted: b.Released}
	g, err := f.GrantAgain(tx, subscriber, b.Session, r, party)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return "sessions_ended", nil
	case refusal.Code(err) == CodeNotAllowed, refusal.Code(err) == CodeNoIdentifier:
		return refusal.Code(err), nil
	case refusal.Code(err) != "":
		return "login_insufficient", nil
	case err != nil:
		return "", err
	}
	a := g.Session.Assurance(b.AuthTime)
	if g.Standing.Level < b.Level || a.Proofing < b.Proofing || a.Authentication < b.Authentication || a.Overall < b.Overall {
		return "login_insufficient", nil
	}
	released := slices.DeleteFunc(slices.Clone(g.Bundle), func(a Attribute) bool {
		return !slices.ContainsFunc(b.Released, func(w Wanted) bool { return w.Name == a.Name })
	})
	if f.Digest(released) != b.Digest || f.terms(party.Policy) != b.Terms {
		return "attributes_changed", nil
	}
	if b.Remembered {
		if remembered, err := f.Remembers(tx, g); err != nil {
			return "", err
		} else if !remembered {
			return "consent_withdrawn", nil
		}
	}
	return "", nil
}
