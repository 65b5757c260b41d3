package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/subscriberfile"
)

// An importWarning is something that was assumed or left behind, and for whom.
type importWarning struct {
	Text   string `json:"text"`
	People int    `json:"people"`
	// First are the first few usernames.
	First []string `json:"first"`
}

type importWarnings []importWarning

// add counts only people who came in, so that a warning never speaks of a skipped row.
func (w *importWarnings) add(e subscriberfile.Entry, result importer.Result) {
	if result.Outcome == importer.Skipped {
		return
	}
	if result.Reason != "" {
		w.count(result.Reason, e.Username)
	}
	for _, note := range e.Notes {
		w.count(note, e.Username)
	}
	if result.Outcome == importer.Imported && e.OnlySecondFactors() {
		w.count("new here and without a password, so no service opens until that is imported too, or a directory checks it", e.Username)
	}
}

func (w *importWarnings) count(text, username string) {
	const mostWarnings, mostNamed = 100, 5
	find := func() int { return slices.IndexFunc(*w, func(one importWarning) bool { return one.Text == text }) }
	if len(*w) >= mostWarnings && find() < 0 {
		text = "further warnings, too various to list"
	}
	if find() < 0 {
		*w = append(*w, importWarning{Text: text})
	}
	warning := &(*w)[find()]
	warning.People++
	if len(warning.First) < mostNamed {
		warning.First = append(warning.First, fmt.Sprintf("%.80s", username))
	}
}

func (w importWarnings) layOut(t *table) {
	for _, warning := range w {
		who := strings.Join(warning.First, ", ")
		if more := warning.People - len(warning.First); more > 0 {
			who += fmt.Sprintf(" and %d more", more)
		}
		t.row(fmt.Sprintf("Warning for %d (%s): %s.", warning.People, who, warning.Text))
	}
}
