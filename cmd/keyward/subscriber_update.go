package main

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/follower"
	"github.com/keyward/keyward/internal/cli/subscriberfile"
)

// UpdateFlags make an import bring earlier ones up to date.
type UpdateFlags struct {
	Update         bool `help:"Also rename, change, suspend and resume the subscribers of earlier imports, as the file says."`
	SuspendMissing bool `help:"With --update: the file has everyone, so suspend the imported subscribers who are not in it."`
	SuspendUpTo    int  `placeholder:"N" help:"With --update: allow N suspensions, in place of a tenth of the imported subscribers."`
}

// mostChanges is how many subscribers' changes a report lists.
const mostChanges = 10_000

type updateReport struct {
	// Different counts the subscribers whom --update would change.
	Different int               `json:"different"`
	Changes   []follower.Change `json:"changes,omitempty"`
	// Missing counts the imported subscribers who are not in the file, and were left as they are.
	Missing      int      `json:"missing"`
	FirstMissing []string `json:"first_missing,omitempty"`

	updating bool
}

func (r *updateReport) note(username string, result importer.Result) {
	switch {
	case result.Difference == nil:
	case !r.updating:
		r.Different++
	case len(r.Changes) < mostChanges:
		r.Changes = append(r.Changes, follower.Change{Username: username, Difference: *result.Difference})
	}
}

func (r *importReport) layOutUpdate(t *table) {
	switch {
	case r.Different > 0:
		t.row(fmt.Sprintf("Subscribers who differ from the file, and were left as they are: %d. --update makes them follow it.", r.Different))
	case r.updating && r.DryRun:
		t.row(fmt.Sprintf("%d to update.", r.Updated))
	case r.updating:
		t.row(fmt.Sprintf("%d updated.", r.Updated))
	}
	if r.Missing > 0 {
		t.row(fmt.Sprintf("Imported subscribers who are not in the file, and keep their access: %d, such as %s. --suspend-missing suspends them.",
			r.Missing, strings.Join(r.FirstMissing, ", ")))
	}
}

// A roll remembers who is in a file, by hashes that are new at each run.
type roll struct {
	seed maphash.Seed
	has  map[uint64]struct{}
}

func (r roll) key(kind, text string) uint64 {
	return maphash.String(r.seed, kind+accounts.FoldUsername(text))
}

func (r roll) add(p importer.Person) {
	if p.Entry == "" {
		r.has[r.key("only name ", p.Username)] = struct{}{}
	} else {
		r.has[r.key("entry ", p.Entry)], r.has[r.key("name ", p.Username)] = struct{}{}, struct{}{}
	}
}

// lists does not take a subscriber for present because another entry has their name now.
func (r roll) lists(link importer.Link) bool {
	key := r.key("entry ", link.Entry)
	if link.Entry == "" {
		key = r.key("name ", link.Username)
	}
	_, found := r.has[key]
	_, byName := r.has[r.key("only name ", link.Username)]
	return found || byName
}

// findLeavers returns those whom --suspend-missing is to suspend. It stops an update
// that would suspend too many, before anything has changed.
func (c *subscriberImportCmd) findLeavers(ctx context.Context, api *admin.Client, file *subscriberfile.File, report *importReport) ([]importer.Link, error) {
	if !c.Update {
		if c.SuspendMissing || c.SuspendUpTo != 0 {
			return nil, errors.New("--suspend-missing and --suspend-up-to go with --update")
		}
		return nil, nil
	}
	present := roll{maphash.MakeSeed(), map[uint64]struct{}{}}
	shut, err := countShut(ctx, api, file, present)
	if err != nil {
		return nil, err
	}
	var missing []importer.Link
	open := 0
	_, err = follower.Links(ctx, api, func(link importer.Link) error {
		if link.Followed || !link.Open() {
			return nil
		}
		open++
		switch {
		case present.lists(link):
		case c.SuspendMissing:
			missing = append(missing, link)
		default:
			report.Missing++
			if len(report.FirstMissing) < listed {
				report.FirstMissing = append(report.FirstMissing, link.Username)
			}
		}
		return nil
	})
	allowed := max(directory.DefaultCount, open*directory.DefaultPercent/100)
	if c.SuspendUpTo > 0 {
		allowed = c.SuspendUpTo
	}
	if leavers := shut + len(missing); err == nil && leavers > allowed && !c.DryRun {
		err = fmt.Errorf("the file would suspend %d of %d imported subscribers, so nothing was changed\n"+
			"--dry-run names them; if they have all left, add --suspend-up-to %[1]d", leavers, open)
	}
	return missing, err
}

// countShut asks the daemon how many of the file's shut accounts are open here, and fills the roll.
func countShut(ctx context.Context, api *admin.Client, file *subscriberfile.File, present roll) (count int, err error) {
	batch := admin.ImportBatch{DryRun: true, Updating: true}
	for i := range file.Len() {
		e, _, err := file.Entry(i)
		if err != nil {
			return 0, err
		}
		present.add(e.Person)
		if e.Shut != "" {
			batch.Subscribers = append(batch.Subscribers, e.Person)
		}
		if n := len(batch.Subscribers); n == 0 || n < importer.MaxBatch && i < file.Len()-1 {
			continue
		}
		answer, err := api.ImportSubscribers(ctx, batch)
		if err != nil {
			return 0, err
		}
		count += len(slices.DeleteFunc(answer.Results, func(r importer.Result) bool { return r.Outcome != importer.Updated }))
		batch.Subscribers = nil
	}
	return count, nil
}

func (c *subscriberImportCmd) suspendMissing(ctx context.Context, api *admin.Client, missing []importer.Link, report *importReport) error {
	for links := range slices.Chunk(missing, importer.MaxBatch) {
		var entries []subscriberfile.Entry
		for _, link := range links {
			entries = append(entries, subscriberfile.Entry{Person: importer.Person{Username: link.Username, Entry: link.Entry, Shut: accounts.ShutMissing}})
		}
		if err := c.send(ctx, api, &subscriberfile.File{Supplies: accounts.Attributes{}}, entries, report); err != nil {
			return err
		}
	}
	return nil
}
