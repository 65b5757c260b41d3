package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/host"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/store"
)

const (
	// lostAfter is how many checks in a row a device must miss.
	lostAfter   = 3
	pingTimeout = 10 * time.Second
	loginEvent  = "subscriber.authenticate"
)

// Watch makes one round of the checks. Rounds must not overlap.
func (m *Monitor) Watch(ctx context.Context) error {
	return errors.Join(m.watchStore(ctx), m.watchClock(ctx), m.watchDisk(ctx), m.watchRoom(ctx),
		m.watchFailures(ctx), m.summarise(ctx), m.watchDirectory(ctx), m.watchDevice(ctx))
}

// watchStore can tell of a store that takes no commit only once it does again.
func (m *Monitor) watchStore(ctx context.Context) error {
	if err := errors.Join(m.room(), m.keepTime(ctx)); err != nil {
		m.unwritable = err
		return err
	}
	if m.unwritable == nil {
		return nil
	}
	err := m.raise(ctx, "store_failed", "the database took no commit for a while, and requests were denied: %v.", m.unwritable)
	if err == nil {
		m.unwritable = nil
	}
	return err
}

func (m *Monitor) watchDisk(ctx context.Context) error {
	free, err := host.FreeBytes(m.dir)
	if err != nil || free>>20 >= uint64(m.config.MinFreeMiB) {
		return err
	}
	if m.backend == Etcd {
		return m.raise(ctx, "disk_low", "only %d MiB are free in %s.", free>>20, m.dir)
	}
	return m.raise(ctx, "disk_low", "only %d MiB are free in %s. When there is no room, every login is denied.", free>>20, m.dir)
}

func (m *Monitor) ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	return m.core.Keys.Ping(ctx)
}

func (m *Monitor) watchDevice(ctx context.Context) error {
	if !m.watched { // It has just passed its self-test.
		m.watched = true
		return nil
	}
	lost := m.ping(ctx)
	if lost == nil {
		m.missedPings = 0
		return nil
	}
	if m.missedPings++; m.missedPings < lostAfter {
		return nil
	}
	return m.raise(ctx, "device_lost", "Keyward cannot sign, so nobody can log in: %v.", lost)
}

// failures follows the failed logins in the audit log.
type failures struct {
	// read is the last event that was looked at, and end was the log's last
	// event in the round before.
	read, end uint64
	// last is each account's latest failure.
	last map[string]time.Time
}

// watchFailures finds guessing that is spread too thinly to lock any account.
func (m *Monitor) watchFailures(ctx context.Context) error {
	f := &m.failures
	failed := m.loginFailed.Swap(false)
	if failed {
		// Unknown names that were only counted must be in the log before it is read.
		if err := m.core.Audit.Summarise(ctx); err != nil {
			return err
		}
	}
	log, err := m.core.Audit.Status(ctx)
	if err != nil {
		return err
	}
	earlier := f.end
	if f.end = log.Events; !failed {
		// A busy log is not read for nothing. The newest events are kept for
		// later, since a failure is recorded just before it is observed.
		f.read = max(f.read, earlier)
		return nil
	}
	since := m.core.Now().Add(-m.config.FailureWindow.Duration)
	maps.DeleteFunc(f.last, func(_ string, last time.Time) bool { return last.Before(since) })
	err = m.eachEvent(ctx, audit.Query{Kinds: []string{loginEvent}, Outcome: audit.Denied, After: f.read, Since: since}, func(e audit.Event) {
		f.read = e.Seq
		// The log does not keep an unknown username, so each counts as another.
		for i := range min(e.Times(), m.config.FailedAccounts) {
			account := cmp.Or(e.Subject, fmt.Sprint(e.Seq, ".", i))
			if len(f.last) < m.config.FailedAccounts || !f.last[account].IsZero() {
				f.last[account] = e.Time
			}
		}
	})
	if err != nil {
		return err
	}
	if f.read = max(f.read, log.Events); len(f.last) < m.config.FailedAccounts {
		return nil
	}
	return m.core.Store.Update(ctx, func(tx *store.Tx) error {
		return alerts.Raise(ctx, m.core, tx, "failures_across_accounts", "", "Logins failed for "+strconv.Itoa(len(f.last))+" or more accounts within "+
			m.config.FailureWindow.String()+". Someone may be trying common passwords: see keyward audit search.")
	})
}
