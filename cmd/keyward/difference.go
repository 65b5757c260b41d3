package main

import (
	"maps"
	"slices"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/follower"
)

func layOutChanges(t *table, changes []follower.Change) {
	for _, change := range changes {
		if change.Joined {
			t.row(change.Username, "joins")
		}
		for _, line := range describeDifference(change.Difference) {
			t.row(change.Username, line)
		}
	}
}

// describeDifference gives a line for each way in which a subscriber follows their source.
func describeDifference(d importer.Difference) (lines []string) {
	say := func(holds bool, line string) {
		if holds {
			lines = append(lines, line)
		}
	}
	values := func(verb string, attributes accounts.Attributes) {
		for _, name := range slices.Sorted(maps.Keys(attributes)) {
			for _, value := range attributes[name] {
				lines = append(lines, verb+" "+name+" "+value)
			}
		}
	}
	say(d.Adopted, "begins to follow the directory")
	say(d.RenamedFrom != "", "is renamed from "+d.RenamedFrom)
	say(d.Shut != "", "is suspended: "+d.Shut.Words())
	say(d.Opened, "is open again")
	if d.Until != nil {
		say(d.Until.IsZero(), "has no end date")
		say(!d.Until.IsZero(), "ends on "+when(*d.Until))
	}
	values("loses", d.Removed)
	values("gains", d.Added)
	say(d.PasswordReset, "has another password at the source, so the one here is taken for leaked")
	say(d.MustChangePassword, "must change their password")
	say(d.MustAddFactor, "needs a second factor")
	say(d.DirectoryPassword, "logs in with the directory's password")
	return lines
}
