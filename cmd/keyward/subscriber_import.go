package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/subscriberfile"
	"github.com/keyward/keyward/internal/files/textfile"
)

// ImportCommands are the subscriber commands for moving in.
type ImportCommands struct {
	Import subscriberImportCmd `cmd:"" help:"Import another system's users from CSV, JSON, LDIF or a PAM module's file."`
}

type subscriberImportCmd struct {
	File           string `arg:"" help:"The export, or - for standard input."`
	DryRun         bool   `help:"Check every row, and change nothing."`
	UpdateFlags    `embed:""`
	Attribute      []string `short:"a" sep:"none" placeholder:"NAME[=COLUMN]" help:"Take a further column as an attribute. Repeat the flag for more."`
	UsernameColumn string   `placeholder:"COLUMN" help:"The column of usernames, if it has no usual name."`
	Split          string   `placeholder:"TEXT" help:"What separates several values of an attribute in one cell."`
	Encoding       string   `placeholder:"NAME" help:"The file's code page, such as windows-1252, if it is not Unicode."`
	IgnoreColumn   []string `sep:"none" placeholder:"COLUMN" help:"Leave out a column on purpose, whatever it holds. Repeat the flag for more."`
	FactorsLater   bool     `help:"Take people whose second factor is not in this file. They get no access until they have one."`
	Realm          string   `placeholder:"NAME" help:"The realm to read, if a Keycloak export has several."`
	Issuer         string   `placeholder:"NAME" help:"The issuer to read, if otpauth links have several."`
	Username       string   `placeholder:"NAME" help:"Whose .google_authenticator file it is. By default, the name of its folder."`
	Remote         `embed:""`
}

func (subscriberImportCmd) Help() string {
	return example("keyward subscriber import people.ldif --dry-run", "keyward subscriber import people.ldif --update --suspend-missing",
		"keyward subscriber import staff.csv -a department=Dept")
}

type importReport struct {
	DryRun   bool           `json:"dry_run"`
	Imported int            `json:"imported"`
	Extended int            `json:"extended"`
	Updated  int            `json:"updated"`
	Present  int            `json:"present"`
	Added    importer.Tally `json:"added"`
	Skipped  []skippedRow   `json:"skipped"`
	Ignored  []string       `json:"ignored_columns,omitempty"`
	// PassedOver counts the entries that are not people.
	PassedOver int            `json:"passed_over"`
	Warnings   importWarnings `json:"warnings,omitempty"`
	updateReport

	// skips stands for Skipped, which may be as long as the file.
	skips   listing[skippedRow]
	skipped int
}

type skippedRow struct {
	Line     int    `json:"line"`
	Username string `json:"username"`
	Reason   string `json:"reason"`
}

func (c *subscriberImportCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	// The indexes of the largest file fit, but not if the collector lets the heap double.
	debug.SetMemoryLimit(88 << 20)
	file, err := c.read()
	if err != nil {
		return fmt.Errorf("reading %s: %w\nnothing was imported", c.File, err)
	}
	defer file.Close()
	report := &importReport{DryRun: c.DryRun, Skipped: []skippedRow{}, Ignored: file.Ignored, PassedOver: file.PassedOver}
	report.updating = c.Update
	report.skips = listing[skippedRow]{Output: c.Output, cells: skippedRow.cells}
	missing, err := c.findLeavers(ctx, api, file, report)
	if err == nil {
		err = c.sendAll(ctx, api, file, report)
	}
	if err == nil {
		err = c.suspendMissing(ctx, api, missing, report)
	}
	if err != nil {
		return err
	}
	if err = showListing(&report.skips, report); err == nil && !c.JSON {
		err = show(c.Output, report, report.layOut)
	}
	if err != nil || report.Imported+report.Extended+report.Updated+report.Present > 0 {
		return err
	}
	return errors.New("no row of the file can be imported")
}

func (c *subscriberImportCmd) read() (file *subscriberfile.File, err error) {
	opts := subscriberfile.Options{
		Charset: c.Encoding, Username: c.UsernameColumn, Split: c.Split, Attributes: map[string]string{},
		Ignore: c.IgnoreColumn, FactorsLater: c.FactorsLater, Realm: c.Realm, Issuer: c.Issuer, Owner: c.Username,
	}
	if path, err := filepath.Abs(c.File); err == nil && opts.Owner == "" && filepath.Base(path) == ".google_authenticator" {
		opts.Owner = filepath.Base(filepath.Dir(path))
	}
	for _, pair := range c.Attribute {
		name, column, renamed := strings.Cut(pair, "=")
		if !renamed {
			column = name
		}
		opts.Attributes[column] = name
	}
	in := os.Stdin
	if c.File != "-" {
		if in, err = os.Open(c.File); err != nil {
			return file, errors.Unwrap(err)
		}
		defer func() { _ = in.Close() }()
	}
	switch file, err = subscriberfile.Read(in, opts); {
	case errors.Is(err, textfile.ErrNoHeader):
		err = fmt.Errorf("%w\n--username-column names another", err)
	case errors.Is(err, textfile.ErrEncoding):
		err = fmt.Errorf("%w\n--encoding names a code page", err)
	}
	return file, err
}

