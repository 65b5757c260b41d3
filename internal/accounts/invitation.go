package accounts

import (
	"slices"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/appliance/policy"
)

// An Invitation asks a subscriber to add a second factor. Its code opens no session: it lets
// a login at the account's level add one authenticator, and is spent when that is bound.
type Invitation struct {
	// Sent is zero until the mail is queued, or the letter is known to be on disk.
	Sent time.Time `json:"sent,omitzero"`
	// Expires is zero once it is spent or void.
	Expires time.Time `json:"expires,omitzero"`
	// CodeHash is empty if the profile asks for no code, or if an enrolment code was sent.
	CodeHash []byte `json:"code_hash,omitempty"`
	// Session is the ID of the one that last gave the code.
	Session string `json:"session,omitempty"`
	// Receipt names the mail while it waits for its first attempt.
	Receipt string `json:"receipt,omitempty"`
}

// NewCode gives the invitation a code, in place of any other.
func (i *Invitation) NewCode() hsm.Secret {
	code := newCode()
	i.CodeHash, i.Session = hashCode(code), ""
	return code
}

// Accepts reports whether code, in any case and spacing, is the one outstanding.
func (i *Invitation) Accepts(code hsm.Secret, now time.Time) bool {
	return Enrolment{CodeHash: i.CodeHash, Expires: i.Expires}.Accepts(code, now)
}

// HeldBy reports whether a session has given the code, which is still good.
func (i *Invitation) HeldBy(session string, now time.Time) bool {
	return i.Session != "" && i.Session == session && now.Before(i.Expires)
}

// Void ends the code, and remembers that there was an invitation.
func (i *Invitation) Void() { *i = Invitation{Sent: i.Sent, Receipt: i.Receipt} }

// GaveUpSecondFactor reports whether something that once stood beside a password has been revoked.
func (s *Subscriber) GaveUpSecondFactor() bool {
	password := func(a Authenticator) bool { return a.Kind().Knowledge() }
	givenUp := func(a Authenticator) bool { return a.Kind().Possession() && a.State == Revoked && !a.Bound.IsZero() }
	return slices.ContainsFunc(s.Authenticators, password) && slices.ContainsFunc(s.Authenticators, givenUp)
}

// SecondFactorFrom returns when one factor stops opening services, or the zero time.
func (s *Subscriber) SecondFactorFrom(p *policy.Profile) time.Time {
	return policy.Earlier(s.SecondFactorDue, p.Lifecycle.SecondFactorFrom.At)
}
