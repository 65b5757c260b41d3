package follower

import (
	"maps"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
)

// A plan is what a reading has to tell the daemon.
type plan struct {
	entries  []directory.Entry
	leavers  []directory.Leaver
	problems []directory.Problem
}

// compare holds all of a directory's people against all the subscribers who came from a source.
func compare(people []importer.Person, links []importer.Link, suspendUnmatched bool) (todo plan) {
	byEntry, byName := map[string]*importer.Link{}, map[string]*importer.Link{}
	for i := range links {
		if link := &links[i]; link.Entry != "" {
			byEntry[strings.ToLower(link.Entry)] = link
		}
	}
	// An attribute that anyone has is the directory's for all, so that a last value can go too.
	none := accounts.Attributes{"memberOf": {}}
	open, found := map[string]int{}, map[string]bool{}
	for _, p := range people {
		for name := range p.Attributes {
			none[name] = []string{}
		}
		if link := byEntry[strings.ToLower(p.Entry)]; link != nil {
			found[link.ID] = true
		} else if p.Shut == "" {
			open[accounts.FoldUsername(p.Username)]++
		}
	}
	for i := range links {
		if link := &links[i]; !link.Followed && !found[link.ID] {
			byName[accounts.FoldUsername(link.Username)] = link
		}
	}

	for _, p := range people {
		name, link := accounts.FoldUsername(p.Username), byEntry[strings.ToLower(p.Entry)]
		if link == nil && p.Shut != "" && open[name] == 0 {
			link = byName[name]
		}
		switch {
		case p.Shut != "" && link != nil:
			found[link.ID] = true
			todo.leave(link, p.Shut)
		case p.Shut != "", link != nil && link.Revoked:
		case link == nil && open[name] > 1:
			todo.problems = append(todo.problems, directory.Problem{Who: p.Username, Reason: "several entries have this username, so none is taken"})
		case link == nil || link.Shut != "" || link.Digest != accounts.Digest(p.Username, p.Attributes):
			attributes := maps.Clone(none)
			maps.Copy(attributes, p.Attributes)
			todo.entries = append(todo.entries, directory.Entry{Entry: p.Entry, Created: p.EntryCreated, Username: p.Username, Attributes: attributes})
		}
	}

	for i := range links {
		switch link := &links[i]; {
		case found[link.ID], link.Revoked, link.Shut != "":
		case link.Followed:
			todo.leave(link, accounts.ShutDeleted)
		case open[accounts.FoldUsername(link.Username)] > 0: // the daemon adopts them, or says why not
		case suspendUnmatched:
			todo.leave(link, accounts.ShutDeleted)
		default:
			todo.problems = append(todo.problems, directory.Problem{
				Who: link.Username, Reason: "this imported subscriber has no entry, and keeps their access: suspend them, or set suspend_unmatched",
			})
		}
	}
	return todo
}

func (p *plan) leave(link *importer.Link, why accounts.Shut) {
	if link.Shut == "" && !link.Revoked && len(p.leavers) < directory.MaxSuspensions {
		p.leavers = append(p.leavers, directory.Leaver{ID: link.ID, Why: why})
	}
}
