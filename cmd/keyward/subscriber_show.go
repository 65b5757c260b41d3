package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/keyward/keyward/internal/api/admin"
)

type subscriberListCmd struct {
	Remote `embed:""`
}

func (subscriberListCmd) Help() string { return example("keyward subscriber list --json") }

func (c *subscriberListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	all := &listing[admin.Subscriber]{
		Output: c.Output, header: []string{"ID", "USERNAME", "STATE", "LAST LOGIN"},
		cells: func(s admin.Subscriber) []string {
			return []string{s.ID, s.Username, string(s.State), when(s.LastLoginAt)}
		},
	}
	err = eachPage(func(at admin.Page) (string, error) {
		page, err := api.Subscribers(ctx, at)
		for _, s := range page.Subscribers {
			err = cmp.Or(err, all.add(s.Username, s))
		}
		return page.Next, err
	})
	if err != nil {
		return err
	}
	return showListing(all, admin.SubscriberList{Subscribers: []admin.Subscriber{}})
}

type subscriberShowCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberShowCmd) Help() string { return example("keyward subscriber show alice") }

func (c *subscriberShowCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	s, err := api.Subscriber(ctx, id)
	if err != nil {
		return err
	}
	return show(c.Output, s, func(t *table) {
		t.row("Subscriber", s.ID)
		t.row("Username", s.Username)
		t.row("State", string(s.State))
		t.row("Created", when(s.CreatedAt))
		t.row("Last login", when(s.LastLoginAt))
		if s.Email != "" {
			t.row("Confirmed email", s.Email)
		}
		showLifecycle(t, s)
		if !s.SecondFactorDueAt.IsZero() {
			t.row("Second factor required from", when(s.SecondFactorDueAt))
		}
		for _, method := range slices.Sorted(maps.Keys(s.Failures)) {
			t.row("Failures: "+string(method), strconv.Itoa(s.Failures[method]))
		}
		for _, name := range slices.Sorted(maps.Keys(s.Attributes)) {
			for _, value := range s.Attributes[name] {
				t.row("Attribute "+name, value)
			}
		}
		t.row("")
		t.row("AUTHENTICATOR", "METHOD", "STATE", "BOUND", "LAST USED", "NAME")
		for _, a := range s.Authenticators {
			t.row(a.ID, string(a.Method), a.State, when(a.BoundAt), when(a.LastUsedAt), cmp.Or(a.Name, a.Serial))
		}
	})
}

type subscriberSessionsCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberSessionsCmd) Help() string { return example("keyward subscriber sessions alice") }

func (c *subscriberSessionsCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	list, err := api.Sessions(ctx, id)
	if err != nil {
		return err
	}
	return show(c.Output, list, func(t *table) {
		t.row("SESSION", "LEVEL", "METHODS", "BEGUN", "LAST USED", "ENDS", "ADDRESS", "FOR", "BROWSER")
		for _, s := range list.Sessions {
			t.row(s.ID, s.AAL.String(), fmt.Sprint(s.Methods), when(s.CreatedAt), when(s.LastUsedAt), when(s.IdleExpiresAt),
				s.Address, s.RelyingParty, s.UserAgent)
		}
	})
}
