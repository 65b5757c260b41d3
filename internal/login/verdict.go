package login

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/store"
)

const (
	loginEvent        = "subscriber.authenticate"
	unknownSubscriber = "unknown_subscriber"
)

// A checkedClaim is a claim whose slow work is done.
type checkedClaim struct {
	Claim
	// subscriber is empty if the claim named nobody.
	subscriber string
	findings   []Finding
	// folded is true if it named nobody during a flood, so that its failure is only counted.
	folded bool
}

// A verdict without a session is a denial.
type verdict struct {
	token   SessionToken
	session *Session
}

// decide holds the findings against the records as they are now. A denial is
// not an error, because its failure count and its event must commit. It may run
// twice, so it changes nothing but what it reads from tx.
func (l *Login) decide(ctx context.Context, tx *store.Tx, c checkedClaim) (verdict, error) {
	now := l.core.Now().UTC()
	s, earlier, err := l.claimant(tx, c)
	if err != nil {
		return verdict{}, err
	}

	var cause Cause
	switch {
	case s.ID == "":
		cause = unknownSubscriber
	case !s.MayLogIn():
		cause = Cause(s.State)
	case len(c.EnrolmentCode) > 0 && !s.Enrolment.Accepts(c.EnrolmentCode, now):
		cause = "wrong_enrolment_code"
	}
	if cause != "" {
		// No guess is weighed, since none would be counted. A challenge still works only once.
		for _, f := range c.findings {
			if f.Challenge == nil {
				continue
			}
			if _, _, err := f.apply(ctx, tx, s, now); err != nil {
				return verdict{}, err
			}
		}
		return verdict{}, l.deny(ctx, tx, c, s, weighing{cause: cause}, now)
	}
	weighed, err := l.weigh(ctx, tx, c, s, now)
	if err != nil {
		return verdict{}, err
	}
	if weighed.cause != "" {
		return verdict{}, l.deny(ctx, tx, c, s, weighed, now)
	}

	for _, f := range c.findings {
		if f.method != authenticators.Password {
			continue
		}
		if err := l.judgePassword(ctx, tx, s, c.Evidence[f.method], f.Password); err != nil {
			return verdict{}, err
		}
	}
	session, err := l.newSession(tx, c, s, earlier, now)
	if err != nil {
		return verdict{}, err
	}
	if !session.live(now) {
		return verdict{}, l.deny(ctx, tx, c, s, weighing{cause: "no_level"}, now)
	}
	if earlier != nil {
		if err := sessions.Delete(tx, earlier.key); err != nil {
			return verdict{}, err
		}
	}
	return l.admit(ctx, tx, c, session, weighed.spent, now)
}

// claimant reads the subscriber again, and the session that is stepping up if one is.
func (l *Login) claimant(tx *store.Tx, c checkedClaim) (s *accounts.Subscriber, earlier *Session, err error) {
	switch {
	case len(c.Session) > 0:
		if earlier, err = l.Session(tx, c.Session); err != nil {
			return nil, nil, err
		}
		return earlier.Subscriber, earlier, nil
	case c.subscriber != "":
		s, err = l.accounts.Get(tx, c.subscriber)
		return s, nil, err
	}
	return &accounts.Subscriber{}, nil, nil
}

// newSession builds the session that the claim's proofs and the earlier ones make.
func (l *Login) newSession(tx *store.Tx, c checkedClaim, s *accounts.Subscriber, earlier *Session, now time.Time) (*Session, error) {
	r := record{ID: ident.New(), Created: now}
	if earlier != nil {
		r = earlier.record
	}
	r.used(now)
	r.Epoch, r.Reached, r.Origin = s.SessionEpoch, authenticators.None, cmp.Or(c.Origin, r.Origin)
	if len(c.EnrolmentCode) > 0 {
		r.EnrolUntil = now.Add(l.core.Profile().Enrolment.SessionLifetime.Duration)
	}
	for _, f := range c.findings {
		r.Proofs = slices.DeleteFunc(r.Proofs, func(p datedProof) bool { return p.Authenticator == f.Authenticator && p.Proof == f.Proof })
		r.Proofs = append(r.Proofs, datedProof{Authenticator: f.Authenticator, Proof: f.Proof, At: now})
	}
	for {
		session, err := l.evaluate(tx, s, r, now)
		if err != nil || session.live(now) || len(r.Proofs) <= len(c.findings) {
			return session, err
		}
		// The oldest proof is too old for the level that it would help to reach.
		r.Proofs = r.Proofs[1:]
	}
}

