package main

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/api/admin"
)

type relyingPartyCmd struct {
	Import  relyingPartyImportCmd  `cmd:"" help:"Register or update service providers from SAML metadata."`
	Add     relyingPartyAddCmd     `cmd:"" help:"Register a SAML service provider that publishes no metadata."`
	List    relyingPartyListCmd    `cmd:"" help:"List the relying parties."`
	Show    relyingPartyShowCmd    `cmd:"" help:"Show a relying party and its policy."`
	Set     relyingPartySetCmd     `cmd:"" help:"Change a relying party's policy."`
	Preview relyingPartyPreviewCmd `cmd:"" help:"Show what it would be sent about one person, or why nothing. Nothing is signed."`
	Remove  relyingPartyRemoveCmd  `cmd:"" help:"Remove a relying party."`
}

// OneRelyingParty is the argument and flags of a command about one relying party.
type OneRelyingParty struct {
	ID     string `arg:"" help:"Its entity ID or client ID."`
	Remote `embed:""`
}

func showRelyingParty(t *table, party admin.RelyingParty) {
	p := party.Policy
	t.row("Relying party", party.ID)
	t.row("Name", cmp.Or(party.Name, "-"))
	if party.RADIUS != nil {
		showRADIUSClient(t, party)
		return
	}
	showAccess(t, p)
	t.row("Sector", cmp.Or(p.Sector, "-"))
	t.row("Encryption", cmp.Or(string(party.Cipher), "none")+" (set to "+p.Encryption+")")
	if party.OIDC != nil {
		showClient(t, *party.OIDC)
	} else {
		t.row("Sign", string(p.Sign))
		t.row("NameID", p.NameID)
		t.row("Signed requests only", strconv.FormatBool(p.SignedRequests))
		t.row("Holder-of-key only", strconv.FormatBool(p.HolderOfKey))
		t.row("Login may begin here", strconv.FormatBool(p.IDPInitiated))
		t.row("Metadata valid until", when(party.ValidUntil))
		t.row("Expiry ignored", strconv.FormatBool(p.IgnoreExpiry))
	}
	for _, endpoint := range party.Endpoints {
		t.row("Endpoint", endpoint)
	}
	for _, warning := range party.Warnings {
		t.row("Warning", warning)
	}
}

type relyingPartyListCmd struct {
	Remote `embed:""`
}

func (relyingPartyListCmd) Help() string { return example("keyward relying-party list") }

func (c *relyingPartyListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	all := &listing[admin.RelyingParty]{
		Output: c.Output, header: []string{"RELYING PARTY", "LEVEL", "ENCRYPTION", "VALID UNTIL", "RELEASE"},
		cells: func(party admin.RelyingParty) []string {
			return []string{party.ID, party.Policy.MinAAL.String(), cmp.Or(string(party.Cipher), "none"), when(party.ValidUntil),
				cmp.Or(strings.Join(party.Policy.Entries(), ","), "-")}
		},
	}
	if err := api.EachRelyingParty(ctx, func(party admin.RelyingParty) error { return all.add(party.ID, party) }); err != nil {
		return err
	}
	return showListing(all, admin.RelyingPartyList{RelyingParties: []admin.RelyingParty{}})
}

type relyingPartyShowCmd struct {
	OneRelyingParty `embed:""`
}

func (relyingPartyShowCmd) Help() string {
	return example("keyward relying-party show https://wiki.example.org/sp")
}

func (c *relyingPartyShowCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	party, err := api.RelyingParty(ctx, c.ID)
	if err != nil {
		return err
	}
	return show(c.Output, party, func(t *table) { showRelyingParty(t, party) })
}

type relyingPartySetCmd struct {
	OneRelyingParty `embed:""`
	PolicyFlags     `embed:""`
}

func (relyingPartySetCmd) Help() string {
	return example("keyward relying-party set https://wiki.example.org/sp --min-aal 2 --release mail,displayName",
		"keyward relying-party set https://pay.example.org/sp --allow memberOf=cn=payroll,ou=groups,dc=example,dc=org --release mail=email")
}

func (c *relyingPartySetCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	party, err := api.SetPolicy(ctx, c.ID, c.change())
	if err != nil {
		return err
	}
	return show(c.Output, party, func(t *table) { showRelyingParty(t, party) })
}

type relyingPartyRemoveCmd struct {
	OneRelyingParty `embed:""`
}

func (relyingPartyRemoveCmd) Help() string {
	return example("keyward relying-party remove https://wiki.example.org/sp")
}

func (c *relyingPartyRemoveCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.RemoveRelyingParty(ctx, c.ID), "Removed.")
}
