package directory

import (
	"cmp"
	"time"

	"github.com/keyward/keyward/internal/login/passwords"
)

// MaxProblems is how many problems of a pass are named.
const MaxProblems = 200

// A Pass is the process's own account of one.
type Pass struct {
	Failure  string    `json:"failure,omitempty" doc:"Why the pass was cut short, if it was. Nothing else counts then."`
	Server   string    `json:"server,omitempty"`
	Entries  int       `json:"entries"`
	Problems int       `json:"problems" doc:"How many entries and subscribers could not be followed in full."`
	Named    []Problem `json:"named,omitempty" doc:"The first 200 of them."`
}

// A Problem needs somebody to change the directory, or to adopt a subscriber.
type Problem struct {
	Who    string `json:"who"`
	Reason string `json:"reason"`
}

// A Summary names no person.
type Summary struct {
	Passwords passwords.Mode `json:"passwords" doc:"When the directory checks them: never, once or always."`
	LastPass  time.Time      `json:"last_pass,omitzero" doc:"When a pass last came to its end at this node, since the daemon started."`
	Stopped   string         `json:"stopped,omitempty" doc:"Why the directory counts as followed no longer, if it does."`
	Failure   string         `json:"failure,omitempty" doc:"Why the latest pass failed, if it did."`
	Server    string         `json:"server,omitempty"`
	Entries   int            `json:"entries"`
	Problems  int            `json:"problems"`
	Held      int            `json:"held" doc:"Suspensions that wait for an officer."`
}

// Status is a Summary with the names.
type Status struct {
	Summary
	Named   []Problem `json:"named_problems,omitempty"`
	Leavers []Leaver  `json:"held_leavers,omitempty"`
}

// Report notes the end of a pass.
func (d *Directory) Report(pass Pass) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = pass.Failure
	if pass.Failure == "" {
		d.last, d.lastAt = pass, d.core.Now().UTC()
	}
	return d.Enabled()
}

// Status is of use only while the directory is Enabled.
func (d *Directory) Status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Status{Named: d.last.Named, Leavers: d.held.Leavers, Summary: Summary{
		Passwords: d.config.Passwords, LastPass: d.lastAt, Failure: d.failure,
		Server: d.last.Server, Entries: d.last.Entries, Problems: d.last.Problems, Held: len(d.held.Leavers),
	}}
	if d.core.Now().Sub(cmp.Or(d.lastAt, d.started)) > d.config.AlertAfter.Duration {
		s.Stopped = "no pass has ended for " + d.config.AlertAfter.String() + ": " + cmp.Or(d.failure, "keyward directory is not running")
	}
	return s
}
