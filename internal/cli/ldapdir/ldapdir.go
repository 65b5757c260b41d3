// Package ldapdir reads the people of an LDAP directory, and has it check their
// passwords. It speaks only over verified TLS, writes nothing to the directory,
// and asks for no secret. The daemon does not link it.
package ldapdir

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/keyward/keyward/hsm"
)

// A Directory is one site's directory, which several servers may hold. It is safe for concurrent use.
type Directory struct {
	// Interval is the time from one pass to the next.
	Interval time.Duration
	// SuspendUnmatched asks that subscribers who have never had an entry be suspended too.
	SuspendUnmatched bool

	kind     kind
	servers  []server
	bindDN   string
	password hsm.Secret
	base     string

	people, groups       scope
	username, identifier string
	attributes           []mapping
	marks                []string

	connectTimeout, requestTimeout time.Duration
	limits                         limits

	// Each is the server to try first. They are apart so that a slow login does not move the passes to another replica.
	reader, checker atomic.Int32
}

// A scope is where a kind of entry is looked for. Its name is the config's table.
type scope struct {
	name   string
	bases  []string
	filter string
}

// limits bound what a server can make this process hold, and how long it can make it wait.
type limits struct {
	people, groups, memberships int
	// answer is for the bytes of one page, and total for those of a pass.
	answer, total int64
	// check is for a whole check of a password, and attempt for one server's part while another is left to try.
	pass, check, attempt time.Duration
}

func usualLimits() limits {
	return limits{
		people: 250_000, groups: 250_000, memberships: 5_000_000, answer: 64 << 20, total: 2 << 30,
		pass: 10 * time.Minute, check: 4 * time.Second, attempt: 1500 * time.Millisecond,
	}
}

// inTurn tries each server until one works, starting with the one that worked last.
func (d *Directory) inTurn(ctx context.Context, first *atomic.Int32, try func(s server, last bool) error) error {
	var errs []error
	start, count := first.Load(), int32(len(d.servers))
	for n := range count {
		i := (start + n) % count
		err := try(d.servers[i], n == count-1)
		if err == nil {
			first.Store(i)
			return nil
		}
		errs = append(errs, fmt.Errorf("%s: %w", d.servers[i].url, err))
		if errors.Is(ctx.Err(), context.Canceled) {
			break
		}
		// Also when time is up, or a row of silent servers would be met again by every call.
		first.CompareAndSwap(i, (i+1)%count)
		if ctx.Err() != nil {
			break
		}
	}
	return errors.Join(errs...)
}
