package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/keyward/keyward/internal/federation/samlidp"
)

type relyingPartyImportCmd struct {
	File        *os.File `arg:"" help:"One entity or an aggregate; - for standard input."`
	Signer      []string `sep:"none" placeholder:"FILE" help:"A certificate whose key must have signed the file. Repeat the flag to allow another."`
	Source      string   `placeholder:"NAME" help:"Remember the signer and the policy under this name, so that keyward refresh can bring later editions."`
	Adopt       bool     `help:"Give the source those of its entities that were registered another way."`
	RemoveMany  bool     `help:"Let most or all of the source's relying parties leave at once."`
	BringBack   []string `sep:"none" placeholder:"ID" help:"Register this entity of the source again, although it was removed. Repeat the flag for more."`
	PolicyFlags `embed:""`
	Remote      `embed:""`
}

func (relyingPartyImportCmd) Help() string {
	return example("keyward relying-party import wiki.xml --min-aal 2 --release mail,displayName",
		"keyward relying-party import federation.xml --signer federation.pem --source federation")
}

func (c *relyingPartyImportCmd) Run(ctx context.Context) error {
	signers, err := readCertificates(c.Signer)
	if err != nil {
		return err
	}
	info, err := c.File.Stat()
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	file := &metered{source: c.File, size: info.Size(), bar: &progress{label: "Reading metadata"}}
	from := samlidp.Origin{Signers: signers, Source: c.Source, Adopt: c.Adopt, RemoveMany: c.RemoveMany, BringBack: c.BringBack}
	result, err := api.ImportSAMLFrom(ctx, file, c.change(), from)
	if file.end(); err != nil {
		return fmt.Errorf("importing %s: %w", c.File.Name(), err)
	}
	return reportImport(c.Output, result)
}

// reportImport fails if the import left something to do.
func reportImport(out Output, result samlidp.Import) error {
	switch err := show(out, result, func(t *table) { showImport(t, result) }); {
	case err != nil:
		return err
	case result.Held != "":
		return fmt.Errorf("source %s: %s", result.Source, result.Held)
	case len(result.Imported) == 0:
		return errors.New("no relying party was imported")
	}
	return nil
}

func showImport(t *table, result samlidp.Import) {
	const listed = 20
	if len(result.Imported) <= listed {
		for _, id := range result.Imported {
			t.row("Imported " + id)
		}
	}
	for _, warning := range result.Warnings[:min(len(result.Warnings), listed)] {
		t.row("Warning for " + cmp.Or(warning.EntityID, "the file") + ": " + warning.Reason)
	}
	if more := len(result.Warnings) - listed; more > 0 {
		t.row(fmt.Sprintf("%d more warnings: see keyward relying-party show, or list --json.", more))
	}
	for _, skipped := range result.Skipped {
		t.row("Skipped " + skipped.EntityID + ": " + skipped.Reason)
	}
	for _, id := range result.Removed {
		t.row("Removed " + id + ": it has left the source")
	}
	if result.Source != "" {
		t.row("Source: " + result.Source)
	}
	t.row(fmt.Sprintf("%d imported, %d skipped.", len(result.Imported), len(result.Skipped)))
}

// A metered file shows how much of it has been sent. The HTTP client may still
// be reading it when a refusal has come back.
type metered struct {
	source     io.Reader
	sent, size int64

	mu  sync.Mutex
	bar *progress
}

func (m *metered) Read(p []byte) (int, error) {
	n, err := m.source.Read(p)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.sent += int64(n); m.bar != nil {
		m.bar.set(m.sent, m.size)
	}
	return n, err
}

func (m *metered) end() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bar.end()
	m.bar = nil
}
