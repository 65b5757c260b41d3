package login

import (
	"context"
	"errors"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/store"
)

// CountFailure counts a wrong guess at a method that the subscriber can use, and
// locks what the profile says. The caller stores the subscriber.
func (l *Login) CountFailure(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, method authenticators.Method, now time.Time) error {
	if s.State != accounts.Active && s.State != accounts.Locked {
		return nil
	}
	rules := l.core.Profile().Failures
	if s.Failures == nil {
		s.Failures = map[authenticators.Method]int{}
	}
	s.Failures[method]++
	s.LastFailure, s.Misses = now.UTC(), s.Misses.Add(now, rules.Window)
	for _, a := range s.Usable(now, method) {
		a.Exposure.Guesses++
	}

	var errs []error
	if method == authenticators.Password {
		errs = append(errs, l.watchForBurst(ctx, tx, s, now))
	}
	if s.Wait(method, rules, now) >= accounts.LongWait {
		// One alert stands for all accounts, so that a stranger cannot bury the others.
		errs = append(errs, alerts.Raise(ctx, l.core, tx, "account_guessed", "",
			"Logins keep failing for subscriber "+s.ID+", and perhaps for others. Someone may be guessing: see keyward audit search."))
	}
	if rules.ByMethod() && s.Failures[method] >= rules.Limit {
		errs = append(errs, l.lockMethod(ctx, tx, s, method, now))
	}
	return errors.Join(append(errs, l.lockAccount(ctx, tx, s, now))...)
}

// watchForBurst watches for a burst of wrong passwords (InCommon 4.2.4.5).
func (l *Login) watchForBurst(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, now time.Time) error {
	a, burst := s.Password(), l.core.Profile().Failures.Burst
	e := &a.Exposure
	e.Run = e.Run.Add(now, burst)
	if e.Attacked || now.After(e.Run.FullUntil(burst)) {
		return nil
	}
	e.Attacked, e.Since = true, now.UTC()
	return l.accounts.Record(ctx, tx, s, accounts.Change{
		Kind: "authenticator.suspect", Cause: "failure_burst", Authenticator: a,
		Headline: "Someone may be guessing your password", Detail: "Some services will not accept your account until you change it.",
	})
}

// lockMethod locks every authenticator of a method, since each guess was tried on all of them.
func (l *Login) lockMethod(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, method authenticators.Method, now time.Time) error {
	rules, wayOut := l.core.Profile().Failures, "It must be replaced."
	if !rules.PerAuthenticator {
		if s.State == accounts.Active {
			s.LockedUntil = rules.LockFor.After(now)
		}
		wayOut = lifting("another authenticator", s.LockedUntil)
	}
	delete(s.Failures, method)
	var errs []error
	for _, a := range s.Usable(now, method) {
		errs = append(errs, a.Become(accounts.Locked), l.accounts.Record(ctx, tx, s, accounts.Change{
			Kind: "authenticator.lock", Cause: "failure_limit", Authenticator: a,
			Headline: "One of your authenticators was locked", Detail: "It is " + a.Describe() + ", and saw too many failed attempts. " + wayOut,
		}))
	}
	return errors.Join(append(errs, l.alertLock(ctx, tx, s, "The method "+string(method)))...)
}

func (l *Login) lockAccount(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, now time.Time) error {
	rules := l.core.Profile().Failures
	var cause, wayOut string
	var until time.Time
	if !rules.ByMethod() && s.InARow("", rules) >= rules.Limit {
		cause, until = "failure_limit", rules.LockFor.After(now)
		wayOut = lifting("a security key or a recovery code", until)
	}
	if full := s.Misses.FullUntil(rules.Window); now.Before(full) && (cause == "" || !until.IsZero() && full.After(until)) {
		cause, until = "failure_window", full
		wayOut = "Security keys still work. The lock ends on " + until.UTC().Format(time.RFC1123) + "."
	}
	if cause == "" {
		return nil
	}
	if s.State == accounts.Locked {
		// Wrong recovery codes prolong a lock only if they fill the window.
		if full := s.Misses.FullUntil(rules.Window); !s.LockedUntil.IsZero() && full.After(s.LockedUntil) {
			s.LockedUntil = full
		}
		return nil
	}
	return errors.Join(s.Lock(cause, now, until), l.accounts.Record(ctx, tx, s, accounts.Change{
		Kind: "subscriber.lock", Cause: cause, Headline: "Your account was locked", Detail: "There were too many failed attempts to log in. " + wayOut,
	}), l.alertLock(ctx, tx, s, "The account"))
}

// lifting tells the subscriber how a lock ends.
func lifting(with string, until time.Time) string {
	text := "To lift the lock, log in with " + with + ", or ask your help desk."
	if !until.IsZero() {
		text += " It ends by itself on " + until.UTC().Format(time.RFC1123) + "."
	}
	return text
}

func (l *Login) alertLock(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, what string) error {
	return alerts.Raise(ctx, l.core, tx, "account_locked", s.ID, what+" of subscriber "+s.ID+" is locked after too many wrong guesses.")
}
