package main

import (
	"cmp"
	"context"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/federation"
)

type relyingPartyPreviewCmd struct {
	OneRelyingParty `embed:""`
	Username        string `arg:"" help:"The person's username."`
}

func (relyingPartyPreviewCmd) Help() string {
	return example("keyward relying-party preview https://wiki.example.org/sp alice")
}

func (c *relyingPartyPreviewCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	preview, err := api.Preview(ctx, c.ID, admin.PreviewQuery{Username: c.Username})
	if err != nil {
		return err
	}
	return show(c.Output, preview, func(t *table) { showPreview(t, preview) })
}

func showPreview(t *table, p federation.Preview) {
	t.row("Relying party", p.RelyingParty)
	t.row("Subscriber", p.Username)
	for _, barrier := range p.Refusals {
		t.row("Nothing is sent", barrier.Detail+" ("+barrier.Code+")")
	}
	if len(p.Refusals) > 0 {
		return
	}
	t.row("Allowed by", p.AllowedBy)
	if p.Subject != "" || p.Format != "" {
		t.row("Subject", cmp.Or(p.Subject, "a new one for each session"))
	}
	if p.Format != "" {
		t.row("NameID format", p.Format)
	}
	if p.Consent != "" {
		t.row("Consent", p.Consent)
	}
	for _, a := range p.Attributes {
		for _, value := range a.Values {
			t.row("Sent", a.Name+" = "+value+" ("+cmp.Or(a.From, "fixed")+")")
		}
	}
	for _, note := range p.Notes {
		t.row("Note", note)
	}
}
