package login

import (
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// May refuses a change to the account with what the session still lacks. The rule is changes.Needs.
func (s *Session) May(tx *store.Tx, c changes.Change) error {
	core, subscriber := s.login.core, s.Subscriber
	level, err := s.login.AccountLevel(tx, subscriber)
	if err != nil {
		return err
	}
	account := changes.Account{
		Level: level, Password: standingOf(subscriber.Password()),
		Notified: subscriber.NoticeAddress() != "", Confirmable: subscriber.CodeAddress(core.Now()) != "",
		OnTrial: s.onTrial(), GaveUp: subscriber.GaveUpSecondFactor(),
	}
	accounts.UntilNext(tx, core.Now(), subscriber.Invitation.Expires)
	need := changes.Needs(c, core.Profile(), account, s.shown(account.Password))
	if need.Step == changes.Nothing {
		return nil
	}
	if need.Step == changes.Login {
		return s.stepUp(tx, need.Level, s.recently())
	}
	e := refusal.New(refusal.Forbidden, string(need.Step), "%s", need.Why)
	if need.Invitation {
		e.Reason = "invitation_required"
	}
	return refusal.About(subscriber.ID, e)
}

// TwoFactors reports whether the recent proofs show more than a thief of one factor could.
func (s *Session) TwoFactors() bool { return changes.TwoFactors(s.Recent(), s.onTrial()) }

func (s *Session) onTrial() bool { return s.login.core.Now().Before(s.Subscriber.Trial) }

func (s *Session) invited() bool { return s.Subscriber.Invitation.HeldBy(s.ID, s.login.core.Now()) }

func standingOf(password *accounts.Authenticator) changes.Password {
	switch {
	case password == nil:
		return changes.NoPassword
	case !password.Exposure.Compromised:
		return changes.Sound
	case password.Exposure.OnlyWeak:
		return changes.Weak
	default:
		return changes.Leaked
	}
}

func (s *Session) shown(password changes.Password) changes.Session {
	since, things := s.recently(), map[string]bool{}
	shown := changes.Session{Enrolling: s.Enrolling(), Invited: s.invited(), Level: s.Level, Recent: s.Since(since)}
	for _, p := range s.proofs {
		a, ceiling := s.Subscriber.Authenticator(p.Authenticator), p.Proof.Traits().Ceiling
		if ceiling == authenticators.None {
			continue
		}
		shown.Proved = shown.Proved || a.Kind().Possession() || password != changes.Leaked
		if a.Kind().Possession() && !p.At.Before(since) {
			shown.Other = true
			if ceiling >= authenticators.AAL2 {
				things[a.Thing()] = true
			}
		}
	}
	shown.Possessions = len(things)
	return shown
}

// Recent returns the level that the session's recent proofs reach.
func (s *Session) Recent() authenticators.Level { return s.Since(s.recently()) }

func (s *Session) recently() time.Time {
	return s.login.core.Now().Add(-s.login.core.Profile().Sessions.Recent.Duration)
}

// AccountLevel returns the highest level that the account has had, or that its
// authenticators reach with the suspended, locked and expired ones counted in.
// Losing a factor must not let a thief of the other replace it.
func (l *Login) AccountLevel(tx *store.Tx, s *accounts.Subscriber) (authenticators.Level, error) {
	if s.Floor == authenticators.AAL3 {
		return s.Floor, nil
	}
	var all []authenticators.Traits
	for i := range s.Authenticators {
		a := &s.Authenticators[i]
		if a.State == accounts.Pending || a.State == accounts.Revoked || l.core.Now().Before(a.NotBefore) {
			continue
		}
		traits, err := l.traits(tx, a)
		if err != nil {
			return authenticators.None, err
		}
		all = append(all, traits)
	}
	return max(s.Floor, l.core.Profile().Rule().Reach(all)), nil
}

// KeepLevel writes the account's level into its record, so that nothing which
// weakens an authenticator lowers it. The caller stores the subscriber.
func (l *Login) KeepLevel(tx *store.Tx, s *accounts.Subscriber) error {
	level, err := l.AccountLevel(tx, s)
	s.Floor = max(s.Floor, level)
	return err
}
