package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/cli/letter"
	"github.com/keyward/keyward/internal/files/wholefile"
)

type rolloutInviteCmd struct {
	Audience     `embed:""`
	Mail         bool        `xor:"way" required:"" help:"Send mail, through the notifier."`
	Letters      string      `xor:"way" required:"" placeholder:"FILE" help:"Write letters to print, into a new HTML file."`
	RequiredFrom policy.Date `placeholder:"TIME" help:"From then on, one factor opens no service for anyone selected. An earlier date stays."`
	Again        bool        `help:"Also replace invitations that are still good, as a reminder."`
	Joiners      bool        `help:"Also invite those who have not enrolled. Their code alone takes the account."`
	PerHour      uint        `placeholder:"N" help:"Spread the mail, to stay within the mail server's limits."`
	Sender       string      `placeholder:"TEXT" help:"The name at the top of each letter."`
	Postal       string      `placeholder:"ATTRIBUTE" help:"Address letters by this attribute, where no registrar has confirmed an address."`
	DryRun       bool        `help:"List who would be invited, and change nothing."`
}

func (rolloutInviteCmd) Help() string {
	return example("keyward rollout invite --group staff --mail --required-from 2030-07-01 --dry-run",
		`keyward rollout invite --all --letters letters.html --sender "Example University"`)
}

type rolloutInvited struct {
	Invited int `json:"invited"`
	Dates   int `json:"dates_changed"`
	// The rest were passed over.
	NoAddress  int                   `json:"no_address"`
	Joiners    int                   `json:"joiners"`
	PassedOver map[rollout.Stage]int `json:"passed_over"`
	// People is set by a dry run.
	People []rollout.Person `json:"people,omitempty"`
}

// choose returns whom the request will invite, and counts the others.
func (r *rolloutInvited) choose(q rollout.Request, people []rollout.Person) (chosen []rollout.Person) {
	r.PassedOver = map[rollout.Stage]int{}
	for _, p := range people {
		switch {
		case !(rollout.Request{Again: q.Again, Joiners: true}).Wants(p):
			r.PassedOver[p.Stage]++
		case !q.Wants(p):
			r.Joiners++
		case !q.Reaches(p):
			r.NoAddress++
		default:
			chosen = append(chosen, p)
		}
	}
	return chosen
}

func (c *rolloutInviteCmd) Run(ctx context.Context) error {
	q := rollout.Request{By: rollout.Mail, Again: c.Again, Joiners: c.Joiners}
	if !c.Mail {
		q.By = rollout.Letter
		if _, err := os.Lstat(c.Letters); err == nil || c.Letters == "" {
			return fmt.Errorf("--letters must name a new file, and not %q", c.Letters)
		}
	}
	api, people, err := c.people(ctx, c.Postal)
	if err != nil {
		return err
	}
	var result rolloutInvited
	chosen := result.choose(q, people)
	if c.delay(len(chosen)) > rollout.MaxDelay {
		return errors.New("at that --per-hour the mail would take more than 14 days: invite a group at a time")
	}
	// The dates come first, because each invitation names its own.
	if result.Dates, err = setDates(ctx, api, people, rollout.Requirement{From: c.RequiredFrom.At}, c.DryRun); err != nil {
		return err
	}
	switch {
	case c.DryRun || len(chosen) == 0:
		result.Invited, result.People = len(chosen), chosen
	case c.Mail:
		result.Invited, err = c.mail(ctx, api, q, chosen)
	default:
		result.Invited, err = c.print(ctx, api, q, chosen)
	}
	if err != nil {
		return err
	}
	return show(c.Output, result, func(t *table) { c.describe(t, result) })
}

func (c *rolloutInviteCmd) describe(t *table, r rolloutInvited) {
	if len(r.People) > 0 {
		showPeople(t, r.People)
		t.row("")
	}
	count := func(label string, n int, hint ...string) {
		if n > 0 {
			t.row(append([]string{label, strconv.Itoa(n)}, hint...)...)
		}
	}
	t.row("Invited"+wouldBe(c.DryRun), strconv.Itoa(r.Invited), "")
	count("Required from "+c.RequiredFrom.String()+wouldBe(c.DryRun), r.Dates, "")
	count("Have a second factor", r.PassedOver[rollout.Done], "")
	count("Invited already", r.PassedOver[rollout.Outstanding], "--again replaces their codes")
	count("No address for mail", r.NoAddress, "--letters reaches them")
	count("Not enrolled at all", r.Joiners, "--joiners gives them enrolment codes")
	count("Need a registrar", r.PassedOver[rollout.NeedsRegistrar], "see keyward rollout status --left")
	count("Suspended or expired", r.PassedOver[rollout.Barred], "")
	if !c.Mail && !c.DryRun && r.Invited > 0 {
		t.row("Print " + c.Letters + " from a browser, and then delete it: it holds the codes.")
	}
}

// delay is how long mail waits behind so many others.
func (c *rolloutInviteCmd) delay(others int) time.Duration {
	if c.PerHour == 0 || !c.Mail {
		return 0
	}
	return time.Duration(float64(time.Hour) * float64(others) / float64(c.PerHour))
}

func (c *rolloutInviteCmd) mail(ctx context.Context, api *admin.Client, q rollout.Request, people []rollout.Person) (int, error) {
	size, start, queued := uint(rollout.MaxBatch), time.Now(), 0
	if c.PerHour > 0 {
		size = min(size, max(c.PerHour/60, 1)) // a minute's worth
	}
	return inBatches("Inviting", people, int(size), func(ids []string) (int, error) {
		q.Subscribers, q.SendAt = ids, start.Add(c.delay(queued))
		out, err := api.RolloutInvite(ctx, q)
		queued += len(ids)
		return len(out.Invited), err
	})
}

// print tells the daemon of the letters only once the whole file is on disk.
func (c *rolloutInviteCmd) print(ctx context.Context, api *admin.Client, q rollout.Request, people []rollout.Person) (int, error) {
	byID := map[string]rollout.Person{}
	for _, p := range people {
		byID[p.ID] = p
	}
	var printed []rollout.Person
	err := wholefile.Create(c.Letters, func(file *os.File) error {
		out := bufio.NewWriter(file)
		document, err := letter.Begin(out, c.Sender)
		if err != nil {
			return err
		}
		_, err = inBatches("Writing letters", people, rollout.MaxBatch, func(ids []string) (int, error) {
			q.Subscribers = ids
			answer, err := api.RolloutInvite(ctx, q)
			for _, invited := range answer.Invited {
				printed = append(printed, byID[invited.ID])
				err = errors.Join(err, document.Add(byID[invited.ID], invited.Text))
			}
			return 0, err
		})
		return errors.Join(err, document.End(), out.Flush())
	})
	if err != nil {
		return 0, err
	}
	_, err = inBatches("Recording", printed, rollout.MaxBatch, func(ids []string) (int, error) {
		_, err := api.RolloutPrinted(context.WithoutCancel(ctx), admin.RolloutBatch{Subscribers: ids})
		return 0, err
	})
	if err != nil {
		return 0, fmt.Errorf("%w\ndelete %s first, and add --again", err, c.Letters)
	}
	return len(printed), nil
}
