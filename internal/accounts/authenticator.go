package accounts

import (
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/internal/refusal"
)

// How many authenticators a subscriber's record holds. The oldest pending and
// revoked ones make way; the audit log remembers them.
const (
	MaxAuthenticators = 20
	maxPending        = 3
	maxRevoked        = 10
)

// An Authenticator is one thing that a subscriber knows or has.
type Authenticator struct {
	ID     string                `json:"id"`
	Method authenticators.Method `json:"method"`
	// Name is the subscriber's own word for it.
	Name     string    `json:"name,omitempty"`
	State    State     `json:"state"`
	Bound    time.Time `json:"bound,omitzero"`
	LastUsed time.Time `json:"last_used,omitzero"`
	// NotBefore and Expires bound its use, if they are set. A pending
	// authenticator must be confirmed before Expires.
	NotBefore time.Time `json:"not_before,omitzero"`
	Expires   time.Time `json:"expires,omitzero"`
	// ReportedLost marks a suspension that the subscriber set, and so may lift.
	ReportedLost bool     `json:"reported_lost,omitempty"`
	Exposure     Exposure `json:"exposure,omitzero"`

	// Pepper names the key under which its secrets are hashed, if any are.
	Pepper keyring.ID `json:"pepper,omitempty"`
	// Seed is an OTP authenticator's seed.
	Seed *keyring.Seed `json:"seed,omitempty"`

	// One of these is set, as Method says, until it is revoked. A password that only the directory knows has none.
	Password *password.Record `json:"password,omitempty"`
	OTP      *OTP             `json:"otp,omitempty"`
	Lookup   *Lookup          `json:"lookup,omitempty"`
	Phone    *Phone           `json:"phone,omitempty"`
	WebAuthn *WebAuthn        `json:"webauthn,omitempty"`
}

// OTP is an app or a hardware token.
type OTP struct {
	Params otp.Params `json:"params"`
	State  otp.State  `json:"state"`
	// Serial is set for a token from the inventory.
	Serial      string `json:"serial,omitempty"`
	Hardware    bool   `json:"hardware,omitempty"`
	MultiFactor bool   `json:"multi_factor,omitempty"`
	// ShortSeed marks a seed under 112 bits.
	ShortSeed bool `json:"short_seed,omitempty"`
}

// Usable reports whether the authenticator can give a proof now.
func (a *Authenticator) Usable(now time.Time) bool { return a.State == Active && a.InForce(now) }

// InForce reports whether the proofs that it has given count now. Those from before
// a lock do, or a stranger's guesses would end its owner's sessions.
func (a *Authenticator) InForce(now time.Time) bool {
	return (a.State == Active || a.State == Locked) && !now.Before(a.NotBefore) && !a.Lapsed(now)
}

// Thing is the same for authenticators that one theft takes together, as it does
// a number that is bound for both texts and calls.
func (a *Authenticator) Thing() string {
	if a.Phone != nil {
		return a.Phone.Number
	}
	return a.ID
}

// Lapsed reports whether the authenticator is past its expiry.
func (a *Authenticator) Lapsed(now time.Time) bool {
	return !a.Expires.IsZero() && !now.Before(a.Expires)
}

// Kind returns what its method is.
func (a *Authenticator) Kind() kinds.Kind { return kinds.Of(a.Method) }

// Describe leaves out the authenticator's name, which whoever bound it chose.
func (a *Authenticator) Describe() string { return a.Kind().Description }

func (a *Authenticator) forget() {
	kept := Authenticator{ID: a.ID, Method: a.Method, Name: a.Name, State: a.State, Bound: a.Bound, LastUsed: a.LastUsed}
	if a.fromInventory() {
		kept.OTP = a.OTP // no secret, and the token's next holder must not be open to its spent codes
	}
	*a = kept
}

func (a *Authenticator) fromInventory() bool { return a.OTP != nil && a.OTP.Serial != "" }

// Add appends an authenticator, which invalidates pointers to the others.
func (s *Subscriber) Add(a Authenticator, now time.Time) error {
	s.Authenticators = slices.DeleteFunc(s.Authenticators, func(old Authenticator) bool {
		return old.State == Pending && old.Lapsed(now)
	})
	if len(s.Authenticators)-s.count(Pending)-s.count(Revoked) >= MaxAuthenticators {
		return refusal.New(refusal.Conflict, "too_many_authenticators", "a subscriber has at most %d authenticators: remove one first", MaxAuthenticators)
	}
	s.Authenticators = append(s.Authenticators, a)
	s.keepNewest(Pending, maxPending)
	s.keepNewest(Revoked, maxRevoked)
	return nil
}

func (s *Subscriber) count(state State) (n int) {
	for i := range s.Authenticators {
		if s.Authenticators[i].State == state {
			n++
		}
	}
	return n
}

func (s *Subscriber) keepNewest(state State, keep int) {
	for range s.count(state) - keep {
		i := slices.IndexFunc(s.Authenticators, func(a Authenticator) bool { return a.State == state })
		s.Authenticators = slices.Delete(s.Authenticators, i, i+1)
	}
}
