// Package directory is the daemon's side of following a directory: what the role may change,
// the brake on suspensions, and whether passes still arrive. It speaks no LDAP, and through it
// the role reaches no secret, no code and no subscriber who was created here.
package directory

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Config is the table [directory]. It is the daemon's, so that the role cannot loosen it.
type Config struct {
	Enabled   bool           `toml:"enabled"`
	Passwords passwords.Mode `toml:"passwords"`
	// Within an hour, SuspendPercent of the followed are suspended without an officer, or SuspendCount if that is more.
	SuspendPercent *int             `toml:"suspend_percent"`
	SuspendCount   *int             `toml:"suspend_count"`
	AlertAfter     *policy.Duration `toml:"alert_after"`
}

// Resolve fills in the defaults and checks the table.
func (c *Config) Resolve() error {
	c.Passwords, c.AlertAfter = cmp.Or(c.Passwords, passwords.Never), cmp.Or(c.AlertAfter, &policy.Duration{Duration: 5 * time.Minute})
	c.SuspendPercent, c.SuspendCount = cmp.Or(c.SuspendPercent, new(DefaultPercent)), cmp.Or(c.SuspendCount, new(DefaultCount))
	switch {
	case c.Passwords != passwords.Never && c.Passwords != passwords.Once && c.Passwords != passwords.Always:
		return errors.New(`directory.passwords must be "never", "once" or "always"`)
	case c.Passwords != passwords.Never && !c.Enabled:
		return errors.New("directory.passwords needs directory.enabled = true")
	case *c.SuspendPercent < 0 || *c.SuspendPercent > 100:
		return errors.New("directory.suspend_percent must be 0 to 100")
	case *c.SuspendCount < 0 || *c.SuspendCount > MaxSuspensions:
		return errors.New("directory.suspend_count must be 0 to 50000")
	case c.AlertAfter.Duration < time.Second || c.AlertAfter.Duration > 48*time.Hour:
		return errors.New(`directory.alert_after must be from "1s" to "2d"`)
	}
	return nil
}

// A Directory is one node's view of the directory. What it knows of passes is
// kept in memory, so that one which changes nothing writes nothing.
type Directory struct {
	core      *appliance.Core
	accounts  *accounts.Accounts
	importer  *importer.Importer
	passwords *passwords.Passwords
	config    Config
	// Checks has no questions unless the directory checks passwords.
	Checks *passwords.Directory

	// suspending is held from the weighing of suspensions until they are counted.
	suspending sync.Mutex
	recent     []burst

	mu      sync.Mutex
	started time.Time
	last    Pass
	lastAt  time.Time
	failure string
	held    Leavers
}

// New returns an appliance's directory, and has it check passwords if the config says so.
func New(core *appliance.Core, a *accounts.Accounts, im *importer.Importer, p *passwords.Passwords, config Config) *Directory {
	d := &Directory{
		core: core, accounts: a, importer: im, passwords: p, config: config,
		started: core.Now(), Checks: passwords.NewDirectory(config.Passwords),
	}
	if config.Passwords != passwords.Never {
		p.AskDirectory(d.Checks)
	}
	return d
}

// Enabled refuses unless an officer has turned the directory on.
func (d *Directory) Enabled() error {
	if !d.config.Enabled {
		return refusal.New(refusal.Forbidden, "directory_off", "no directory is followed: set enabled = true under [directory] in the daemon's config")
	}
	return nil
}

// An Entry is a person whom the directory has not shut, but perhaps for wrong passwords.
type Entry struct {
	Entry      string              `json:"entry" doc:"The unchanging identifier."`
	Created    time.Time           `json:"created_at,omitzero"`
	Username   string              `json:"username"`
	Attributes accounts.Attributes `json:"attributes,omitempty" doc:"One with no values is removed."`
	Demands    accounts.Demands    `json:"demands,omitzero"`
	LockedOut  bool                `json:"locked_out,omitempty" doc:"The entry then resumes nobody."`
}

// A Reading dates what a pass sends.
type Reading struct {
	ReadAt time.Time `json:"read_at" doc:"The daemon's time before the directory was read. An older reading never undoes a newer one."`
	DryRun bool      `json:"dry_run,omitempty"`
}

func (d *Directory) check(r Reading) error {
	// One from the future would shut out every honest pass until then.
	if r.ReadAt.IsZero() || r.ReadAt.After(d.core.Now()) {
		return refusal.BadRequest("read_at must be a time that the daemon gave")
	}
	return d.Enabled()
}

// Follow creates, updates and resumes the subscribers of some entries. It suspends nobody.
func (d *Directory) Follow(ctx context.Context, r Reading, entries []Entry) ([]importer.Result, error) {
	if err := d.check(r); err != nil {
		return nil, err
	}
	people := make([]importer.Person, len(entries))
	for i, e := range entries {
		people[i] = importer.Person{
			Entry: e.Entry, EntryCreated: e.Created, Username: e.Username, Attributes: e.Attributes,
			MustChangePassword: e.Demands.NewPassword, MustAddFactor: e.Demands.SecondFactor,
		}
		if !e.LockedOut {
			people[i].NotShut = accounts.AllShut()
		}
	}
	return d.importer.Import(ctx, people, importer.Options{DryRun: r.DryRun, Update: true, Whole: true, ReadAt: r.ReadAt.UTC()})
}

// adoptWithin keeps an officer's word from serving a namesake who comes much later.
const adoptWithin = 24 * time.Hour

// Adopt forgets which entry a subscriber is, and lets the one with their username take them.
func (d *Directory) Adopt(ctx context.Context, id string) error {
	return d.accounts.Update(ctx, id, func(tx *store.Tx, s *accounts.Subscriber) error {
		if s.State == accounts.Revoked {
			return accounts.WrongState("the subscriber is revoked")
		}
		s.Source.Entry, s.Source.Followed, s.Source.AdoptUntil = "", false, d.core.Now().UTC().Add(adoptWithin)
		return d.accounts.Record(ctx, tx, s, accounts.Change{Kind: "subscriber.unlink"})
	})
}
