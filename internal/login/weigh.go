package login

import (
	"context"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/store"
)

// A weighing is what a claim's findings come to.
type weighing struct {
	// cause is what speaks against the claim, and guessed the method if that was a wrong guess.
	cause   Cause
	guessed authenticators.Method
	spent   []Spent
}

// weigh takes the findings that are hardest to guess first, because something that the
// subscriber has can lift a lock or a wait for the rest of the claim. It stops at the first
// that fails: no guess beside that one could have succeeded, so a claim counts at most once.
func (l *Login) weigh(ctx context.Context, tx *store.Tx, c checkedClaim, s *accounts.Subscriber, now time.Time) (w weighing, err error) {
	stranger := c.stranger(s)
	for _, f := range slices.SortedStableFunc(slices.Values(c.findings), func(a, b Finding) int { return ease(a.method) - ease(b.method) }) {
		kind := kinds.Of(f.method)
		// Nobody has a recovery code by luck.
		stranger = stranger && (kind.Type != kinds.LookupSecret || f.Cause != "")
		if barred := l.Barred(s, f.method, stranger, now); barred != "" {
			return weighing{cause: barred}, nil
		}
		code, against, err := f.apply(ctx, tx, s, now)
		switch {
		case err != nil:
			return weighing{}, err
		case against != "" && f.Cause != "" && !f.Futile && kind.Guessed() && len(s.Usable(now, f.method)) > 0:
			return weighing{cause: against, guessed: f.method}, nil
		case against != "":
			return weighing{cause: against}, nil
		case code != nil:
			w.spent = append(w.spent, *code)
		}
		if kind.Possession() && f.Proof.Traits().Ceiling > authenticators.None {
			stranger = false
			if err := l.liftOnce(ctx, tx, s, s.Authenticator(f.Authenticator), now); err != nil {
				return weighing{}, err
			}
		}
	}
	return w, nil
}

// Barred returns why no evidence of a method may be weighed now. Such evidence is
// refused right or wrong, and counts for nothing. A stranger is a claimant whom
// nothing connects with the subscriber.
func (l *Login) Barred(s *accounts.Subscriber, method authenticators.Method, stranger bool, now time.Time) Cause {
	rules, kind := l.core.Profile().Failures, kinds.Of(method)
	switch {
	case !kind.Guessed():
		return ""
	// A recovery code has 120 bits, so it may end a lock that other guesses brought about.
	case s.State == accounts.Locked && (kind.Type != kinds.LookupSecret || s.Failures[method] >= rules.Limit):
		return Cause(accounts.Locked)
	case stranger && now.Before(s.LastFailure.Add(s.Wait(method, rules, now))):
		return "new_browser_must_wait"
	}
	return ""
}

// stranger is false behind a front end that names no browsers, or the owner would wait too.
func (c Claim) stranger(s *accounts.Subscriber) bool {
	return len(c.Browser) > 0 && len(c.Session) == 0 && !s.Knows(c.Browser)
}

// moot foresees, from the findings so far, that decide will not weigh a password.
func (l *Login) moot(c checkedClaim, a Attempt) bool {
	s := a.Subscriber
	switch {
	case !s.MayLogIn(), len(c.EnrolmentCode) > 0 && !s.Enrolment.Accepts(c.EnrolmentCode, a.Now):
		return true
	case len(c.findings) > 0: // one that is right may lift a lock or a wait
		return slices.ContainsFunc(c.findings, func(f Finding) bool { return f.Cause != "" })
	}
	return l.Barred(s, authenticators.Password, c.stranger(s), a.Now) != ""
}

// ease orders methods by how easily their evidence is guessed.
func ease(method authenticators.Method) int {
	return slices.Index([]kinds.Type{kinds.Cryptographic, kinds.LookupSecret, kinds.OutOfBand, kinds.OTPDevice, kinds.MemorisedSecret}, kinds.Of(method).Type)
}
