package main

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/federation/radiusidp"
)

type radiusCmd struct {
	Add          radiusAddCmd          `cmd:"" help:"Register a RADIUS client. Its secret is shown once."`
	Set          radiusSetCmd          `cmd:"" help:"Change a RADIUS client."`
	NewSecret    radiusNewSecretCmd    `cmd:"" help:"Give a RADIUS client a new secret."`
	EndOldSecret radiusEndOldSecretCmd `cmd:"" help:"End the secret that new-secret --keep-old kept."`
	List         radiusListCmd         `cmd:"" help:"List the RADIUS clients."`
	Show         radiusShowCmd         `cmd:"" help:"Show a RADIUS client and its policy."`
	Remove       radiusRemoveCmd       `cmd:"" help:"Remove a RADIUS client."`
}

// RADIUSFlags describe a RADIUS client. One that is left out changes nothing.
type RADIUSFlags struct {
	Address []string `placeholder:"IP|CIDR" help:"Where its requests come from. Repeat the flag for more."`
	Name    *string  `placeholder:"TEXT" help:"What officers know it by."`
	Login   *string  `placeholder:"HOW" help:"challenge (as at first) asks for the code after the password, combined takes both in one field, code takes only the code."`
	MinAAL  *int     `name:"min-aal" placeholder:"1|2" help:"The lowest level that may log in (at first 2, or 1 with --login code)."`
	Allow   []string `sep:"none" placeholder:"ATTRIBUTE=VALUE" help:"Let in only people with this value. Repeat the flag for more. Or anyone (as at first), or nobody."`
	Reply   []string `sep:"none" placeholder:"RULE" help:"Send NAME=VALUE, or 'NAME=VALUE if ATTRIBUTE=VALUE'. Repeat the flag for more. Or none (as at first)."`

	RequireMessageAuthenticator *bool `negatable:"" help:"Drop its requests that lack Message-Authenticator (as at first)."`
}

func (r RADIUSFlags) change() radiusidp.Change {
	change := radiusidp.Change{Name: r.Name, Login: r.Login, Policy: AccessFlags{MinAAL: r.MinAAL, Allow: r.Allow}.change()}
	if r.Address != nil {
		change.Networks = &r.Address
	}
	if len(r.Reply) == 1 && r.Reply[0] == "none" {
		change.Replies = &[]string{}
	} else if r.Reply != nil {
		change.Replies = &r.Reply
	}
	if r.RequireMessageAuthenticator != nil {
		change.Exempt = new(!*r.RequireMessageAuthenticator)
	}
	return change
}

// showRADIUSClient follows the rows that name a relying party.
func showRADIUSClient(t *table, party admin.RelyingParty) {
	t.row("Lowest level", party.Policy.MinAAL.String())
	if len(party.Policy.Allow) == 0 {
		t.row("Allow", "anyone")
	}
	rows := func(label string, values []string) {
		for _, value := range values {
			t.row(label, value)
		}
	}
	rows("Allow", party.Policy.Allow)
	t.row("Login", string(party.RADIUS.Login))
	rows("Address", party.RADIUS.Networks)
	t.row("Message-Authenticator", demandedOf(party.RADIUS))
	t.row("Secret number", strconv.Itoa(party.RADIUS.Secrets))
	rows("Reply", party.RADIUS.Replies)
	rows("Warning", party.Warnings)
}

func demandedOf(c *radiusidp.Client) string {
	if c.Exempt {
		return "exempt"
	}
	return "required"
}

func showRegisteredRADIUS(o Output, c admin.RegisteredRADIUSClient) error {
	return show(o, c, func(t *table) {
		showRelyingParty(t, c.RelyingParty)
		if c.Secret != "" {
			t.row("Secret", c.Secret)
			t.row("The secret is not shown again.")
		}
	})
}

func changeRADIUSClient(ctx context.Context, c OneRelyingParty, change radiusidp.Change) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	registered, err := api.ChangeRADIUSClient(ctx, c.ID, change)
	if err != nil {
		return err
	}
	return showRegisteredRADIUS(c.Output, registered)
}

type radiusAddCmd struct {
	OneRelyingParty `embed:""`
	RADIUSFlags     `embed:""`
}

func (radiusAddCmd) Help() string {
	return example("keyward radius add vpn --address 192.0.2.7 --allow memberOf=staff --reply 'Class=admins if memberOf=ops'")
}

func (c *radiusAddCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	registered, err := api.AddRADIUSClient(ctx, admin.NewRADIUSClient{ID: c.ID, Change: c.change()})
	if err != nil {
		return err
	}
	return showRegisteredRADIUS(c.Output, registered)
}

type radiusSetCmd struct {
	OneRelyingParty `embed:""`
	RADIUSFlags     `embed:""`
}

func (radiusSetCmd) Help() string {
	return "A repeated flag replaces the whole list.\n\n" + example("keyward radius set vpn --login combined")
}

func (c *radiusSetCmd) Run(ctx context.Context) error {
	return changeRADIUSClient(ctx, c.OneRelyingParty, c.change())
}

type radiusNewSecretCmd struct {
	OneRelyingParty `embed:""`
	KeepOld         policy.Duration `placeholder:"TIME" help:"Keep the old secret working for so long, up to 30d. By default it ends at once."`
}

func (radiusNewSecretCmd) Help() string {
	return example("keyward radius new-secret vpn --keep-old 2d")
}

func (c *radiusNewSecretCmd) Run(ctx context.Context) error {
	return changeRADIUSClient(ctx, c.OneRelyingParty, radiusidp.Change{NewSecret: true, OverlapSeconds: int(c.KeepOld.Duration / time.Second)})
}

type radiusEndOldSecretCmd struct {
	OneRelyingParty `embed:""`
}

func (radiusEndOldSecretCmd) Help() string { return example("keyward radius end-old-secret vpn") }

func (c *radiusEndOldSecretCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.EndOldRADIUSSecret(ctx, c.ID), "Only the newest secret works.")
}

type radiusListCmd struct {
	Remote `embed:""`
}

func (radiusListCmd) Help() string { return example("keyward radius list") }

func (c *radiusListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	all := &listing[admin.RelyingParty]{
		Output: c.Output, header: []string{"CLIENT", "LEVEL", "LOGIN", "MESSAGE-AUTHENTICATOR", "ADDRESSES"},
		cells: func(party admin.RelyingParty) []string {
			return []string{party.ID, party.Policy.MinAAL.String(), string(party.RADIUS.Login), demandedOf(party.RADIUS),
				cmp.Or(strings.Join(party.RADIUS.Networks, ","), "-")}
		},
	}
	err = api.EachRelyingParty(ctx, func(party admin.RelyingParty) error {
		if party.RADIUS == nil {
			return nil
		}
		return all.add(party.ID, party)
	})
	if err != nil {
		return err
	}
	return showListing(all, admin.RelyingPartyList{RelyingParties: []admin.RelyingParty{}})
}

type radiusShowCmd struct{ relyingPartyShowCmd }

func (radiusShowCmd) Help() string { return example("keyward radius show vpn") }

type radiusRemoveCmd struct{ relyingPartyRemoveCmd }

func (radiusRemoveCmd) Help() string { return example("keyward radius remove vpn") }
