package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/term"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/cli/tokenfile"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

type tokenImportCmd struct {
	File           string  `arg:"" help:"The seed file, or - for standard input."`
	DryRun         bool    `help:"Check the file against the inventory, and change nothing."`
	KeyFile        string  `placeholder:"FILE" help:"Holds a PSKC file's pre-shared key, in hex."`
	PassphraseFile string  `placeholder:"FILE" help:"Holds a PSKC file's passphrase."`
	Type           string  `placeholder:"totp|hotp" help:"For entries that do not say (default totp)."`
	Algorithm      string  `placeholder:"HASH" help:"For entries that do not say: SHA1 (default), SHA256 or SHA512."`
	Digits         int     `placeholder:"6|8" help:"For entries that do not say (default 6)."`
	Period         int     `placeholder:"SECONDS" help:"For TOTP entries that do not say (default 30)."`
	Counter        *uint64 `placeholder:"N" help:"For HOTP entries that do not say: the counter of the next code (default 0)."`
	Serial         string  `help:"For the one entry of a file that gives no serial."`
	SeedFormat     string  `placeholder:"FORMAT" help:"How a CSV file writes seeds: base32, hex or base64."`
	Encoding       string  `placeholder:"NAME" help:"The file's code page, such as windows-1252, if it is not Unicode."`
	MultiFactor    bool    `help:"Each token shows a code only after a PIN or biometric, and reaches AAL2 alone."`
	Remote         `embed:""`
}

func (tokenImportCmd) Help() string {
	return example("keyward token import delivery.pskc --passphrase-file passphrase.txt --dry-run", "keyward token import seeds.csv --period 60")
}

type tokenReport struct {
	DryRun   bool                `json:"dry_run"`
	Imported int                 `json:"imported"`
	Present  int                 `json:"present"`
	Skipped  int                 `json:"skipped"`
	Ignored  []string            `json:"ignored_columns,omitempty"`
	Assumed  []tokenfile.Assumed `json:"assumed,omitempty"`
	Entries  []tokenEntry        `json:"entries"`
}

type tokenEntry struct {
	Place string `json:"place"`
	admin.TokenResult
}

func (c *tokenImportCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	file, err := c.read(ctx)
	if err != nil {
		return fmt.Errorf("reading %s: %w\nnothing was imported", c.File, err)
	}
	defer file.Wipe()
	report := tokenReport{DryRun: c.DryRun, Ignored: file.Ignored, Assumed: file.Assumed()}
	bar := progress{label: "Importing"}
	for entries := range slices.Chunk(file.Entries, otptokens.MaxBatch) {
		if err := c.send(ctx, api, entries, &report); err != nil {
			bar.end()
			return fmt.Errorf("%w\nthe import stopped at %s; it is safe to run it again", err, entries[0].Place)
		}
		bar.set(int64(len(report.Entries)), int64(len(file.Entries)))
	}
	bar.end()
	if err := show(c.Output, report, report.layOut); err != nil || report.Imported+report.Present > 0 {
		return err
	}
	return errors.New("no entry of the file can be imported")
}

func (c *tokenImportCmd) read(ctx context.Context) (tokenfile.File, error) {
	opts := tokenfile.Options{
		Charset: c.Encoding, Serial: c.Serial, Counter: c.Counter, SeedFormat: otpseed.SeedFormat(strings.ToLower(c.SeedFormat)),
		Defaults: otp.Params{
			Kind: otp.Kind(strings.ToLower(c.Type)), Algorithm: otp.Algorithm(strings.ToUpper(textfile.Fold(c.Algorithm))),
			Digits: c.Digits, Period: c.Period,
		},
		Passphrase: func() (hsm.Secret, error) {
			return transportSecret(ctx, c.PassphraseFile, "Passphrase: ", fmt.Errorf("%w: give --passphrase-file", tokenfile.ErrNeedPassphrase))
		},
		Key: func() (hsm.Secret, error) {
			text, err := transportSecret(ctx, c.KeyFile, "Pre-shared key, in hex: ", fmt.Errorf("%w: give --key-file", tokenfile.ErrNeedKey))
			if err != nil {
				return nil, err
			}
			defer text.Wipe()
			key, err := otpseed.Hex.Decode(string(text))
			if err != nil {
				return nil, errors.New("the pre-shared key is not in hex")
			}
			return key, nil
		},
	}
	in := os.Stdin
	if c.File != "-" {
		var err error
		if in, err = os.Open(c.File); err != nil {
			return tokenfile.File{}, errors.Unwrap(err)
		}
		defer func() { _ = in.Close() }()
	}
	file, err := tokenfile.Read(in, opts)
	switch {
	case err != nil && strings.EqualFold(filepath.Ext(c.File), ".dpx"):
		err = errors.New("the file is a Vasco (OneSpan) DPX file: ask the vendor for PSKC (RFC 6030)")
	case errors.Is(err, tokenfile.ErrSeedFormat):
		err = fmt.Errorf("%w\nsay which with --seed-format", err)
	case errors.Is(err, textfile.ErrEncoding):
		err = fmt.Errorf("%w\n--encoding names a code page", err)
	}
	return file, err
}

