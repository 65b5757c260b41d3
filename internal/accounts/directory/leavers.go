package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// The brake of a config that sets none, and of a file.
const (
	DefaultPercent = 10
	DefaultCount   = 5
)

const (
	// MaxSuspensions is the most leavers in one pass. Any others come with the next.
	MaxSuspensions = 50_000
	// window is how long suspensions count against the brake, so that small passes cannot slip by it.
	window = time.Hour

	heldAlert = "directory_held"
)

// A Leaver is a subscriber whose entry is shut or gone.
type Leaver struct {
	ID       string        `json:"id"`
	Why      accounts.Shut `json:"why"`
	Username string        `json:"username,omitempty" doc:"Filled in by the daemon."`
}

// Leavers are all those of one pass.
type Leavers struct {
	Reading
	Leavers []Leaver `json:"leavers"`
}

// Suspended answers Leavers.
type Suspended struct {
	Leavers []Leaver `json:"leavers" doc:"Those who were suspended, or would be."`
	Held    bool     `json:"held,omitempty" doc:"They are too many, so nobody was suspended: an officer must approve."`
}

type burst struct {
	at    time.Time
	count int
}

// Suspend takes the leavers of a whole pass: all of them or, if they are too many, none.
func (d *Directory) Suspend(ctx context.Context, pass Leavers) (out Suspended, err error) {
	if err := d.check(pass.Reading); err != nil {
		return out, err
	}
	d.suspending.Lock()
	defer d.suspending.Unlock()
	if pass.Leavers, err = d.due(ctx, pass); err != nil {
		return out, err
	}
	out.Leavers = pass.Leavers
	if out.Held, err = d.tooMany(ctx, len(pass.Leavers)); err != nil || pass.DryRun {
		return out, err
	}
	if out.Held {
		d.hold(pass)
		return out, d.core.Store.Update(ctx, func(tx *store.Tx) error {
			return alerts.Raise(ctx, d.core, tx, heldAlert, "",
				fmt.Sprintf("The directory would suspend %d subscribers, who keep their access until you decide: see keyward directory status.", len(pass.Leavers)))
		})
	}
	if len(pass.Leavers) > 0 {
		d.recent = append(d.recent, burst{d.core.Now(), len(pass.Leavers)})
	}
	return out, d.suspend(ctx, pass)
}

// Approve suspends those who are held, if they are as many as the officer saw.
func (d *Directory) Approve(ctx context.Context, count int) error {
	d.suspending.Lock()
	defer d.suspending.Unlock()
	held := d.held // which changes only while suspending is held
	if len(held.Leavers) != count || count == 0 {
		return refusal.New(refusal.Conflict, "other_count", "%d suspensions wait for approval, not %d", len(held.Leavers), count)
	}
	d.recent = nil
	event := audit.Event{Kind: "directory.approve", Details: map[string]string{"count": strconv.Itoa(count)}}
	if err := d.core.Audit.Record(ctx, event); err != nil {
		return err
	}
	return d.suspend(ctx, held)
}

// hold replaces those who wait for an officer.
func (d *Directory) hold(pass Leavers) (before Leavers) {
	d.mu.Lock()
	defer d.mu.Unlock()
	before, d.held = d.held, pass
	return before
}

// due leaves out the leavers to whom the pass would do nothing.
func (d *Directory) due(ctx context.Context, pass Leavers) ([]Leaver, error) {
	due, seen := []Leaver{}, map[string]bool{}
	for _, l := range pass.Leavers {
		if err := l.Why.Check(); err != nil {
			return nil, err
		}
		var s *accounts.Subscriber
		err := d.core.Store.View(ctx, func(tx *store.Tx) (err error) {
			s, err = d.leaver(tx, l, pass.ReadAt)
			return err
		})
		if err != nil {
			return nil, err
		}
		if s != nil && !seen[s.ID] {
			seen[s.ID], due = true, append(due, Leaver{s.ID, l.Why, s.Username})
		}
	}
	return due, nil
}

// leaver returns the subscriber to suspend, or nil.
func (d *Directory) leaver(tx *store.Tx, l Leaver, readAt time.Time) (*accounts.Subscriber, error) {
	s, err := d.accounts.Get(tx, l.ID)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.BadRequest("a leaver is no subscriber")
	} else if err != nil {
		return nil, err
	}
	sourced, err := d.importer.Sourced(tx, s)
	spared := s.State == accounts.Revoked || s.Source.Shut != "" || s.Source.ReadSince(readAt, d.core.Now()) ||
		l.Why == accounts.ShutLockedOut && d.guessedHere(s)
	if err != nil || !sourced || spared {
		return nil, err
	}
	return s, nil
}

// guessedHere reports whether wrong passwords may have reached the directory from the login
// page. A stranger must not end a session or take a key away by that (promise 7), and the
// directory refuses the password meanwhile.
func (d *Directory) guessedHere(s *accounts.Subscriber) bool {
	a := s.Password()
	return a != nil && d.passwords.InDirectory(s) && a.Exposure.Guesses > 0 && s.LastFailure.After(a.LastUsed)
}

func (d *Directory) tooMany(ctx context.Context, more int) (bool, error) {
	d.recent = slices.DeleteFunc(d.recent, func(b burst) bool { return d.core.Now().Sub(b.at) >= window })
	lately := 0
	for _, b := range d.recent {
		lately += b.count
	}
	if more == 0 || lately+more <= *d.config.SuspendCount {
		return false, nil
	}
	open := 0
	for after := ""; ; {
		links, next, err := d.importer.Links(ctx, after)
		for _, link := range links {
			if link.Open() {
				open++
			}
		}
		if err != nil || next == "" {
			percent := *d.config.SuspendPercent
			return (lately+more)*100 > (lately+open)*percent, err
		}
		after = next
	}
}

// suspend ends any hold, since the pass has taken its place.
func (d *Directory) suspend(ctx context.Context, pass Leavers) error {
	if held := d.hold(Leavers{}); len(held.Leavers) > 0 {
		if err := alerts.DismissFailure(ctx, d.core, heldAlert); err != nil {
			return err
		}
	}
	var group errgroup.Group
	group.SetLimit(64) // side by side, so that they share syncs
	for _, l := range pass.Leavers {
		group.Go(func() error {
			return d.core.Store.Update(ctx, func(tx *store.Tx) error {
				s, err := d.leaver(tx, l, pass.ReadAt)
				if s == nil {
					return err
				}
				s.Source.ReadAt = pass.ReadAt.UTC()
				return errors.Join(d.accounts.ShutBySource(ctx, tx, s, l.Why), d.accounts.Put(tx, s))
			})
		})
	}
	return group.Wait()
}
