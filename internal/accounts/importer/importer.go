// Package importer takes in the subscribers of a directory or another identity provider,
// and brings them up to date with it. It replaces no authenticator or identifier, adds none
// to an account that is in use, and lifts no suspension that a person imposed.
package importer

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/login/securitykeys"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// MaxBatch is the most people in one call.
	MaxBatch = 200
	// MaxNameIDs keeps a person with every key and address allowed within store.MaxWrites.
	MaxNameIDs = 40
	// maxSupplies is the most attributes that a source can have supplied to one person.
	maxSupplies = 256
	// maxNameID and maxEntityID are SAML's limits.
	maxNameID, maxEntityID = 256, 1024
)

// A Person is what another identity provider knew of a subscriber.
type Person struct {
	Username     string                  `json:"username"`
	Attributes   accounts.Attributes     `json:"attributes,omitempty"`
	PasswordHash string                  `json:"password_hash,omitempty" doc:"bcrypt, Argon2, PBKDF2, SHA-crypt or SSHA."`
	OTP          []string                `json:"otp,omitempty" doc:"otpauth URIs."`
	Keys         []securitykeys.Exported `json:"webauthn,omitempty"`
	NameIDs      map[string]string       `json:"name_ids,omitempty" doc:"Persistent NameIDs, by the relying party's entity ID."`

	Entry        string    `json:"entry,omitempty" doc:"The source's unchanging identifier for the person, such as an entryUUID."`
	EntryCreated time.Time `json:"entry_created_at,omitzero" doc:"An entry that is younger than a subscriber is not theirs, whatever its name."`
	// Shut and what follows are the restrictions that the source has.
	Shut               accounts.Shut   `json:"shut,omitempty" doc:"Why the source lets the person in no more: disabled, locked, locked_out, expired, deleted, missing or unusable."`
	NotShut            []accounts.Shut `json:"not_shut,omitempty" doc:"The reasons that the source was seen not to have. An update lifts no other."`
	Until              time.Time       `json:"until,omitzero" doc:"When the source will shut the account."`
	MustChangePassword bool            `json:"must_change_password,omitempty" doc:"The password is temporary or has expired."`
	MustAddFactor      bool            `json:"must_add_factor,omitempty" doc:"The source gives no access without a second factor."`
}

// OnlySecondFactors reports whether the person lacks the password that stood beside their seeds or keys.
// A WebAuthn key may have been used without one, unless the source demanded two factors.
func (p Person) OnlySecondFactors() bool {
	u2f := slices.ContainsFunc(p.Keys, func(key securitykeys.Exported) bool { return key.U2F })
	return p.PasswordHash == "" && (len(p.OTP) > 0 || u2f || len(p.Keys) > 0 && p.MustAddFactor)
}

// Demands returns what the source wants done first.
func (p Person) Demands() accounts.Demands {
	return accounts.Demands{NewPassword: p.MustChangePassword, SecondFactor: p.MustAddFactor}
}

// Outcome is what became of one person.
type Outcome string

// The outcomes.
const (
	Imported Outcome = "imported"
	// Extended is a subscriber from an earlier import who gained something.
	Extended Outcome = "extended"
	// Updated is a subscriber who was brought up to date.
	Updated Outcome = "updated"
	// Present is a subscriber to whom an earlier import gave all of this.
	Present Outcome = "present"
	Skipped Outcome = "skipped"
)

// A Result answers for one person.
type Result struct {
	Outcome Outcome `json:"outcome" doc:"imported, extended, updated, present or skipped."`
	ID      string  `json:"id,omitempty" doc:"The subscriber's identifier, once there is one."`
	Reason  string  `json:"reason,omitempty" doc:"Why the person was skipped, or which part of them was not taken."`
	Added   Tally   `json:"added,omitzero"`
	// Difference is nil if there is none.
	Difference *Difference `json:"difference,omitempty" doc:"What an update changed. Without update, what it would change."`
}

