package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/api/admin"
)

type subscriberCmd struct {
	Add      subscriberAddCmd      `cmd:"" help:"Create a subscriber and print their enrolment code."`
	List     subscriberListCmd     `cmd:"" help:"List the subscribers."`
	Show     subscriberShowCmd     `cmd:"" help:"Show a subscriber and their authenticators."`
	Set      subscriberSetCmd      `cmd:"" help:"Change a subscriber's attributes."`
	Rename   subscriberRenameCmd   `cmd:"" help:"Change a username. Identifiers, authenticators and sessions stay."`
	Invite   subscriberInviteCmd   `cmd:"" help:"Replace an enrolment code that was lost or has expired."`
	Sessions subscriberSessionsCmd `cmd:"" help:"List a subscriber's sessions."`
	Logout   subscriberLogoutCmd   `cmd:"" help:"End all of a subscriber's sessions."`
	Unlock   subscriberUnlockCmd   `cmd:"" help:"End the locks and waits that too many failures set."`

	HoldCommands   `embed:""`
	ProofCommands  `embed:""`
	ImportCommands `embed:""`
}

// OneSubscriber is the argument and flags of a command about one subscriber.
type OneSubscriber struct {
	Subscriber string `arg:"" help:"A username or an identifier."`
	Remote     `embed:""`
}

// find connects, and returns the subscriber's identifier.
func (c OneSubscriber) find(ctx context.Context) (*admin.Client, string, error) {
	api, err := c.connect()
	if err != nil {
		return nil, "", err
	}
	id, err := subscriberID(ctx, api, c.Subscriber)
	return api, id, err
}

func parseAttributes(pairs []string) (accounts.Attributes, error) {
	attributes := accounts.Attributes{}
	for _, pair := range pairs {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("write the attribute %q as NAME=VALUE", pair)
		}
		attributes[name] = append(attributes[name], value)
	}
	return attributes, attributes.Check()
}

func showInvitation(t *table, invitation admin.Invitation) {
	t.row("Subscriber", invitation.ID)
	t.row("Enrolment code", invitation.EnrolmentCode)
	t.row("Good once, until", when(invitation.ExpiresAt))
}

type subscriberAddCmd struct {
	Username  string   `arg:"" help:"The name that they log in with."`
	Attribute []string `short:"a" sep:"none" placeholder:"NAME=VALUE" help:"An attribute. Repeat the flag for more, or for more values."`
	Remote    `embed:""`
}

func (subscriberAddCmd) Help() string {
	return example("keyward subscriber add alice -a mail=alice@example.org -a displayName=Alice")
}

func (c *subscriberAddCmd) Run(ctx context.Context) error {
	attributes, err := parseAttributes(c.Attribute)
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	invitation, err := api.AddSubscriber(ctx, admin.NewSubscriber{Username: c.Username, Attributes: attributes})
	if err != nil {
		return err
	}
	return show(c.Output, invitation, func(t *table) { showInvitation(t, invitation) })
}

type subscriberSetCmd struct {
	OneSubscriber `embed:""`
	Attribute     []string `short:"a" sep:"none" placeholder:"NAME=VALUE" help:"Replace an attribute. Repeat the flag for more values."`
	Remove        []string `placeholder:"NAME" help:"Remove an attribute."`
	AddValue      []string `sep:"none" placeholder:"NAME=VALUE" help:"Add one value, and keep the others."`
	RemoveValue   []string `sep:"none" placeholder:"NAME=VALUE" help:"Remove one value, and keep the others."`
}

func (subscriberSetCmd) Help() string {
	return example("keyward subscriber set alice -a mail=alice@example.org --remove title",
		"keyward subscriber set alice --add-value memberOf=cn=staff,ou=groups,dc=example,dc=org")
}

func (c *subscriberSetCmd) Run(ctx context.Context) error {
	replace, errReplace := parseAttributes(c.Attribute)
	add, errAdd := parseAttributes(c.AddValue)
	remove, errRemove := parseAttributes(c.RemoveValue)
	if err := cmp.Or(errReplace, errAdd, errRemove); err != nil {
		return err
	}
	for _, name := range c.Remove {
		replace[name] = []string{}
	}
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	changed, err := api.EditAttributes(ctx, id, accounts.AttributeEdit{Replace: replace, Remove: remove, Add: add})
	if err != nil {
		return err
	}
	return show(c.Output, changed, func(t *table) {
		showValues(t, "Removed", changed.Removed)
		showValues(t, "Added", changed.Added)
		if len(changed.Removed)+len(changed.Added) == 0 {
			t.row("No value was added or removed.")
		}
	})
}

func showValues(t *table, label string, attributes accounts.Attributes) {
	for _, name := range slices.Sorted(maps.Keys(attributes)) {
		for _, value := range attributes[name] {
			t.row(label, name, value)
		}
	}
}

type subscriberInviteCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberInviteCmd) Help() string { return example("keyward subscriber invite alice") }

func (c *subscriberInviteCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	invitation, err := api.Invite(ctx, id)
	if err != nil {
		return err
	}
	return show(c.Output, invitation, func(t *table) { showInvitation(t, invitation) })
}

type subscriberLogoutCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberLogoutCmd) Help() string { return example("keyward subscriber logout alice") }

func (c *subscriberLogoutCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.EndSessions(ctx, id), "All sessions have ended.")
}

type subscriberUnlockCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberUnlockCmd) Help() string { return example("keyward subscriber unlock alice") }

func (c *subscriberUnlockCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.UnlockSubscriber(ctx, id), "Unlocked.")
}
