package accounts

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// entries maps the blind index of a Source's Entry to the subscriber who has it or last had it.
const entries store.Table[[]byte] = "source-entries"

// CauseSource is the cause of the only suspension that a source can lift.
const CauseSource = "source"

// A Source is what ties a subscriber to the directory or the file that they came from.
type Source struct {
	// Entry is the source's unchanging identifier for the person.
	Entry string `json:"entry,omitempty"`
	// Followed is true if keyward directory keeps the subscriber up to date, as of the reading at ReadAt.
	Followed bool      `json:"followed,omitempty"`
	ReadAt   time.Time `json:"read_at,omitzero"`
	// AdoptUntil ends an officer's word that the entry with this username is this person's.
	AdoptUntil time.Time `json:"adopt_until,omitzero"`
	// Supplies names the attributes that are the source's, whether or not it has values for them.
	Supplies []string `json:"supplies,omitempty"`
	// Shut stands beside any other suspension, and outlasts it. Until, if set, is when it begins.
	Shut  Shut      `json:"shut,omitempty"`
	Until time.Time `json:"until,omitzero"`
	// Demands are as the source last had them. Each takes effect as it appears, and is then met here.
	Demands Demands `json:"demands,omitzero"`
	// AwaitsPassword is true while the subscriber has only what was a second factor at the source.
	AwaitsPassword bool `json:"awaits_password,omitempty"`
	// Recovered is true from a recovery until the directory's password counts again.
	Recovered bool `json:"recovered,omitempty"`
}

// Demands are what a source wants done before a person gets in.
type Demands struct {
	NewPassword  bool `json:"new_password,omitempty" doc:"The password is temporary or has expired."`
	SecondFactor bool `json:"second_factor,omitempty" doc:"A password alone is not enough."`
}

// Adoptable reports whether an officer's word still holds.
func (s Source) Adoptable(now time.Time) bool { return now.Before(s.AdoptUntil) }

// ReadSince reports whether a later reading has been taken. One from the future, as a clock that was reset leaves, has not.
func (s Source) ReadSince(readAt, now time.Time) bool {
	return s.ReadAt.After(readAt) && !s.ReadAt.After(now)
}

// Shut is why a directory, or another source of subscribers, lets a person in no more.
type Shut string

// The reasons.
const (
	ShutDisabled Shut = "disabled"
	// ShutLocked is an administrator's lock, and ShutLockedOut one that wrong passwords brought about.
	ShutLocked    Shut = "locked"
	ShutLockedOut Shut = "locked_out"
	// ShutExpired is also for an entry whose time has not begun.
	ShutExpired Shut = "expired"
	ShutDeleted Shut = "deleted"
	// ShutMissing is for someone whom a file of everyone leaves out.
	ShutMissing Shut = "missing"
	// ShutUnusable is for an entry that cannot be read, so that its restrictions are not known.
	ShutUnusable Shut = "unusable"
)

// AllShut returns every reason.
func AllShut() []Shut {
	return []Shut{ShutDisabled, ShutLocked, ShutLockedOut, ShutExpired, ShutDeleted, ShutMissing, ShutUnusable}
}

// Check refuses a reason that is not one of those.
func (why Shut) Check() error {
	if !slices.Contains(AllShut(), why) {
		return refusal.BadRequest("shut is %.20q: use one of %v", why, AllShut())
	}
	return nil
}

// Words returns the reason as people read it.
func (why Shut) Words() string { return strings.ReplaceAll(string(why), "_", " ") }

func (a *Accounts) entryKey(entry string) string {
	return a.core.Store.Blind("source entry", strings.ToLower(entry))
}

// FindEntry returns the subscriber whom an entry stands for, or store.ErrNotFound.
func (a *Accounts) FindEntry(tx *store.Tx, entry string) (*Subscriber, error) {
	id, err := entries.Get(tx, a.entryKey(entry))
	if err != nil {
		return nil, err
	}
	s, err := a.Get(tx, string(id))
	if err == nil && !s.Purged && !strings.EqualFold(s.Source.Entry, entry) {
		return nil, store.ErrNotFound
	}
	return s, err
}

// Link makes an entry that FindEntry does not know stand for a subscriber, whom the caller stores.
func (a *Accounts) Link(tx *store.Tx, s *Subscriber, entry string) error {
	s.Source.Entry, s.Source.AdoptUntil = entry, time.Time{}
	return entries.Put(tx, a.entryKey(entry), []byte(s.ID))
}

// ShutBySource keeps a subscriber out until OpenBySource. The caller stores them.
func (a *Accounts) ShutBySource(ctx context.Context, tx *store.Tx, s *Subscriber, why Shut) error {
	s.Source.Shut = why
	if !s.MayLogIn() {
		return a.Record(ctx, tx, s, Change{Kind: "subscriber.shut", Cause: string(why)})
	}
	return errors.Join(s.hold(Suspended, CauseSource, a.core.Now()), a.Record(ctx, tx, s, why.suspension()))
}

func (why Shut) suspension() Change {
	return Change{
		Kind: "subscriber.suspend", Cause: string(why), Details: map[string]string{"by": CauseSource},
		Headline: "Your account was suspended", Detail: "It is closed in your organisation's directory. You cannot log in until it is open again.",
	}
}

// OpenBySource takes back ShutBySource, and lifts no other suspension. The caller stores the subscriber.
func (a *Accounts) OpenBySource(ctx context.Context, tx *store.Tx, s *Subscriber) error {
	s.Source.Shut = ""
	if err := a.Record(ctx, tx, s, Change{Kind: "subscriber.open"}); err != nil || !s.heldBySource() {
		return err
	}
	return a.resume(ctx, tx, s, "the source has opened the account")
}

func (s *Subscriber) heldBySource() bool { return s.State == Suspended && s.Hold.Cause == CauseSource }

// ageSource suspends at the source's date, and whenever anything else has let a shut account in again.
func (s *Subscriber) ageSource(now time.Time) {
	if s.Source.Shut == "" && reached(s.Source.Until, now) {
		s.Source.Shut = ShutExpired
	}
	if s.Source.Shut != "" && s.MayLogIn() && s.hold(Suspended, CauseSource, now) == nil {
		s.due = append(s.due, s.Source.Shut.suspension())
	}
}

// overruleSource lets staff open an account that a file shut. A directory would only shut it again.
func (s *Subscriber) overruleSource(now time.Time) error {
	if s.Source.Shut != "" && s.Source.Followed {
		return WrongState("the subscriber's entry in the directory is %s: open it there", s.Source.Shut)
	}
	s.Source.Shut = ""
	if reached(s.Source.Until, now) {
		s.Source.Until = time.Time{}
	}
	return nil
}

// BecomeAgain is Become for a restore. A suspension that a person imposed takes the
// place of the source's, which the source could lift.
func (s *Subscriber) BecomeAgain(to State) error {
	if to != Suspended || !s.heldBySource() {
		return s.Become(to)
	}
	s.Hold.Cause = causeStaff
	return nil
}
