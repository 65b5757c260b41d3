package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/attestation"
)

type rootCmd struct {
	Add    rootAddCmd    `cmd:"" help:"Trust a maker's root certificate, or change its level."`
	List   rootListCmd   `cmd:"" help:"List the roots."`
	Remove rootRemoveCmd `cmd:"" help:"Stop trusting a root, for keys already bound too."`
}

type rootAddCmd struct {
	File   string            `arg:"" help:"One certificate in DER, or several in PEM."`
	AAL    uint8             `required:"" enum:"1,2,3" placeholder:"LEVEL" help:"The highest level that its devices may reach."`
	AAGUID []webauthn.AAGUID `name:"aaguid" help:"Trust it only for this model. Repeat the flag for more."`
	Remote `embed:""`
}

func (rootAddCmd) Help() string {
	return example("keyward attestation-root add maker-root.pem --aal 3")
}

func (c *rootAddCmd) Run(ctx context.Context) error {
	pem, err := attestation.ReadFile(c.File)
	if err != nil {
		return err
	}
	in := admin.NewAttestationRoot{PEM: pem, AAL: authenticators.Level(c.AAL), AAGUIDs: c.AAGUID}
	api, err := c.connect()
	if err != nil {
		return err
	}
	root, err := api.AddAttestationRoot(ctx, in)
	if err != nil {
		return err
	}
	return show(c.Output, root, func(t *table) { showRoot(t, root) })
}

func showRoot(t *table, root admin.AttestationRoot) {
	t.row("Root", root.ID)
	t.row("Up to", root.AAL.String())
	for _, model := range root.AAGUIDs {
		t.row("Only for", model.String())
	}
	showSummaries(t, "Certificate", root.Certificates)
}

func showSummaries(t *table, label string, all []attestation.Summary) {
	for _, c := range all {
		t.row(label, c.Subject)
		t.row("  SHA-256", c.SHA256)
		t.row("  Valid until", when(c.NotAfter))
	}
}

type rootListCmd struct {
	Remote `embed:""`
}

func (rootListCmd) Help() string { return example("keyward attestation-root list") }

func (c *rootListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	list, err := api.AttestationRoots(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, list, func(t *table) {
		for _, root := range list.Roots {
			showRoot(t, root)
			t.row("")
		}
		t.row("Roots: " + strconv.Itoa(len(list.Roots)))
	})
}

type rootRemoveCmd struct {
	ID     string `arg:"" help:"The root's identifier."`
	Remote `embed:""`
}

func (rootRemoveCmd) Help() string {
	return example("keyward attestation-root remove 5f0c1e7a9b3d2468")
}

func (c *rootRemoveCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.RemoveAttestationRoot(ctx, c.ID), "Removed.")
}

type fidoMetadataCmd struct {
	Load fidoMetadataLoadCmd `cmd:"" help:"Verify a blob and put it in place of the one held."`
	Show fidoMetadataShowCmd `cmd:"" help:"Describe the blob that is held."`
}

type fidoMetadataLoadCmd struct {
	File   string `arg:"" help:"The blob, a JWT."`
	Root   string `placeholder:"FILE" help:"The root certificate of its publisher. Needed the first time, and remembered."`
	AAL    uint8  `placeholder:"LEVEL" help:"The highest level that its models may reach. 3 at first, and remembered."`
	Remote `embed:""`
}

func (fidoMetadataLoadCmd) Help() string {
	return example("keyward fido-metadata load blob.jwt --root publisher-root.pem")
}

func (c *fidoMetadataLoadCmd) Run(ctx context.Context) error {
	blob, err := textfile.ReadFile(c.File, webauthn.MaxBlob, "")
	if err != nil {
		return err
	}
	in := admin.NewFIDOMetadata{Blob: string(blob), AAL: authenticators.Level(c.AAL)}
	if c.Root != "" {
		if in.RootPEM, err = attestation.ReadFile(c.Root); err != nil {
			return err
		}
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	loaded, err := api.LoadFIDOMetadata(ctx, in)
	if err != nil {
		return err
	}
	return show(c.Output, loaded, func(t *table) { showFIDOMetadata(t, loaded) })
}

func showFIDOMetadata(t *table, m admin.FIDOMetadata) {
	t.row("Blob", strconv.Itoa(m.Number))
	t.row("Models", fmt.Sprintf("%d, of which %d compromised", m.Models, m.Compromised))
	t.row("Up to", m.AAL.String())
	if !m.NextUpdate.IsZero() {
		t.row("Next update", m.NextUpdate.Format(time.DateOnly))
	}
	showSummaries(t, "Publisher", m.Publisher)
	for _, root := range m.UnusableRoots {
		t.row("Unusable root", cmp.Or(root.Subject, "(its subject cannot be read)"))
		t.row("  Model", fmt.Sprintf("%s (%s)", root.Description, root.Model))
		t.row("  Because", root.Reason)
		t.row("  Other roots", fmt.Sprintf("%d usable", root.UsableRoots))
	}
	if more := m.UnusableRootCount - len(m.UnusableRoots); more > 0 {
		t.row("Unusable roots", fmt.Sprintf("%d more", more))
	}
	if m.Stale {
		t.row("This blob is stale. Load a newer one, or news of compromised models will be missed.")
	}
}

type fidoMetadataShowCmd struct {
	Remote `embed:""`
}

func (fidoMetadataShowCmd) Help() string { return example("keyward fido-metadata show") }

func (c *fidoMetadataShowCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	held, err := api.FIDOMetadata(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, held, func(t *table) { showFIDOMetadata(t, held) })
}

type modelCmd struct {
	Mark   modelMarkCmd   `cmd:"" help:"Mark a model as compromised, for keys already bound too."`
	List   modelListCmd   `cmd:"" help:"List the models that an officer or the metadata calls compromised."`
	Unmark modelUnmarkCmd `cmd:"" help:"Lift an officer's mark."`
}

type modelMarkCmd struct {
	Model  string `arg:"" help:"An AAGUID, or the identifier of an attestation key."`
	Reason string `required:"" help:"Why, for the audit log."`
	Remote `embed:""`
}

func (modelMarkCmd) Help() string {
	return example(`keyward model mark 0132d110-bf4e-4208-a403-ab4f5f12efe5 --reason "keys can be extracted"`)
}

func (c *modelMarkCmd) Run(ctx context.Context) error {
	in := admin.NewCompromisedModel{Model: c.Model, Reason: c.Reason}
	api, err := c.connect()
	if err != nil {
		return err
	}
	m, err := api.MarkModel(ctx, in)
	if err != nil {
		return err
	}
	return show(c.Output, m, func(t *table) {
		t.row(m.Model + " now counts as one factor, below AAL3.")
	})
}

type modelListCmd struct {
	Remote `embed:""`
}

func (modelListCmd) Help() string { return example("keyward model list") }

func (c *modelListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	list, err := api.CompromisedModels(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, list, func(t *table) {
		t.row("MODEL", "SOURCE", "MARKED", "REASON", "DESCRIPTION")
		for _, m := range list.Models {
			t.row(m.Model, m.Source, when(m.MarkedAt), m.Reason, m.Description)
		}
	})
}

type modelUnmarkCmd struct {
	Model  string `arg:"" help:"An AAGUID, or the identifier of an attestation key."`
	Remote `embed:""`
}

func (modelUnmarkCmd) Help() string {
	return example("keyward model unmark 0132d110-bf4e-4208-a403-ab4f5f12efe5")
}

func (c *modelUnmarkCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return c.confirm(api.UnmarkModel(ctx, c.Model), "The mark is lifted.")
}
