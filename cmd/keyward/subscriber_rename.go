package main

import (
	"context"

	"github.com/keyward/keyward/internal/api/admin"
)

type subscriberRenameCmd struct {
	OneSubscriber `embed:""`
	Username      string `arg:"" name:"new" help:"The new username. Nobody else ever gets the old one."`
}

func (subscriberRenameCmd) Help() string { return example("keyward subscriber rename asmith ajones") }

func (c *subscriberRenameCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.Rename(ctx, id, admin.NewName{Username: c.Username}), "Renamed.")
}
