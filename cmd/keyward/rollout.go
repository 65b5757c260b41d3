package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/appliance/policy"
)

type rolloutCmd struct {
	Invite   rolloutInviteCmd   `cmd:"" help:"Invite those who have no second factor, by mail or by letter."`
	Status   rolloutStatusCmd   `cmd:"" help:"Count who has a second factor, or list who is left."`
	Require  rolloutRequireCmd  `cmd:"" help:"Set the date from which one factor opens no service."`
	Withdraw rolloutWithdrawCmd `cmd:"" help:"Void the invitations that are still good."`
}

// Audience is the arguments and flags that say whom a rollout's command is about.
type Audience struct {
	Usernames []string `arg:"" optional:"" name:"username" help:"Only these subscribers."`
	Group     string   `placeholder:"NAME" help:"Only its members. A value of memberOf, or just its cn."`
	All       bool     `help:"Everybody."`
	Remote    `embed:""`
}

// people connects, and returns the audience in order of username.
func (a Audience) people(ctx context.Context, postal string) (api *admin.Client, people []rollout.Person, err error) {
	if a.All == (a.Group != "" || len(a.Usernames) > 0) {
		return nil, nil, errors.New("say whom: either --all, or --group or usernames")
	}
	if api, err = a.connect(); err != nil {
		return nil, nil, err
	}
	found := map[string]bool{}
	for _, username := range a.Usernames {
		found[accounts.FoldUsername(username)] = false
	}
	err = eachPage(func(at admin.Page) (string, error) {
		page, err := api.RolloutProgress(ctx, a.Group, postal, admin.Page{After: at.After, Limit: rollout.MaxBatch})
		for _, p := range page.People {
			name := accounts.FoldUsername(p.Username)
			if _, named := found[name]; named || len(a.Usernames) == 0 {
				people, found[name] = append(people, p), true
			}
		}
		return page.Next, err
	})
	if err != nil {
		return nil, nil, err
	}
	if len(people) == 0 && a.Group != "" {
		return nil, nil, fmt.Errorf("nobody is found in the group %q: keyward subscriber show lists a person's groups", a.Group)
	}
	if i := slices.IndexFunc(a.Usernames, func(name string) bool { return !found[accounts.FoldUsername(name)] }); i >= 0 {
		return nil, nil, fmt.Errorf("%q is no subscriber's username, or they are revoked or outside the group", a.Usernames[i])
	}
	slices.SortFunc(people, func(a, b rollout.Person) int { return strings.Compare(a.Username, b.Username) })
	return api, people, nil
}

// inBatches hands over the identifiers of some people at a time, and adds up what do returns.
func inBatches(label string, people []rollout.Person, size int, do func(ids []string) (int, error)) (total int, err error) {
	bar, done := progress{label: label}, 0
	defer bar.end()
	for batch := range slices.Chunk(people, size) {
		ids := make([]string, len(batch))
		for i, p := range batch {
			ids[i] = p.ID
		}
		n, err := do(ids)
		if err != nil {
			return total, fmt.Errorf("stopped after %d of %d people: %w\nrun the command again to go on", done, len(people), err)
		}
		total, done = total+n, done+len(batch)
		bar.set(int64(done), int64(len(people)))
	}
	return total, nil
}

type rolloutStatusCmd struct {
	Audience `embed:""`
	Left     bool `help:"List those who have no second factor yet."`
}

func (rolloutStatusCmd) Help() string {
	return example("keyward rollout status", "keyward rollout status --group staff --left")
}

type rolloutStatus struct {
	People    int                   `json:"people"`
	Invited   int                   `json:"invited"`
	Stages    map[rollout.Stage]int `json:"stages"`
	Joiners   int                   `json:"joiners"`
	NoAddress int                   `json:"no_address"`
	Undated   int                   `json:"undated"`
	Left      []rollout.Person      `json:"left,omitempty"`
}

func (s *rolloutStatus) count(p rollout.Person) {
	one := map[bool]int{true: 1}
	left := rollout.Request{Again: true, Joiners: true}.Wants(p)
	s.People++
	s.Stages[p.Stage]++
	s.Invited += one[!p.InvitedAt.IsZero()]
	s.Joiners += one[left && p.Joiner]
	s.NoAddress += one[left && p.Email == ""]
	s.Undated += one[p.DueAt.IsZero()]
}

