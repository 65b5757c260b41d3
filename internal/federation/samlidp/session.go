package samlidp

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const (
	// rosters holds, under a session's ID, the relying parties that it logged in to.
	rosters store.Ephemeral[roster] = "saml-sessions"
	// indexes leads from the blind index of a SessionIndex to the session's ID.
	indexes store.Ephemeral[string] = "saml-session-indexes"

	maxParticipants = 100
)

// A roster lasts as long as any session that it opened at a relying party may.
type roster struct {
	Subscriber   string        `json:"subscriber"`
	Participants []participant `json:"participants,omitempty"`
	// Partial is true once a relying party is known to miss the logout.
	Partial bool      `json:"partial,omitempty"`
	Ends    time.Time `json:"ends,omitzero"`
}

type participant struct {
	Party   string      `json:"party"`
	Subject saml.NameID `json:"subject"`
	Index   string      `json:"index"`
	Ends    time.Time   `json:"ends"`
}

func (r *roster) add(more ...participant) {
	r.Participants = append(r.Participants, more...)
	if over := len(r.Participants) - maxParticipants; over > 0 {
		r.Participants, r.Partial = r.Participants[over:], true
	}
}

func (p *Provider) indexKey(index string) string {
	return p.core.Store.Blind("saml-session-index", index)
}

func (p *Provider) roster(tx *store.Tx, session string) (roster, error) {
	r, err := rosters.Get(tx, session, p.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return roster{}, nil
	}
	return r, err
}

// join notes who must hear of a logout. A repeated login writes nothing.
func (p *Provider) join(tx *store.Tx, g federation.Grant, a saml.Assertion) error {
	r, err := p.roster(tx, g.Session.ID)
	if err != nil {
		return err
	}
	joined := participant{Party: g.Party.ID, Subject: a.Subject, Index: a.SessionIndex, Ends: a.SessionEnds}
	if i := slices.IndexFunc(r.Participants, func(q participant) bool { return q.Party == joined.Party && q.Subject == joined.Subject }); i >= 0 {
		if !joined.Ends.After(r.Participants[i].Ends) {
			return nil
		}
		r.Participants = slices.Delete(r.Participants, i, i+1)
	}
	if r.add(joined); joined.Ends.After(r.Ends) {
		r.Ends = joined.Ends
	}
	r.Subscriber = g.Session.Subscriber.ID
	return errors.Join(rosters.Put(tx, g.Session.ID, r, r.Ends), indexes.Put(tx, p.indexKey(joined.Index), g.Session.ID, r.Ends))
}

// UsedElsewhere notes that a session has a relying party that single logout cannot reach.
func (p *Provider) UsedElsewhere(tx *store.Tx, session *login.Session) error {
	r, err := p.roster(tx, session.ID)
	if err != nil || r.Partial && !session.Expires.After(r.Ends) {
		return err
	}
	if r.Subscriber, r.Partial = session.Subscriber.ID, true; session.Expires.After(r.Ends) {
		r.Ends = session.Expires
	}
	return rosters.Put(tx, session.ID, r, r.Ends)
}

// browsersIndex supplies the SessionIndex that a request left out, if the browser has a session.
// Any site can write an unsigned request, so that must have a NameID which nobody could guess.
func (p *Provider) browsersIndex(tx *store.Tx, token login.SessionToken, party *federation.RelyingParty, nameID string) ([]string, error) {
	session, err := p.login.Session(tx, token)
	if refusal.Code(err) != "" {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	s := session.Subscriber
	secret := nameID == p.fed.Derive("transient", session.ID, party.ID) || nameID == p.standIn(s, party).Value ||
		nameID == p.fed.Persistent(s, party) && s.NameIDs[party.ID] == "" && party.Policy.Subject == ""
	if signed := len(metadata(party).SigningCertificates) > 0; !signed && !secret {
		return nil, nil
	}
	return []string{p.fed.Derive("session-index", session.ID, party.ID)}, nil
}

// leave ends the sessions that a relying party names, if it is in them under
// that NameID, and returns the other relying parties that were.
func (p *Provider) leave(ctx context.Context, tx *store.Tx, asked saml.LogoutRequest) (others roster, err error) {
	party := asked.Reply.EntityID
	for _, index := range asked.SessionIndexes {
		id, err := indexes.Get(tx, p.indexKey(index), p.core.Now())
		if errors.Is(err, store.ErrNotFound) {
			continue
		} else if err != nil {
			return roster{}, err
		}
		r, err := p.roster(tx, id)
		if err != nil {
			return roster{}, err
		}
		if !slices.ContainsFunc(r.Participants, func(q participant) bool {
			return q.Party == party && q.Index == index && q.Subject.Value == asked.Subject
		}) {
			continue
		}
		if err := p.endSession(ctx, tx, r.Subscriber, id); err != nil {
			return roster{}, err
		}
		others.Subscriber, others.Partial = r.Subscriber, others.Partial || r.Partial
		others.add(slices.DeleteFunc(r.Participants, func(q participant) bool { return q.Party == party })...)
	}
	return others, nil
}

// endSession also succeeds if the session has timed out here but lives on elsewhere.
func (p *Provider) endSession(ctx context.Context, tx *store.Tx, subscriber, id string) error {
	s, err := p.accounts.Get(tx, subscriber)
	if err != nil {
		return err
	}
	live, err := p.login.SessionsOf(tx, s)
	if i := slices.IndexFunc(live, func(session *login.Session) bool { return session.ID == id }); i >= 0 {
		err = live[i].End(ctx, tx, "single_logout")
	}
	return errors.Join(err, rosters.Delete(tx, id))
}
