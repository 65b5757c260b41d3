package federation

import (
	"slices"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/store"
)

// A Grant is the most that a session lets a relying party be told.
type Grant struct {
	Party   *RelyingParty
	Session *login.Session
	Class   string
	// Demand is the request's as it stood at the grant. Whatever checks the grant again
	// uses this one, so that a login does not grow too old after it was accepted.
	Demand Demand
	// Standing is that of the proofs which the grant rests on. Its AuthTime is the one to assert.
	Standing login.Standing
	// statement puts stated into words. Both are zero if the assertion states no levels.
	stated    login.Assurance
	statement []string
	// Bundle holds the wanted attributes that policy allows and that have values.
	Bundle   []Attribute
	askAgain bool
}

// Grant refuses a session that is not live, whose subscriber the relying party's rule leaves
// out, or that has not proved what the request and the relying party's policy demand.
func (f *Federation) Grant(tx *store.Tx, token login.SessionToken, r Request, party *RelyingParty) (Grant, error) {
	session, err := f.login.Session(tx, token)
	if err != nil {
		return Grant{}, err
	}
	return f.grantTo(tx, session, r, party)
}

// GrantAgain is Grant for a session that a code or an artifact names by its ID. It
// returns store.ErrNotFound if the session has ended.
func (f *Federation) GrantAgain(tx *store.Tx, subscriber, session string, r Request, party *RelyingParty) (Grant, error) {
	s, err := f.accounts.Get(tx, subscriber)
	if err != nil {
		return Grant{}, err
	}
	live, err := f.login.SessionsOf(tx, s)
	if err != nil {
		return Grant{}, err
	}
	i := slices.IndexFunc(live, func(candidate *login.Session) bool { return candidate.ID == session })
	if i < 0 {
		return Grant{}, store.ErrNotFound
	}
	return f.grantTo(tx, live[i], r, party)
}

func (f *Federation) grantTo(tx *store.Tx, session *login.Session, r Request, party *RelyingParty) (Grant, error) {
	// These come before the level, so that nobody steps up only to be refused.
	if err := f.Admit(session.Subscriber, party); err != nil {
		return Grant{}, err
	}
	if err := f.checkSubject(tx, session.Subscriber, party); err != nil {
		return Grant{}, err
	}
	now := f.core.Now().UTC()
	demand := f.binding(tx, session, party, r.Demand.at(now), r.Passive)
	c, err := f.assure(tx, session, party, demand)
	if err != nil {
		return Grant{}, err
	}
	g := Grant{Party: party, Session: session, Class: c.uri, Demand: demand, askAgain: r.AskAgain}
	if f.statesLevels(session, party) {
		g.stated = session.Assurance(demand.Since)
		g.statement = f.statement(g.stated)
	}
	g.Standing = dated(session, c, g.stated, demand.Since)
	if age := r.Demand.MaxAge; age > 0 {
		accounts.UntilNext(tx, now, g.Standing.AuthTime.Add(age))
	}
	g.Bundle = f.bundle(session.Subscriber, party, r.Wanted)
	return g, nil
}