// admit stores the session, and with it the one-time codes as spent.
func (l *Login) admit(ctx context.Context, tx *store.Tx, c checkedClaim, session *Session, spent []Spent, now time.Time) (verdict, error) {
	s := session.Subscriber
	for _, code := range spent {
		*s.Authenticator(code.Authenticator.ID) = code.Authenticator
		if n := code.Notice; n.Headline != "" {
			if err := l.accounts.Notify(tx, s, n.Kind, n.Headline, n.Detail); err != nil {
				return verdict{}, err
			}
		}
	}
	if len(c.EnrolmentCode) > 0 {
		s.Enrolment = accounts.Enrolment{Open: true}
	} else if session.Level >= authenticators.AAL2 {
		s.Enrolment = accounts.Enrolment{}
	}
	var used []string
	for _, f := range c.findings {
		// Only this method's: a stolen password must not buy more guesses at a code.
		delete(s.Failures, f.method)
		a := s.Authenticator(f.Authenticator)
		a.LastUsed, a.Exposure.Run = now, nil
		used = append(used, a.ID)
	}
	s.LastLogin = now
	if err := l.KeepLevel(tx, s); err != nil {
		return verdict{}, err
	}
	if len(c.findings) > 0 && session.Recent() >= max(s.Floor, authenticators.AAL1) {
		if err := l.forgive(ctx, tx, s, now); err != nil {
			return verdict{}, err
		}
	}

	token := newSessionToken(s.ID)
	session.key, session.record.Reached = token.key(), session.Level
	event := c.event(s)
	event.Details["aal"] = session.Level.String()
	event.Details["session"] = session.ID
	event.Details["authenticators"] = strings.Join(used, ",")
	c.meet(s)
	return verdict{token, session}, errors.Join(session.save(tx), l.accounts.Put(tx, s), l.core.Audit.Append(ctx, tx, event))
}

// deny records the failure, and counts it if it was a guess.
func (l *Login) deny(ctx context.Context, tx *store.Tx, c checkedClaim, s *accounts.Subscriber, w weighing, now time.Time) error {
	if c.folded {
		return l.core.Audit.Feint(tx)
	}
	event := c.event(s)
	event.Outcome, event.Cause = audit.Denied, string(w.cause)
	// Only beside a counted guess, or a reader of the log could try passwords without limit.
	rightPassword := func(f Finding) bool { return f.method == authenticators.Password && f.Cause == "" }
	if w.guessed != "" && slices.ContainsFunc(c.findings, rightPassword) {
		event.Details["beside"] = "right_password"
	} else if len(c.Session) > 0 {
		event.Details["beside"] = "session"
	}
	if err := l.core.Audit.Append(ctx, tx, event); err != nil || s.ID == "" {
		return err
	}
	if w.guessed != "" {
		s.ForgetPlace(c.Browser)
		if err := l.CountFailure(ctx, tx, s, w.guessed, now); err != nil {
			return err
		}
	}
	return l.accounts.Put(tx, s)
}

func (c checkedClaim) event(s *accounts.Subscriber) audit.Event {
	var methods []string
	if len(c.EnrolmentCode) > 0 {
		methods = append(methods, "enrolment_code")
	}
	for _, f := range c.findings {
		methods = append(methods, string(f.method))
	}
	details := map[string]string{"methods": strings.Join(methods, ",")}
	c.describe(s, details)
	return audit.Event{Kind: loginEvent, Subject: s.ID, Details: details}
}
