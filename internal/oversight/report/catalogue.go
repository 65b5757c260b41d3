package report

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"

	"github.com/keyward/keyward/internal/files/strictoml"
	"github.com/keyward/keyward/internal/login/passwords"
)

//go:embed criteria/*.toml
var criteria embed.FS

// A mapping is one file of criteria/: what Keyward does about one standard.
type mapping struct {
	Title    string   `toml:"title"`
	Name     string   `toml:"name"`
	Profiles []string `toml:"profiles"`
	Scope    string   `toml:"scope"`
	Sections []struct {
		Title   string  `toml:"title"`
		Entries []entry `toml:"criterion"`
	} `toml:"section"`
}

// An entry has exactly one of Enforced, Operator, NotApplicable and Shortfall.
type entry struct {
	ID            string   `toml:"id"`
	Also          []string `toml:"also"`
	Asks          string   `toml:"asks"`
	Enforced      string   `toml:"enforced"`
	Operator      string   `toml:"operator"`
	NotApplicable string   `toml:"not_applicable"`
	Shortfall     string   `toml:"shortfall"`
	Fix           string   `toml:"fix"`
	// Directory is what a directory that checks passwords must do in Keyward's place.
	Directory string   `toml:"directory"`
	Needs     []string `toml:"needs"`
	Tests     []string `toml:"tests"`
}

func readMappings() ([]mapping, error) {
	names, err := fs.Glob(criteria, "criteria/*.toml")
	if err != nil {
		return nil, err
	}
	mappings := make([]mapping, len(names))
	for i, name := range names {
		text, err := criteria.ReadFile(name)
		if err != nil {
			return nil, err
		}
		if err := strictoml.Decode(name, text, &mappings[i]); err != nil {
			return nil, err
		}
	}
	return mappings, nil
}

func (e *entry) validate() error {
	answer := e.answer()
	switch {
	case e.ID == "" || e.Asks == "":
		return errors.New("id or asks is missing")
	case answer == "" || answer != e.Enforced+e.Operator+e.NotApplicable+e.Shortfall:
		return errors.New("it needs exactly one of enforced, operator, not_applicable and shortfall")
	case e.Enforced != "" && len(e.Tests) == 0:
		return errors.New("it is enforced, and cites no test")
	case (e.Shortfall == "") != (e.Fix == ""):
		return errors.New("shortfall and fix go together")
	case e.NotApplicable != "" && len(e.Needs) > 0:
		return errors.New("it is not applicable, and so can need nothing")
	}
	return nil
}

func (e *entry) answer() string { return cmp.Or(e.Enforced, e.Operator, e.NotApplicable, e.Shortfall) }

// judge fails a criterion if any of its checks does, whoever's duty it is.
func (e *entry) judge(f *Facts) (Criterion, error) {
	if err := e.validate(); err != nil {
		return Criterion{}, fmt.Errorf("criterion %s: %w", e.ID, err)
	}
	c := Criterion{ID: e.ID, Also: e.Also, Asks: e.Asks, Answer: e.answer(), Shortfall: e.Shortfall != "", Tests: e.Tests}
	var fixes []string
	if c.Shortfall {
		fixes = append(fixes, e.Fix)
	}
	for _, need := range e.Needs {
		check, err := f.check(need)
		if err != nil {
			return Criterion{}, fmt.Errorf("criterion %s: %w", e.ID, err)
		}
		if c.Checks = append(c.Checks, check); !check.Passed {
			fixes = append(fixes, check.Fix)
		}
	}
	if mode := f.Config.DirectoryPasswords; e.Directory != "" && (mode == passwords.Once || mode == passwords.Always) {
		whose := "of those who follow it"
		if mode == passwords.Once {
			whose += ", until their first login"
		}
		c.Directory = true
		c.Answer = "The directory checks the passwords " + whose + ", so for them this is the directory's: " + e.Directory + " For everyone else: " + c.Answer
	}
	switch c.Fixes = fixes; {
	case len(fixes) > 0:
		c.Status = Failing
	case c.Directory:
		c.Status = Operator
	case e.Enforced != "":
		c.Status = Enforced
	case e.Operator != "":
		c.Status = Operator
	default:
		c.Status = NotApplicable
	}
	return c, nil
}
