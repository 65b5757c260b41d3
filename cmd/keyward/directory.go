package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"

	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/follower"
	"github.com/keyward/keyward/internal/cli/ldapdir"
)

type directoryCmd struct {
	Run     directoryRunCmd     `cmd:"" help:"Keep the subscribers up to date with a directory, and carry its password checks."`
	Status  directoryStatusCmd  `cmd:"" help:"Show the last pass, its problems, and the suspensions that wait for an officer."`
	Approve directoryApproveCmd `cmd:"" help:"Let the suspensions that wait go ahead."`
	Adopt   directoryAdoptCmd   `cmd:"" help:"Let the entry with a subscriber's username take them, whichever entry they were."`
}

type directoryRunCmd struct {
	File   string `arg:"" help:"This process's own config file, with the directory's servers."`
	Once   bool   `help:"Make one pass, show its changes and stop. Fails if the pass does, or if its suspensions must wait."`
	DryRun bool   `help:"Show what one pass would change, and change nothing."`
	Remote `embed:""`
}

func (directoryRunCmd) Help() string {
	return example("keyward directory run /etc/keyward/directory.toml --dry-run")
}

func (c *directoryRunCmd) Run(ctx context.Context) error {
	source, err := ldapdir.Load(c.File)
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	f := &follower.Follower{Daemon: api, Source: source, SuspendUnmatched: source.SuspendUnmatched, Log: slog.New(slog.NewTextHandler(os.Stderr, nil))}
	if !c.Once && !c.DryRun {
		// A missing role is better told now than logged for ever.
		page, err := api.Links(ctx, admin.Page{})
		if err == nil {
			_, err = api.SuspendLeavers(ctx, directory.Leavers{Reading: directory.Reading{ReadAt: page.Time, DryRun: true}})
		}
		if err == nil {
			f.Run(ctx, source.Interval)
		}
		return err
	}
	out, err := f.Pass(ctx, c.DryRun)
	if err != nil {
		return err
	}
	if err := show(c.Output, out, func(t *table) { layOutPass(t, out) }); err != nil || out.Held == 0 || c.DryRun {
		return err
	}
	return fmt.Errorf("%d suspensions are too many for one hour, and wait for an officer\nsee keyward directory status", out.Held)
}

func layOutPass(t *table, out follower.Outcome) {
	layOutChanges(t, out.Changes)
	layOutProblems(t, out.Problems)
	summary := "Read %d people from %s. Subscribers changed: %d. Problems: %d."
	if out.DryRun {
		summary = "Dry run, nothing changed. Read %d people from %s. Subscribers to change: %d. Problems: %d."
	}
	t.row(fmt.Sprintf(summary, out.Entries, out.Server, len(out.Changes), len(out.Problems)))
	if out.DryRun && out.Held > 0 {
		t.row(fmt.Sprintf("The %d suspensions would wait for an officer.", out.Held))
	}
}

func layOutProblems(t *table, problems []directory.Problem) {
	for _, p := range problems {
		t.row("Problem: " + p.Who + ": " + p.Reason)
	}
}

func describeDirectory(s directory.Summary) string {
	text := "no pass yet"
	if !s.LastPass.IsZero() {
		text = fmt.Sprintf("%d people at %s, %d problems", s.Entries, when(s.LastPass), s.Problems)
	}
	switch {
	case s.Stopped != "":
		text = "STOPPED, " + s.Stopped
	case s.Failure != "":
		text += "; the latest pass failed: " + s.Failure
	}
	if s.Held > 0 {
		text += fmt.Sprintf("; %d SUSPENSIONS WAIT for an officer", s.Held)
	}
	return text
}

type directoryStatusCmd struct {
	Remote `embed:""`
}

func (directoryStatusCmd) Help() string { return example("keyward directory status") }

func (c *directoryStatusCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	s, err := api.DirectoryStatus(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, s, func(t *table) {
		t.row("Directory", describeDirectory(s.Summary))
		t.row("Server", cmp.Or(s.Server, "-"))
		t.row("Checks passwords", string(s.Passwords))
		layOutProblems(t, s.Named)
		if more := s.Problems - len(s.Named); more > 0 {
			t.row(fmt.Sprintf("%d more problems: a dry run names them all.", more))
		}
		for _, l := range s.Leavers {
			t.row("Waits", l.Username, l.Why.Words())
		}
		if s.Held > 0 {
			t.row("If they have all left: keyward directory approve " + strconv.Itoa(s.Held))
		}
	})
}

type directoryApproveCmd struct {
	Count  int `arg:"" help:"How many suspensions wait, as the status shows."`
	Remote `embed:""`
}

func (directoryApproveCmd) Help() string { return example("keyward directory approve 2140") }

func (c *directoryApproveCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.ApproveLeavers(ctx, admin.LeaverCount{Count: c.Count}), "Suspended.")
}

type directoryAdoptCmd struct {
	Subscriber string `arg:"" optional:"" help:"A username or an identifier."`
	All        bool   `help:"Every subscriber who came from a directory or a file and is open there, as for a move to another directory."`
	Remote     `embed:""`
}

func (directoryAdoptCmd) Help() string { return example("keyward directory adopt dave") }

func (c *directoryAdoptCmd) Run(ctx context.Context) error {
	if c.All == (c.Subscriber != "") {
		return errors.New("name one subscriber, or give --all")
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	const done = "For 24 hours, a pass matches by username."
	if !c.All {
		id, err := subscriberID(ctx, api, c.Subscriber)
		if err == nil {
			err = api.Adopt(ctx, id)
		}
		return c.confirm(err, done)
	}
	return c.adoptAll(ctx, api, done)
}

// adoptAll leaves out those whom a source has shut, since their names may be other people's by now.
func (c *directoryAdoptCmd) adoptAll(ctx context.Context, api *admin.Client, done string) error {
	var counts struct {
		Adoptable int64 `json:"adoptable"`
		Shut      int   `json:"shut"`
	}
	bar := progress{label: "Subscribers"}
	_, err := follower.Links(ctx, api, func(link importer.Link) error {
		if link.Shut != "" && !link.Revoked {
			counts.Shut++
		}
		if !link.Open() {
			return nil
		}
		counts.Adoptable++
		bar.set(counts.Adoptable, 0)
		return api.Adopt(ctx, link.ID)
	})
	bar.end()
	if err != nil {
		return err
	}
	return show(c.Output, counts, func(t *table) {
		t.row(fmt.Sprintf("%s Subscribers: %d. Left out, as their source has shut them: %d.", done, counts.Adoptable, counts.Shut))
	})
}
