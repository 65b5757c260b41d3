package main

import (
	"cmp"
	"context"
	"strconv"
)

type samlSourceCmd struct {
	List   samlSourceListCmd   `cmd:"" help:"List the signed aggregates and the named sources."`
	Remove samlSourceRemoveCmd `cmd:"" help:"Forget a source and the age of its last edition. Its relying parties stay."`
}

type samlSourceListCmd struct {
	Remote `embed:""`
}

func (samlSourceListCmd) Help() string { return example("keyward saml source list") }

func (c *samlSourceListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	list, err := api.SAMLSources(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, list, func(t *table) {
		t.row("SOURCE", "FOLLOWED", "SIGNERS", "LOADED", "VALID UNTIL", "WAITING")
		for _, s := range list.Sources {
			t.row(s.Name, strconv.FormatBool(s.Followed), strconv.Itoa(len(s.Signers)), when(s.Loaded), when(s.Edition.ValidUntil), cmp.Or(s.Held, "-"))
		}
	})
}

type samlSourceRemoveCmd struct {
	Name   string `arg:"" help:"The source's name."`
	Remote `embed:""`
}

func (samlSourceRemoveCmd) Help() string { return example("keyward saml source remove federation") }

func (c *samlSourceRemoveCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.RemoveSAMLSource(ctx, c.Name), "Removed. Its relying parties stay.")
}