func (c *subscriberImportCmd) sendAll(ctx context.Context, api *admin.Client, file *subscriberfile.File, report *importReport) error {
	bar := progress{label: "Importing"}
	defer bar.end()
	var batch []subscriberfile.Entry
	batchSize := 0
	for i := range file.Len() {
		e, size, err := file.Entry(i)
		// The daemon takes a batch in any order, and of two people with one address the first should have it.
		waits := len(batch) > 0 && e.After >= batch[0].Line
		if err == nil && (waits || len(batch) == importer.MaxBatch || batchSize+size > admin.SafeImportBody) {
			err = c.send(ctx, api, file, batch, report)
			batch, batchSize = nil, 0
			bar.set(int64(i), int64(file.Len()))
		}
		if err != nil {
			return err
		}
		if e.Skip == "" {
			batch, batchSize = append(batch, e), batchSize+size+file.Supplies.Footprint()
		} else if err := report.add(e, importer.Result{Outcome: importer.Skipped, Reason: e.Skip}); err != nil {
			return err
		}
	}
	return c.send(ctx, api, file, batch, report)
}

func (c *subscriberImportCmd) send(ctx context.Context, api *admin.Client, file *subscriberfile.File, entries []subscriberfile.Entry, report *importReport) error {
	if len(entries) == 0 {
		return nil
	}
	batch := admin.ImportBatch{DryRun: c.DryRun, Updating: c.Update, Whole: file.Whole}
	for _, e := range entries {
		attributes := maps.Clone(file.Supplies)
		maps.Copy(attributes, e.Attributes)
		e.Attributes = attributes
		if c.SuspendMissing {
			e.NotShut = append(e.NotShut, accounts.ShutMissing)
		}
		batch.Subscribers = append(batch.Subscribers, e.Person)
	}
	answer, err := api.ImportSubscribers(ctx, batch)
	for i := 0; i < len(entries) && err == nil; i++ {
		err = report.add(entries[i], answer.Results[i])
	}
	if err != nil {
		return fmt.Errorf("%w\nthe import stopped at line %d; it is safe to run it again", err, entries[0].Line)
	}
	return nil
}

func (r *importReport) add(e subscriberfile.Entry, result importer.Result) error {
	r.Added.Add(result.Added)
	r.Warnings.add(e, result)
	r.note(e.Username, result)
	switch result.Outcome {
	case importer.Updated:
		r.Updated++
	case importer.Imported:
		r.Imported++
	case importer.Extended:
		r.Extended++
	case importer.Present:
		r.Present++
	case importer.Skipped:
		fallthrough
	default:
		r.skipped++
		return r.skips.add(fmt.Sprintf("%010d", e.Line), skippedRow{e.Line, fmt.Sprintf("%.80s", e.Username), result.Reason})
	}
	return nil
}

func (s skippedRow) cells() []string {
	return []string{"Skipped", fmt.Sprintf("line %d", s.Line), s.Username, s.Reason}
}

func (r *importReport) layOut(t *table) {
	if len(r.Ignored) > 0 {
		t.row("Ignored columns (-a takes one as an attribute): " + strings.Join(r.Ignored, ", "))
	}
	r.Warnings.layOut(t)
	if r.PassedOver > 0 {
		t.row(fmt.Sprintf("Passed over, as not people: %d.", r.PassedOver))
	}
	layOutChanges(t, r.Changes)
	summary := "%d imported, %d extended, %d already present, %d skipped."
	if r.DryRun {
		summary = "Dry run, nothing changed: %d to import, %d to extend, %d already present, %d to skip."
	}
	t.row(fmt.Sprintf(summary, r.Imported, r.Extended, r.Present, r.skipped))
	r.layOutUpdate(t)
	t.row(fmt.Sprintf("New passwords: %d, OTP seeds: %d, security keys: %d, NameIDs: %d.", r.Added.Passwords, r.Added.OTP, r.Added.Keys, r.Added.NameIDs))
}