func (c *rolloutStatusCmd) Run(ctx context.Context) error {
	c.All = c.All || c.Group == "" && len(c.Usernames) == 0
	_, people, err := c.people(ctx, "")
	if err != nil {
		return err
	}
	status := rolloutStatus{Stages: map[rollout.Stage]int{}}
	for _, p := range people {
		status.count(p)
		if c.Left && p.Stage != rollout.Done {
			status.Left = append(status.Left, p)
		}
	}
	return show(c.Output, status, func(t *table) {
		if c.Left {
			showPeople(t, status.Left)
			return
		}
		count := func(label string, n int) { t.row(label, strconv.Itoa(n)) }
		count("People", status.People)
		count("  done", status.Stages[rollout.Done])
		count("  invitation outstanding", status.Stages[rollout.Outstanding])
		count("  invitation lapsed", status.Stages[rollout.Lapsed])
		count("  not invited", status.Stages[rollout.Uninvited])
		count("  need a registrar", status.Stages[rollout.NeedsRegistrar])
		count("  suspended or expired", status.Stages[rollout.Barred])
		count("Invited so far", status.Invited)
		count("Left, with no address for mail", status.NoAddress)
		count("Left, and not enrolled at all", status.Joiners)
		count("With no date set", status.Undated)
	})
}

func showPeople(t *table, people []rollout.Person) {
	t.row("USERNAME", "STAGE", "ENROLLED", "MAIL TO", "INVITED", "REQUIRED FROM")
	for _, p := range people {
		enrolled := map[bool]string{false: "yes", true: "no"}[p.Joiner]
		t.row(p.Username, string(p.Stage), enrolled, cmp.Or(p.Email, "-"), when(p.InvitedAt), when(p.DueAt))
	}
}

type rolloutRequireCmd struct {
	Audience `embed:""`
	From     policy.Date `required:"" placeholder:"TIME" help:"A date (its start in UTC), an RFC 3339 time, or never."`
	Postpone bool        `help:"Also replace earlier dates, such as those that an import set."`
	DryRun   bool        `help:"Only count the dates that would change."`
}

func (rolloutRequireCmd) Help() string {
	return example("keyward rollout require --group staff --from 2030-07-01", "keyward rollout require alice --from never --postpone")
}

func (c *rolloutRequireCmd) Run(ctx context.Context) error {
	api, people, err := c.people(ctx, "")
	if err != nil {
		return err
	}
	changed, err := setDates(ctx, api, people, rollout.Requirement{From: c.From.At, Postpone: c.Postpone}, c.DryRun)
	if err != nil {
		return err
	}
	return show(c.Output, admin.RolloutChanges{Changed: changed}, func(t *table) {
		t.row(fmt.Sprintf("Dates changed%s: %d of %d.", wouldBe(c.DryRun), changed, len(people)))
		if slices.ContainsFunc(people, func(p rollout.Person) bool { return !p.DueAt.Equal(p.OwnDueAt) }) {
			t.row("The profile's lifecycle.second_factor_from holds for anyone whose own date is later.")
		}
		if !c.Postpone && changed < len(people) {
			t.row("The others have that date or an earlier one, which --postpone would replace.")
		}
	})
}

func wouldBe(dryRun bool) string { return map[bool]string{true: " (dry run)"}[dryRun] }

func setDates(ctx context.Context, api *admin.Client, people []rollout.Person, q rollout.Requirement, dryRun bool) (int, error) {
	people = slices.DeleteFunc(slices.Clone(people), func(p rollout.Person) bool { return !q.Moves(p.OwnDueAt) })
	if dryRun {
		return len(people), nil
	}
	return inBatches("Setting dates", people, rollout.MaxBatch, func(ids []string) (int, error) {
		q.Subscribers = ids
		out, err := api.RolloutRequire(ctx, q)
		return out.Changed, err
	})
}

type rolloutWithdrawCmd struct {
	Audience `embed:""`
}

func (rolloutWithdrawCmd) Help() string { return example("keyward rollout withdraw --group staff") }

func (c *rolloutWithdrawCmd) Run(ctx context.Context) error {
	api, people, err := c.people(ctx, "")
	if err != nil {
		return err
	}
	changed, err := inBatches("Withdrawing", people, rollout.MaxBatch, func(ids []string) (int, error) {
		out, err := api.RolloutWithdraw(ctx, admin.RolloutBatch{Subscribers: ids})
		return out.Changed, err
	})
	if err != nil {
		return err
	}
	return show(c.Output, admin.RolloutChanges{Changed: changed}, func(t *table) {
		t.row(fmt.Sprintf("Invitations withdrawn: %d. Dates stay until keyward rollout require changes them.", changed))
	})
}
