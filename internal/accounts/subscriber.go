// Package accounts keeps subscribers and their authenticators, and does what
// registrars and officers ask of them. It verifies nothing.
package accounts

import (
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	subscribers store.Table[Subscriber] = "subscribers"
	// usernames maps a username's blind index to its subscriber, for good.
	usernames store.Table[[]byte] = "usernames"
)

// A Subscriber is everything that a login reads or changes, in one record, so
// that one transaction decides on all of it.
type Subscriber struct {
	ID         string     `json:"id"`
	Username   string     `json:"username"`
	State      State      `json:"state"`
	Created    time.Time  `json:"created"`
	Attributes Attributes `json:"attributes,omitempty"`
	// Email is an address that the subscriber has confirmed.
	Email string `json:"email,omitempty"`
	// Unsettled is set while Email is too new to be sent codes.
	Unsettled      Unsettled       `json:"unsettled,omitzero"`
	Authenticators []Authenticator `json:"authenticators,omitempty"`
	Enrolment      Enrolment       `json:"enrolment,omitzero"`
	// Failures counts, for each method, the failures since its last success.
	Failures    map[authenticators.Method]int `json:"failures,omitempty"`
	LastFailure time.Time                     `json:"last_failure,omitzero"`
	// Lifted is true from a lock's lifting by one factor until a login at the account's level.
	Lifted    bool      `json:"lifted,omitempty"`
	LastLogin time.Time `json:"last_login,omitzero"`
	// Browsers has a digest of each that the subscriber has logged in from, the latest last.
	Browsers []string `json:"browsers,omitempty"`
	// SessionEpoch ends every session when it changes.
	SessionEpoch uint32 `json:"session_epoch,omitempty"`
	// CodesByName are those that were asked for without a session, which have an allowance of their own.
	CodesSent   oob.Sent `json:"codes_sent,omitempty"`
	CodesByName oob.Sent `json:"codes_by_name,omitempty"`
	// MissedMails counts the wrong guesses in a row at codes that went by email.
	MissedMails int `json:"missed_mails,omitempty"`
	// NameIDs holds persistent identifiers from an earlier IdP, by relying party.
	NameIDs map[string]string `json:"name_ids,omitempty"`
	Source  Source            `json:"source,omitzero"`

	Hold Hold `json:"hold,omitzero"`
	// LockedUntil and Expires are zero for never.
	LockedUntil time.Time `json:"locked_until,omitzero"`
	Expires     time.Time `json:"expires,omitzero"`
	// Resumed starts the time of disuse again.
	Resumed time.Time `json:"resumed,omitzero"`
	// Misses are the failures that count against the profile's window.
	Misses Misses `json:"misses,omitempty"`
	// Floor is the highest level that the account has had. Only the subscriber's own
	// removal of an authenticator, or a recovery, lowers it.
	Floor authenticators.Level `json:"floor,omitempty"`
	// Trial is set when one factor adds a second, and is when the two begin to count as more than the one.
	Trial     time.Time  `json:"trial,omitzero"`
	Proofings []Proofing `json:"proofings,omitempty"`
	// Postal is an address that a registrar has confirmed.
	Postal      string    `json:"postal,omitempty"`
	Terms       Terms     `json:"terms,omitzero"`
	TermsLapsed bool      `json:"terms_lapsed,omitempty"`
	Recovery    *Recovery `json:"recovery,omitempty"`
	// SecondFactorDue, if set, is when the account stops opening services with one factor.
	SecondFactorDue time.Time  `json:"second_factor_due,omitzero"`
	Invitation      Invitation `json:"invitation,omitzero"`
	// OwnAddress is true once one factor has chosen the address, until a registrar confirms one.
	OwnAddress bool `json:"own_address,omitempty"`
	// Revocation is the latest request.
	Revocation Revocation `json:"revocation,omitzero"`
	Purged     bool       `json:"purged,omitempty"`

	// due and undated are what was done to this copy of the record, and has no event yet.
	due     []Change
	undated bool
}

// Accounts are the subscribers of one appliance.
type Accounts struct{ core *appliance.Core }

// New returns an appliance's accounts.
func New(core *appliance.Core) *Accounts { return &Accounts{core: core} }

// Get returns a subscriber, or store.ErrNotFound.
func (a *Accounts) Get(tx *store.Tx, id string) (*Subscriber, error) {
	if !ident.Valid(id) {
		return nil, store.ErrNotFound
	}
	s, err := subscribers.Get(tx, id)
	if err != nil {
		return nil, err
	}
	a.untilOlder(tx, &s) // first, so that no deadline falls between the two readings of the clock
	a.age(&s)
	return &s, nil
}

// Find returns the subscriber with a username, in any case and Unicode form, or
// store.ErrNotFound.
func (a *Accounts) Find(tx *store.Tx, username string) (*Subscriber, error) {
	id, err := usernames.Get(tx, a.usernameKey(username))
	if err != nil {
		return nil, err
	}
	s, err := a.Get(tx, string(id))
	if err == nil && !s.Purged && FoldUsername(s.Username) != FoldUsername(username) {
		return nil, store.ErrNotFound // a name from before a rename
	}
	return s, err
}

// Put stores a subscriber that the same transaction read.
func (a *Accounts) Put(tx *store.Tx, s *Subscriber) error {
	return errors.Join(a.recordDue(tx, s), subscribers.Put(tx, s.ID, *s))
}

func (a *Accounts) usernameKey(username string) string {
	return a.core.Store.Blind("username", FoldUsername(username))
}

// require is Get for a caller who is told that there is no such subscriber.
func (a *Accounts) require(tx *store.Tx, id string) (*Subscriber, error) {
	s, err := a.Get(tx, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.New(refusal.NotFound, "no_such_subscriber", "no subscriber has that identifier")
	}
	return s, err
}

// Authenticator returns one of the subscriber's authenticators, or nil.
func (s *Subscriber) Authenticator(id string) *Authenticator {
	if i := slices.IndexFunc(s.Authenticators, func(a Authenticator) bool { return a.ID == id }); i >= 0 {
		return &s.Authenticators[i]
	}
	return nil
}

// Require is Authenticator for a caller who is told that there is no such one.
func (s *Subscriber) Require(id string) (*Authenticator, error) {
	if a := s.Authenticator(id); a != nil {
		return a, nil
	}
	return nil, refusal.About(s.ID, refusal.New(refusal.NotFound, "no_such_authenticator", "the subscriber has no such authenticator"))
}

// Usable returns the authenticators that can be used now: all of them, or those
// of the given methods.
func (s *Subscriber) Usable(now time.Time, methods ...authenticators.Method) []*Authenticator {
	return slices.DeleteFunc(s.InForce(now, methods...), func(a *Authenticator) bool { return !a.Usable(now) })
}

// InForce is Usable with the locked authenticators too.
func (s *Subscriber) InForce(now time.Time, methods ...authenticators.Method) []*Authenticator {
	var found []*Authenticator
	for i := range s.Authenticators {
		if a := &s.Authenticators[i]; a.InForce(now) && (len(methods) == 0 || slices.Contains(methods, a.Method)) {
			found = append(found, a)
		}
	}
	return found
}

// MayLogIn reports whether the subscriber's proofs and sessions count. A lock
// stops guessing, and takes neither away.
func (s *Subscriber) MayLogIn() bool {
	return s.State == Pending || s.State == Active || s.State == Locked
}