// Options say what an import does to subscribers who are there already.
type Options struct {
	// DryRun makes every check, and uses neither the device nor the disk.
	DryRun bool
	// Update makes their names, attributes and restrictions follow the source.
	Update bool
	// Whole has an update remove the attributes that the source once supplied, and now leaves out.
	Whole bool
	// ReadAt is set only by the directory, which the subscribers then follow. It is when the reading began.
	ReadAt time.Time
}

func (o Options) follow() bool { return !o.ReadAt.IsZero() }

// A Tally counts what subscribers were given.
type Tally struct {
	Passwords int `json:"passwords"`
	OTP       int `json:"otp"`
	Keys      int `json:"webauthn"`
	NameIDs   int `json:"name_ids"`
}

// Add adds another tally to t.
func (t *Tally) Add(u Tally) {
	*t = Tally{t.Passwords + u.Passwords, t.OTP + u.OTP, t.Keys + u.Keys, t.NameIDs + u.NameIDs}
}

// An Importer imports into one appliance.
type Importer struct {
	core      *appliance.Core
	accounts  *accounts.Accounts
	passwords *passwords.Passwords
	keys      *securitykeys.Keys
	same      func(a, b string) bool
}

// New returns an appliance's importer. Same says which names are one attribute.
func New(core *appliance.Core, a *accounts.Accounts, p *passwords.Passwords, keys *securitykeys.Keys, same func(a, b string) bool) *Importer {
	return &Importer{core, a, p, keys, same}
}

// Import takes each person whole or not at all, and answers for each in order.
// After an error some may have been imported, and the call can be repeated.
func (im *Importer) Import(ctx context.Context, people []Person, opts Options) ([]Result, error) {
	if len(people) == 0 || len(people) > MaxBatch {
		return nil, refusal.BadRequest("subscribers has %d entries: send 1 to %d at a time", len(people), MaxBatch)
	}
	results, arrivals := make([]Result, len(people)), make([]*arrival, len(people))
	// One at a time, so that logins keep their share of the device.
	for i, p := range people {
		var err error
		if arrivals[i], err = im.prepare(ctx, p, opts); err != nil {
			if results[i], err = skip(err); err != nil {
				return nil, err
			}
		}
	}
	// All at once: each person has a transaction, and the store joins them into few commits.
	var group errgroup.Group
	for i, a := range arrivals {
		if a != nil {
			group.Go(func() (err error) {
				results[i], err = im.commit(ctx, a)
				return err
			})
		}
	}
	return results, group.Wait()
}

// prepare checks a person, and has the device protect those of their secrets that are new.
func (im *Importer) prepare(ctx context.Context, p Person, opts Options) (*arrival, error) {
	a := &arrival{Person: p, Options: opts}
	defer a.wipe()
	if err := im.read(a); err != nil || a.DryRun || len(a.items) == 0 {
		return a.unless(err)
	}
	var todo plan
	err := im.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		todo, err = im.plan(tx, a)
		return err
	})
	for i := 0; i < len(todo.items) && err == nil; i++ {
		err = im.protect(ctx, todo.items[i])
	}
	return a.unless(err)
}

func (im *Importer) commit(ctx context.Context, a *arrival) (result Result, err error) {
	rollBack := errors.New("dry run")
	err = im.core.Store.Update(ctx, func(tx *store.Tx) error {
		todo, err := im.plan(tx, a)
		if err != nil {
			return err
		}
		known := todo.subscriber.ID
		if result, err = im.apply(ctx, tx, a, todo); err != nil {
			return err
		}
		if a.DryRun {
			result.ID = known
			return rollBack
		}
		return nil
	})
	if err != nil && !errors.Is(err, rollBack) {
		return skip(err)
	}
	return result, nil
}

// skip turns a refusal into a result. Any other error stops the import.
func skip(err error) (Result, error) {
	if why, ok := errors.AsType[*refusal.Error](err); ok && why.Kind != refusal.Busy {
		return Result{Outcome: Skipped, Reason: why.Detail}, nil
	}
	return Result{}, err
}
