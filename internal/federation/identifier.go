package federation

import (
	"encoding/base32"
	"errors"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Derive returns 160 bits that only this appliance can compute, in letters of
// one case because some relying parties compare without regard to it.
func (f *Federation) Derive(parts ...string) string {
	return base32.StdEncoding.EncodeToString(f.core.Keys.Pairwise(parts...)[:20])
}

// pairwise returns a subscriber's lasting identifier at a relying party, or in
// its sector. Changing what it is derived from would make strangers of everyone.
func (f *Federation) pairwise(s *accounts.Subscriber, party *RelyingParty) string {
	if party.Policy.Sector != "" {
		return f.Derive("sector", party.Policy.Sector, s.ID)
	}
	return f.Derive("relying-party", party.ID, s.ID)
}

// opaque prefers the identifier by which a relying party already knows the subscriber.
func (f *Federation) opaque(s *accounts.Subscriber, party *RelyingParty) string {
	if imported := s.NameIDs[party.ID]; imported != "" {
		return imported
	}
	return f.pairwise(s, party)
}

// Persistent returns the NameID or sub by which a relying party knows a subscriber. Where an officer
// chose an attribute it may be empty or another's, so assert it only on a grant, which rules that out.
func (f *Federation) Persistent(s *accounts.Subscriber, party *RelyingParty) string {
	if party.Policy.Subject == "" {
		return f.opaque(s, party)
	}
	if values := f.values(s, party, party.Policy.Subject); len(values) == 1 {
		return values[0]
	}
	return ""
}

// CodeNoIdentifier refuses a subscriber whom the attribute that an officer chose as subject does not name.
const CodeNoIdentifier = "no_identifier"

// maxSubject is OpenID Connect's limit, and within SAML's.
const maxSubject = 255

// checkSubject sees to it that a chosen attribute names one person at a relying party, for good.
// Nothing else stands in for it, because the relying party would meet a stranger.
func (f *Federation) checkSubject(tx *store.Tx, s *accounts.Subscriber, party *RelyingParty) error {
	name := party.Policy.Subject
	if name == "" {
		return nil
	}
	refuse := func(reason, fault string) error {
		e := refusal.New(refusal.Forbidden, CodeNoIdentifier, "this service knows people by %s, and this account %s", name, fault)
		e.Reason, e.Subject, e.Audit = reason, s.ID, map[string]string{"relying_party": party.ID, "subject": name}
		return e
	}
	values := f.values(s, party, name)
	switch {
	case len(values) == 0:
		return refuse("missing", "has none")
	case len(values) > 1:
		return refuse("several", "has more than one")
	case accounts.CheckLine(name, values[0], maxSubject) != nil || strings.TrimSpace(values[0]) != values[0]:
		return refuse("unfit", "has one that is too long, or has spaces round it or hidden characters")
	}
	taken, err := f.anothers(tx, s, party, values[0])
	if taken {
		return refuse("taken", "has one that is or was someone else's")
	}
	return err
}

// anothers reports whether a relying party has known someone else by a value, or it is their address or username.
func (f *Federation) anothers(tx *store.Tx, s *accounts.Subscriber, party *RelyingParty, value string) (bool, error) {
	for _, key := range []string{f.subjectKey(party.ID, value), f.chosenKey(party.ID, value)} {
		if id, err := knownSubjects.Get(tx, key); !errors.Is(err, store.ErrNotFound) && (err != nil || string(id) != s.ID) {
			return err == nil, err
		}
	}
	if party.Policy.Subject == "uid" { // whoever stores no uid goes by their username
		if other, err := f.accounts.Find(tx, value); !errors.Is(err, store.ErrNotFound) && (err != nil || other.ID != s.ID) {
			return err == nil, err
		}
	}
	taken, err := f.accounts.AnothersAddress(tx, s.ID, value)
	return taken && err == nil, err
}

// chosenKey is the same for values that a relying party may not tell apart.
func (f *Federation) chosenKey(party, value string) string {
	return f.core.Store.Blind("chosen-subject", party+"\x00"+accounts.FoldUsername(value))
}

// Identifies reports whether attributes that may leave include the one, if any, that is the subject's identifier.
func (p Policy) Identifies(released []Attribute) bool {
	return p.Subject == "" || slices.ContainsFunc(released, func(a Attribute) bool { return sameName(a.Name, p.Subject) })
}

// Address returns the value of a NameID in the email format, or "" if none was released. A shared
// address names only its first holder, or a relying party would take two people for one.
func (f *Federation) Address(tx *store.Tx, g Grant, released []Attribute) (string, error) {
	s := g.Session.Subscriber
	if g.Party.Policy.Subject != "" {
		return f.Persistent(s, g.Party), nil
	}
	i := slices.IndexFunc(released, func(a Attribute) bool { return a.Name == Mail })
	if i < 0 {
		return "", nil
	}
	if anothers, err := f.accounts.AnothersAddress(tx, s.ID, released[i].Values[0]); err != nil || anothers {
		return "", err
	}
	return released[i].Values[0], nil
}
