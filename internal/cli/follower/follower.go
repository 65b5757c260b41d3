// Package follower is the work of keyward directory: it holds a whole reading of a
// directory against the subscribers, sends the daemon what differs, and carries password
// checks. It keeps nothing between passes, and the daemon checks all that it sends.
package follower

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/ldapdir"
	"github.com/keyward/keyward/internal/login/passwords"
)

// checkers is how many passwords are checked at once.
const checkers = 8

// A Source is a directory. Read returns all of it or an error.
type Source interface {
	Read(ctx context.Context) (ldapdir.Reading, error)
	CheckPassword(ctx context.Context, entry string, password hsm.Secret) (ldapdir.Check, error)
}

// A Follower keeps one daemon up to date with one directory.
type Follower struct {
	Daemon *admin.Client
	Source Source
	// SuspendUnmatched takes imported subscribers who have no entry for leavers.
	SuspendUnmatched bool
	Log              *slog.Logger

	// complaints keeps strangers' logins from filling the log during an outage.
	complaints rate.Sometimes
}

// Run checks passwords, and begins a pass at each interval, until ctx ends.
func (f *Follower) Run(ctx context.Context, interval time.Duration) {
	f.complaints.Interval = 10 * time.Second
	var group sync.WaitGroup
	defer group.Wait()
	for range checkers {
		group.Go(func() { f.checkPasswords(ctx) })
	}
	ticks := time.NewTicker(interval)
	defer ticks.Stop()
	// What stays the same from pass to pass is logged once.
	for last := ""; ctx.Err() == nil; {
		out, err := f.Pass(ctx, false)
		now := fmt.Sprint(err, out.Held, len(out.Problems))
		switch {
		case ctx.Err() != nil, now == last && len(out.Changes) == 0:
		case err != nil:
			f.Log.Error("the pass failed", "error", err)
		default:
			f.Log.Info("passed over the directory", "server", out.Server, "entries", out.Entries,
				"changes", len(out.Changes), "held_suspensions", out.Held, "problems", len(out.Problems))
		}
		last = now
		select {
		case <-ticks.C:
		case <-ctx.Done():
		}
	}
}

// Pass makes one pass and, unless it is a dry run, tells the daemon how it ended.
func (f *Follower) Pass(ctx context.Context, dryRun bool) (Outcome, error) {
	out, err := f.pass(ctx, dryRun)
	if dryRun || ctx.Err() != nil {
		return out, err
	}
	report := directory.Pass{Server: out.Server, Entries: out.Entries, Problems: len(out.Problems)}
	for _, p := range out.Problems[:min(len(out.Problems), directory.MaxProblems)] {
		report.Named = append(report.Named, directory.Problem{Who: clip(p.Who), Reason: clip(p.Reason)})
	}
	if err != nil {
		report = directory.Pass{Failure: clip(err.Error())}
	}
	if unreported := f.Daemon.ReportPass(ctx, report); err == nil {
		err = unreported
	}
	return out, err
}

func clip(text string) string { return fmt.Sprintf("%.400s", text) }

func (f *Follower) checkPasswords(ctx context.Context) {
	for ctx.Err() == nil {
		question, err := f.Daemon.ClaimPasswordCheck(ctx)
		if err != nil { // the passes tell of a daemon that is away
			select {
			case <-time.After(250 * time.Millisecond):
			case <-ctx.Done():
			}
		}
		if question.ID == "" {
			continue
		}
		check, failure := f.Source.CheckPassword(ctx, question.Entry, hsm.Secret(question.Password))
		answer := passwords.Answer{Right: check.Right, MustChange: check.MustChange, OneTime: check.OneTime, Changed: check.Changed}
		if failure != nil {
			answer = passwords.Answer{Failed: true}
		}
		if err := errors.Join(failure, f.Daemon.AnswerPasswordCheck(ctx, question.ID, answer)); err != nil && ctx.Err() == nil {
			f.complaints.Do(func() { f.Log.Error("a password could not be checked", "error", err) })
		}
	}
}
