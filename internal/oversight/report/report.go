// Package report holds a running appliance against the criteria of five
// standards, for an assessor. It changes nothing, and certifies nothing.
package report

import (
	"slices"
)

const notice = "This report is evidence for an assessment, and no certification. The mapping from criteria to Keyward is " +
	"model-labelled: a language model made it, and no assessor has reviewed it. Each criterion is paraphrased, so judge by the " +
	"standard's own text. The cited tests belong to Keyward's source, and were not run on this appliance."

// A Report is what an assessor is handed.
type Report struct {
	Notice       string       `json:"notice"`
	Appliance    Facts        `json:"appliance"`
	Cryptography Cryptography `json:"cryptography"`
	// Settings is the whole profile in force.
	Settings  []Setting  `json:"settings"`
	Standards []Standard `json:"standards"`
}

// A Standard is one document, judged.
type Standard struct {
	Name  string `json:"name"`
	Title string `json:"title"`
	Scope string `json:"scope"`
	// Profiles are the built-in profiles that were written for it.
	Profiles []string `json:"profiles,omitempty"`
	// InForce is true if the profile is based on one of those, or it needs none.
	InForce  bool        `json:"in_force"`
	Totals   Totals      `json:"totals"`
	Criteria []Criterion `json:"criteria"`
}

// Totals counts criteria by status.
type Totals struct {
	Enforced      int `json:"enforced"`
	Failing       int `json:"failing"`
	Operator      int `json:"operator"`
	NotApplicable int `json:"not_applicable"`
}

// Status is how a criterion stands on this appliance.
type Status string

// The statuses.
const (
	Enforced      Status = "enforced"
	Failing       Status = "failing"
	Operator      Status = "operator"
	NotApplicable Status = "not_applicable"
)

// A Criterion is one requirement, judged.
type Criterion struct {
	ID string `json:"id"`
	// Also lists the tags that ask the same at other levels.
	Also    []string `json:"also,omitempty"`
	Section string   `json:"section"`
	Asks    string   `json:"asks"`
	Status  Status   `json:"status" doc:"enforced, failing, operator or not_applicable."`
	// Answer says how it is enforced, what the operator must do, why it does not
	// apply or where Keyward falls short. It presumes that the checks pass.
	Answer string `json:"answer"`
	// Directory is true if it is, for some people, the duty of the directory that checks their passwords.
	Directory bool `json:"directory,omitempty"`
	// Shortfall is true if no setting makes Keyward meet it.
	Shortfall bool     `json:"shortfall,omitempty"`
	Checks    []Check  `json:"checks,omitempty"`
	Fixes     []string `json:"fixes,omitempty"`
	// Tests are Go tests, each as its directory, a dot and its name.
	Tests []string `json:"tests,omitempty"`
}

// A Check is something about this appliance that a criterion rests on.
type Check struct {
	Name   string `json:"name"`
	Passed bool   `json:"passed"`
	Found  string `json:"found"`
	Fix    string `json:"fix,omitempty"`
}

// judge holds the facts against every criterion.
func judge(f *Facts) (Report, error) {
	mappings, err := readMappings()
	if err != nil {
		return Report{}, err
	}
	r := Report{Notice: notice, Appliance: *f, Cryptography: f.cryptography(), Settings: settingsOf(f.profile)}
	for _, m := range mappings {
		s := Standard{
			Name: m.Name, Title: m.Title, Scope: m.Scope, Profiles: m.Profiles,
			InForce: len(m.Profiles) == 0 || slices.Contains(m.Profiles, f.profile.Base),
		}
		for _, section := range m.Sections {
			for _, e := range section.Entries {
				c, err := e.judge(f)
				if err != nil {
					return Report{}, err
				}
				c.Section = section.Title
				s.Criteria = append(s.Criteria, c)
				s.Totals.count(c.Status)
			}
		}
		r.Standards = append(r.Standards, s)
	}
	return r, nil
}

func (t *Totals) count(s Status) {
	switch s {
	case Enforced:
		t.Enforced++
	case Failing:
		t.Failing++
	case Operator:
		t.Operator++
	case NotApplicable:
		t.NotApplicable++
	}
}
