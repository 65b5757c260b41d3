package accounts

import (
	"slices"

	"github.com/keyward/keyward/internal/refusal"
)

// State is where a subscriber or an authenticator is in its life.
type State string

// The states.
const (
	Pending   State = "pending"
	Active    State = "active"
	Locked    State = "locked"
	Suspended State = "suspended"
	Expired   State = "expired"
	Revoked   State = "revoked"
)

func (s State) next() []State {
	switch s {
	case Pending:
		return []State{Active, Suspended, Expired, Revoked}
	case Active:
		return []State{Locked, Suspended, Expired, Revoked}
	case Locked:
		return []State{Active, Suspended, Expired, Revoked}
	case Suspended:
		return []State{Pending, Active, Locked, Expired, Revoked}
	case Expired:
		return []State{Active, Revoked} // only an account, by a recovery
	case Revoked:
	}
	return nil
}

func (s *State) become(to State, what string) error {
	if *s == to {
		return WrongState("the %s is already %s", what, to)
	}
	if !slices.Contains(s.next(), to) {
		return WrongState("the %s is %s and cannot become %s", what, *s, to)
	}
	*s = to
	return nil
}

// Become moves the subscriber to another state. One that bars them ends every
// session and every outstanding code, and Revoked destroys every secret.
func (s *Subscriber) Become(to State) error {
	if err := s.State.become(to, "subscriber"); err != nil {
		return err
	}
	s.Hold = Hold{}
	if !s.MayLogIn() {
		s.SessionEpoch++
		s.Enrolment, s.Recovery = Enrolment{}, nil
		if s.Source.Shut != ShutLockedOut { // which a stranger's guesses at the directory can bring about
			s.Invitation.Void()
		}
		for i := range s.Authenticators {
			s.Authenticators[i].voidCode()
		}
	}
	if to == Revoked {
		for i := range s.Authenticators {
			s.Authenticators[i].State = Revoked
			s.Authenticators[i].forget()
		}
	}
	return nil
}

// Become moves the authenticator to another state. Revoked destroys its secrets.
func (a *Authenticator) Become(to State) error {
	if err := a.State.become(to, "authenticator"); err != nil {
		return err
	}
	a.ReportedLost = false
	if to != Active {
		a.voidCode()
	}
	if to == Revoked {
		a.forget()
	}
	return nil
}

func (a *Authenticator) voidCode() {
	if a.Phone != nil {
		a.Phone.Code = SentCode{}
	}
}

// WrongState refuses a change that the state of its subject does not allow.
func WrongState(format string, args ...any) error {
	return refusal.New(refusal.Conflict, "wrong_state", format, args...)
}
