// Package monitor watches a running appliance: it reports its state, counts its
// work, and raises the alerts that no single request would. Its metrics and
// summaries say nothing about any one person.
package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/clock"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/appliance/room"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/store"
)

// Config is the table [alerts].
type Config struct {
	CheckEvery *policy.Duration `toml:"check_every"`
	// FailedAccounts is how many accounts must fail to log in within FailureWindow.
	FailedAccounts int              `toml:"failed_accounts"`
	FailureWindow  *policy.Duration `toml:"failure_window"`
	MinFreeMiB     int              `toml:"min_free_mib"`
	DailySummary   *bool            `toml:"daily_summary"`
}

// Resolve fills in the defaults and checks the table.
func (c *Config) Resolve() error {
	c.CheckEvery = cmp.Or(c.CheckEvery, &policy.Duration{Duration: 10 * time.Second})
	c.FailureWindow = cmp.Or(c.FailureWindow, &policy.Duration{Duration: 5 * time.Minute})
	c.FailedAccounts, c.MinFreeMiB, c.DailySummary = cmp.Or(c.FailedAccounts, 50), cmp.Or(c.MinFreeMiB, 512), cmp.Or(c.DailySummary, new(true))
	switch {
	case c.CheckEvery.Duration < time.Second || c.CheckEvery.Duration > time.Minute:
		return errors.New(`alerts.check_every must be from "1s" to "1m"`)
	case c.FailureWindow.Duration < time.Minute || c.FailureWindow.Duration > 24*time.Hour:
		return errors.New(`alerts.failure_window must be from "1m" to "1d"`)
	case c.FailedAccounts < 2 || c.FailedAccounts > 100_000:
		return errors.New("alerts.failed_accounts must be 2 to 100000")
	case c.MinFreeMiB < 1 || c.MinFreeMiB > 1<<30:
		return errors.New("alerts.min_free_mib must be 1 to 1073741824")
	}
	return nil
}

// A Backend is what holds the database.
type Backend string

// The backends. With Etcd, no commit needs this machine's disk.
const (
	Bolt Backend = "bbolt"
	Etcd Backend = "etcd"
)

// A Monitor watches one node.
type Monitor struct {
	core    *appliance.Core
	clock   *clock.Clock
	config  Config
	host    string
	dir     string
	backend Backend
	started time.Time
	traffic traffic
	gauge   room.Gauge
	// directory is nil if none is followed.
	directory *directory.Directory

	// timekeeping orders a reset of the clock and the writing of its floor.
	timekeeping sync.Mutex
	// loginFailed is set when this node has turned a login down.
	loginFailed atomic.Bool
	integrity   integrity

	// Only Watch uses these.
	watched     bool
	missedPings int
	unwritable  error
	rescues     int64
	failures    failures
}

// Open returns the monitor of an appliance whose files are in dir, having moved
// the clock up to the last time that the appliance is known to have seen.
func Open(ctx context.Context, core *appliance.Core, clock *clock.Clock, config Config, backend Backend, dir string) (*Monitor, error) {
	name, err := os.Hostname()
	if err != nil {
		return nil, err
	}
	m := &Monitor{core: core, clock: clock, config: config, host: name, dir: dir, backend: backend, started: time.Now().UTC(), traffic: newTraffic()}
	m.integrity.turn = make(chan struct{}, 1)
	log, err := core.Audit.Status(ctx)
	if err != nil {
		return nil, fmt.Errorf("finding the end of the audit log: %w", err)
	}
	m.failures = failures{read: log.Events, end: log.Events, last: map[string]time.Time{}}
	if err := m.recallTime(ctx, log); err != nil {
		return nil, fmt.Errorf("reading the last known time: %w", err)
	}
	return m, nil
}

// Health is the appliance's health, with its room. A full store still takes a
// small commit into its reserve, but no login.
func (m *Monitor) Health(ctx context.Context) error {
	if err := m.room(); err != nil {
		return fmt.Errorf("cannot commit: %w", err)
	}
	return m.core.Health(ctx)
}

// raise opens an alert about this node.
func (m *Monitor) raise(ctx context.Context, kind, format string, args ...any) error {
	return m.core.Store.Update(ctx, func(tx *store.Tx) error {
		return alerts.Raise(ctx, m.core, tx, kind, m.host, "On "+m.host+", "+fmt.Sprintf(format, args...))
	})
}
