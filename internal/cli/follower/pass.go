package follower

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
)

// An Outcome is what a pass did, or would do.
type Outcome struct {
	DryRun  bool     `json:"dry_run"`
	Server  string   `json:"server"`
	Entries int      `json:"entries"`
	Changes []Change `json:"changes"`
	// Held counts the suspensions that wait for an officer. A dry run lists them as changes too.
	Held     int                 `json:"held"`
	Problems []directory.Problem `json:"problems"`
}

// A Change is to one subscriber.
type Change struct {
	Username string `json:"username"`
	Joined   bool   `json:"joined,omitempty"`
	importer.Difference
}

// Links visits what a source is told of each subscriber, and returns the daemon's time before it read the first.
func Links(ctx context.Context, daemon *admin.Client, visit func(importer.Link) error) (began time.Time, err error) {
	for after, more := "", true; more; more = after != "" {
		page, err := daemon.Links(ctx, admin.Page{After: after})
		for i := 0; i < len(page.Links) && err == nil; i++ {
			err = visit(page.Links[i])
		}
		if err != nil {
			return began, err
		}
		if after = page.Next; began.IsZero() {
			began = page.Time
		}
	}
	return began, nil
}

// pass sends nothing until it has read everything, so one that is cut short suspends nobody.
func (f *Follower) pass(ctx context.Context, dryRun bool) (out Outcome, err error) {
	// The subscribers come first: one whom another node has just added must not look like a leaver.
	var links []importer.Link
	began, err := Links(ctx, f.Daemon, func(link importer.Link) error {
		links = append(links, link)
		return nil
	})
	if err != nil {
		return out, err
	}
	read, err := f.Source.Read(ctx)
	if err != nil {
		return out, fmt.Errorf("reading the directory: %w", err)
	}
	if len(read.People) == 0 {
		return out, errors.New("the directory shows nobody: check the base, the filter and what the bind account may read")
	}
	out = Outcome{DryRun: dryRun, Server: read.Server, Entries: len(read.People), Changes: []Change{}, Problems: []directory.Problem{}}
	todo, reading := compare(read.People, links, f.SuspendUnmatched), directory.Reading{ReadAt: began, DryRun: dryRun}

	// Leavers do not wait behind thousands of joiners.
	suspended, err := f.Daemon.SuspendLeavers(ctx, directory.Leavers{Reading: reading, Leavers: todo.leavers})
	if err != nil {
		return out, err
	}
	todo.nameSpared(suspended.Leavers)
	if suspended.Held {
		out.Held = len(suspended.Leavers)
	}
	for _, l := range suspended.Leavers {
		if dryRun || !suspended.Held {
			out.Changes = append(out.Changes, Change{Username: l.Username, Difference: importer.Difference{Shut: l.Why}})
		}
	}
	for len(todo.entries) > 0 {
		batch := firstBatch(todo.entries)
		if err := f.send(ctx, admin.Entries{Reading: reading, Entries: batch}, &out); err != nil {
			return out, err
		}
		todo.entries = todo.entries[len(batch):]
	}
	for _, p := range read.Problems {
		out.Problems = append(out.Problems, directory.Problem{Who: p.DN, Reason: p.Reason})
	}
	out.Problems = append(out.Problems, todo.problems...)
	return out, nil
}

func firstBatch(entries []directory.Entry) []directory.Entry {
	size := 0
	for i, e := range entries {
		if size += e.Attributes.Footprint(); i == importer.MaxBatch || i > 0 && size > admin.SafeImportBody {
			return entries[:i]
		}
	}
	return entries
}

func (f *Follower) send(ctx context.Context, batch admin.Entries, out *Outcome) error {
	answer, err := f.Daemon.FollowEntries(ctx, batch)
	if err != nil {
		return err
	}
	for i, result := range answer.Results {
		name := batch.Entries[i].Username
		if result.Reason != "" {
			out.Problems = append(out.Problems, directory.Problem{Who: name, Reason: result.Reason})
		}
		if result.Outcome == importer.Imported {
			out.Changes = append(out.Changes, Change{Username: name, Joined: true})
		} else if result.Difference != nil {
			out.Changes = append(out.Changes, Change{Username: name, Difference: *result.Difference})
		}
	}
	return nil
}
