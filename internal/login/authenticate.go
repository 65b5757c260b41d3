package login

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A Claim says who a claimant is, by username or session, and what shows it.
type Claim struct {
	Username      string
	Session       SessionToken
	EnrolmentCode hsm.Secret
	Evidence      map[authenticators.Method]hsm.Secret

	// Browser is a random value that the front end keeps in the claimant's browser.
	// One that the subscriber has logged in with is spared the waits of a stranger.
	Browser hsm.Secret
	Origin  Origin

	// passage is set by Pass.
	passage *passage
}

// Failed is the one answer to every failed attempt.
func Failed() *refusal.Error {
	return refusal.New(refusal.Unauthenticated, "authentication_failed", "authentication failed")
}

// Denied is Failed for an attempt whose event is already in the audit log.
func Denied() *refusal.Error {
	e := Failed()
	e.Recorded = true
	return e
}

// Authenticate checks all of a claim's evidence. If all of it holds, it returns
// a new session, which takes over the proofs of the claim's and ends that one.
func (l *Login) Authenticate(ctx context.Context, claim Claim) (SessionToken, *Session, error) {
	if err := l.wellFormed(claim); err != nil {
		return nil, nil, err
	}

	// Identify. An unknown name gives an empty subscriber, and goes through every step.
	attempt := Attempt{Now: l.core.Now()}
	err := l.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		attempt.Subscriber, attempt.Session, err = l.Identify(tx, claim)
		return err
	})
	if err != nil {
		return nil, nil, err
	}

	from, known := sourceOf(claim, attempt)
	attempt.Rank = l.enter(from, known, attempt.Now)

	// Check each piece of evidence, even after a wrong one. This is the slow work,
	// and it changes nothing.
	checked := checkedClaim{Claim: claim, subscriber: attempt.Subscriber.ID}
	for _, method := range passwordLast(claim) {
		attempt.Evidence, attempt.Moot = claim.Evidence[method], l.moot(checked, attempt)
		finding, err := l.verifiers[method].Check(ctx, attempt)
		if err != nil {
			return nil, nil, refusal.About(checked.subscriber, err)
		}
		finding.method = method
		checked.findings = append(checked.findings, finding)
	}

	// Decide, on a snapshot.
	slices.SortFunc(checked.findings, func(a, b Finding) int { return cmp.Compare(a.method, b.method) })
	checked.folded = checked.subscriber == "" && l.core.Audit.Flooded()
	var v verdict
	decision, err := l.core.Decide(ctx, func(tx *store.Tx) (err error) {
		if v, err = l.decide(ctx, tx, checked); err != nil {
			return err
		}
		return claim.pass(tx, v)
	})
	if err != nil {
		return nil, nil, err
	}

	// Commit. Every verdict on a subscriber reads and writes their record, so one
	// that another has overtaken is decided again: parallel guesses get no more
	// verdicts than serial ones. Nothing may act on v before this.
	if err := decision.Commit(ctx, nil); err != nil {
		return nil, nil, err
	}
	if checked.folded {
		l.core.Audit.Count(ctx, audit.Event{Kind: loginEvent, Outcome: audit.Denied, Cause: unknownSubscriber})
	}
	if v.session == nil {
		return nil, nil, Denied()
	}
	l.succeeded(from)

	// Upkeep, which cannot undo the login.
	for _, f := range checked.findings {
		if f.Rehash == nil {
			continue
		}
		if err := l.rehash(ctx, checked.subscriber, f.Authenticator, *f.Rehash); err != nil {
			l.core.Log.Warn("bringing a password's hash up to date failed", "error", err)
		}
	}
	return v.token, v.session, nil
}

func passwordLast(claim Claim) []authenticators.Method {
	return slices.SortedFunc(maps.Keys(claim.Evidence), func(a, b authenticators.Method) int { return ease(a) - ease(b) })
}

func (l *Login) wellFormed(claim Claim) error {
	selfIdentifying := false
	for method := range claim.Evidence {
		v, ok := l.verifiers[method]
		if !ok {
			return refusal.BadRequest("this appliance does not accept %s", method)
		}
		_, ok = v.(Identifier)
		selfIdentifying = selfIdentifying || ok
	}
	switch {
	case len(claim.Evidence) == 0 && len(claim.EnrolmentCode) == 0:
		return nothingToVerify()
	case claim.Username == "" && len(claim.Session) == 0 && !selfIdentifying:
		return refusal.BadRequest("give a username or a bearer session")
	case len(claim.Username) > accounts.MaxName:
		return refusal.BadRequest("username has %d bytes, over the limit of %d", len(claim.Username), accounts.MaxName)
	}
	return checkBrowserID(claim.Browser)
}

func nothingToVerify() error {
	fields := []string{"enrolment_code"}
	for _, kind := range kinds.All() {
		fields = append(fields, kind.Method)
	}
	last := len(fields) - 1
	return refusal.BadRequest("there is nothing to verify: give %s or %s", strings.Join(fields[:last], ", "), fields[last])
}

// Identify returns whom a claim names, or an empty subscriber. It verifies no evidence.
func (l *Login) Identify(tx *store.Tx, claim Claim) (s *accounts.Subscriber, sessionID string, err error) {
	switch {
	case len(claim.Session) > 0:
		session, err := l.Session(tx, claim.Session)
		if err != nil {
			return nil, "", err
		}
		if claim.Username != "" && accounts.FoldUsername(claim.Username) != accounts.FoldUsername(session.Subscriber.Username) {
			return nil, "", refusal.About(session.Subscriber.ID, invalidSession())
		}
		return session.Subscriber, session.ID, nil
	case claim.Username != "":
		s, err = l.accounts.Find(tx, claim.Username)
	default:
		s, err = l.identifyByEvidence(tx, claim)
	}
	if errors.Is(err, store.ErrNotFound) {
		return &accounts.Subscriber{}, "", nil
	}
	return s, "", err
}

func (l *Login) identifyByEvidence(tx *store.Tx, claim Claim) (*accounts.Subscriber, error) {
	for method, evidence := range claim.Evidence {
		if v, ok := l.verifiers[method].(Identifier); ok {
			id, err := v.Identify(tx, evidence)
			if err != nil {
				return nil, err
			}
			return l.accounts.Get(tx, id)
		}
	}
	return nil, store.ErrNotFound
}