// transportSecret reads the line in a file, or else asks at the terminal.
func transportSecret(ctx context.Context, path, prompt string, missing error) (hsm.Secret, error) {
	if path != "" {
		text, err := textfile.ReadFile(path, 4096, "")
		return bytes.TrimRight(text, "\n"), err
	}
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil, missing
	}
	fmt.Fprint(os.Stderr, prompt)
	defer fmt.Fprintln(os.Stderr)
	var typed []byte
	err := interruptibly(ctx, func() (err error) {
		typed, err = term.ReadPassword(int(os.Stdin.Fd()))
		return err
	})
	if err != nil {
		return nil, err
	}
	return typed, nil
}

// send imports the usable ones of some entries, and adds them all to the report.
func (c *tokenImportCmd) send(ctx context.Context, api *admin.Client, entries []tokenfile.Entry, report *tokenReport) (err error) {
	batch := admin.TokenBatch{MultiFactor: c.MultiFactor, DryRun: c.DryRun}
	for _, e := range entries {
		if e.Skip == nil {
			batch.Tokens = append(batch.Tokens, admin.NewToken{
				Serial: e.Serial, Manufacturer: e.Manufacturer, Model: e.Model, Seed: e.Seed,
				Kind: e.Params.Kind, Algorithm: e.Params.Algorithm, Digits: e.Params.Digits, Period: e.Params.Period,
				Counter: e.Counter, Drift: e.Drift, NotBefore: e.NotBefore, ExpiresAt: e.NotAfter,
			})
		}
	}
	var answer admin.TokenResults
	if len(batch.Tokens) > 0 {
		if answer, err = api.ImportTokens(ctx, batch); err != nil {
			return err
		}
	}
	if len(answer.Results) != len(batch.Tokens) {
		return fmt.Errorf("keyward answered for %d of %d tokens", len(answer.Results), len(batch.Tokens))
	}
	for _, e := range entries {
		if e.Skip != nil {
			report.add(e.Place, admin.TokenResult{Serial: e.Serial, Outcome: otptokens.Skipped, Reason: e.Skip.Error()})
			continue
		}
		report.add(e.Place, answer.Results[0])
		answer.Results = answer.Results[1:]
	}
	return nil
}

func (r *tokenReport) add(place string, result admin.TokenResult) {
	r.Entries = append(r.Entries, tokenEntry{place, result})
	switch result.Outcome {
	case otptokens.Imported:
		r.Imported++
	case otptokens.Present:
		r.Present++
	case otptokens.Skipped:
		fallthrough
	default:
		r.Skipped++
	}
}

func assumptionWarning(a tokenfile.Assumed) string {
	text := fmt.Sprintf("Warning: %s %s was assumed for %d token", a.Parameter, a.Value, a.Tokens)
	if a.Tokens != 1 {
		text += "s"
	}
	if a.Doubt != "" {
		text += ", although " + a.Doubt
	}
	if a.Flag != "" {
		text += "; " + a.Flag + " states it"
	}
	return text + "."
}

// layOut lists only the entries that need a look.
func (r *tokenReport) layOut(t *table) {
	for _, e := range r.Entries {
		if e.Outcome == otptokens.Skipped {
			t.row("Skipped", e.Place, e.Serial, e.Reason)
		} else if e.Reason != "" {
			t.row("Changed", e.Place, e.Serial, e.Reason)
		}
		if e.ShortSeed {
			t.row("Short seed", e.Place, e.Serial, "under 112 bits: the profile decides what it counts for")
		}
		if e.Expired {
			t.row("Expired", e.Place, e.Serial, "it cannot be assigned")
		}
	}
	if len(r.Ignored) > 0 {
		t.row("Ignored columns: " + strings.Join(r.Ignored, ", "))
	}
	for _, a := range r.Assumed {
		t.row(assumptionWarning(a))
	}
	summary := "%d imported, %d already present, %d skipped."
	if r.DryRun {
		summary = "Dry run, nothing changed: %d to import, %d already present, %d to skip."
	}
	t.row(fmt.Sprintf(summary, r.Imported, r.Present, r.Skipped))
}
