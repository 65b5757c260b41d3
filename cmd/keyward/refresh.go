package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/refresher"
	"github.com/keyward/keyward/internal/federation/samlidp"
)

type refreshCmd struct {
	File   string `arg:"" help:"The file that lists the sources, such as /etc/keyward/refresh.toml."`
	Remote `embed:""`
}

func (refreshCmd) Help() string { return example("keyward refresh /etc/keyward/refresh.toml") }

// refreshed is what became of one source.
type refreshed struct {
	Source string              `json:"source"`
	SAML   *samlidp.Import     `json:"saml,omitempty"`
	FIDO   *admin.FIDOMetadata `json:"fido,omitempty"`
	Error  string              `json:"error,omitempty"`
}

// Run goes on after a source that fails.
func (c *refreshCmd) Run(ctx context.Context) error {
	sources, err := refresher.Load(c.File)
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	var all []refreshed
	var failures []error
	for _, source := range sources {
		done := refreshed{Source: source.String()}
		if err := source.Fetch(ctx, func(file io.Reader) error { return done.deliver(ctx, api, source, file) }); err != nil {
			done.Error, failures = err.Error(), append(failures, fmt.Errorf("refreshing %s: %w", source, err))
		}
		all = append(all, done)
	}
	return errors.Join(append(failures, show(c.Output, all, func(t *table) {
		for _, done := range all {
			if done.SAML != nil {
				showImport(t, *done.SAML)
			} else if done.FIDO != nil {
				showFIDOMetadata(t, *done.FIDO)
			}
		}
	}))...)
}

func (r *refreshed) deliver(ctx context.Context, api *admin.Client, source refresher.Source, file io.Reader) error {
	switch source.Kind {
	case refresher.SAML:
		result, err := api.RefreshSAML(ctx, source.Name, file, source.Verified())
		if err != nil {
			return err
		}
		if r.SAML = &result; result.Held != "" {
			return errors.New(result.Held)
		}
	case refresher.FIDO:
		blob, err := io.ReadAll(file)
		if err != nil {
			return err
		}
		loaded, err := api.RefreshFIDOMetadata(ctx, admin.NextFIDOMetadata{Blob: string(blob)})
		if err != nil {
			return err
		}
		r.FIDO = &loaded
	}
	return nil
}
