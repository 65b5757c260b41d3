package follower

import (
	"maps"
	"slices"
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
	// lockedOut are among the leavers.
	lockedOut []*importer.Link
}

// A comparison holds all of a directory's people against all the subscribers.
type comparison struct {
	plan
	// byName has those who are not followed, and whom no entry's identifier finds.
	byEntry, byName map[string]*importer.Link
	local           map[string]bool
	// newcomers are the open entries that no subscriber has, by name.
	newcomers map[string][]*importer.Person
	found     map[string]bool
	// none has each attribute that anyone has. It is the directory's for all, so that a last value can go too.
	none accounts.Attributes
}

func compare(people []importer.Person, links []importer.Link, suspendUnmatched bool) plan {
	c := index(people, links)
	for i := range people {
		c.takeEntry(&people[i])
	}
	for i := range links {
		link := &links[i]
		// The daemon has the last word on who is adopted.
		adopts := func(p *importer.Person) bool {
			return link.Adoptable || link.Entry == "" && !p.EntryCreated.After(link.Created)
		}
		switch {
		case !link.Open(), c.found[link.ID]:
		case !link.Followed && slices.ContainsFunc(c.newcomers[accounts.FoldUsername(link.Username)], adopts):
		case link.Followed, suspendUnmatched:
			c.leave(link, accounts.ShutDeleted)
		default:
			c.problem(link.Username, "this imported subscriber has no entry, and keeps their access: suspend them, or set suspend_unmatched")
		}
	}
	return c.plan
}

func index(people []importer.Person, links []importer.Link) *comparison {
	c := &comparison{
		byEntry: map[string]*importer.Link{}, byName: map[string]*importer.Link{}, local: map[string]bool{},
		newcomers: map[string][]*importer.Person{}, found: map[string]bool{}, none: accounts.Attributes{"memberOf": {}},
	}
	for i := range links {
		if link := &links[i]; link.Entry != "" {
			c.byEntry[strings.ToLower(link.Entry)] = link
		}
	}
	for i := range people {
		p := &people[i]
		for name := range p.Attributes {
			c.none[name] = []string{}
		}
		if link := c.byEntry[strings.ToLower(p.Entry)]; link != nil {
			c.found[link.ID] = true
		} else if name := accounts.FoldUsername(p.Username); p.Shut == "" {
			c.newcomers[name] = append(c.newcomers[name], p)
		}
	}
	for i := range links {
		if link := &links[i]; link.ID == "" {
			c.local[link.LocalName] = true
		} else if !link.Followed && !c.found[link.ID] {
			c.byName[accounts.FoldUsername(link.Username)] = link
		}
	}
	return c
}

func (c *comparison) takeEntry(p *importer.Person) {
	name, link := accounts.FoldUsername(p.Username), c.byEntry[strings.ToLower(p.Entry)]
	if link == nil && p.Shut != "" && len(c.newcomers[name]) == 0 {
		link = c.byName[name]
	}
	switch {
	case link != nil && link.Revoked:
	case p.Shut != "" && link != nil:
		c.found[link.ID] = true
		c.leave(link, p.Shut)
		// The daemon may spare them, and they must not keep a group by typing wrong passwords.
		if p.Shut == accounts.ShutLockedOut && link.Followed && link.Open() {
			c.send(p, link)
			c.lockedOut = append(c.lockedOut, link)
		}
	case p.Shut != "" && c.local[importer.LocalName(name)]:
		c.problem(p.Username, "the entry is "+p.Shut.Words()+", and a subscriber of this name who was created here keeps their access")
	case p.Shut != "":
	case link == nil && len(c.newcomers[name]) > 1:
		c.problem(p.Username, "several entries have this username, so none is taken")
	default:
		c.send(p, link)
	}
}

// send adds an entry, unless its subscriber is up to date with it.
func (c *comparison) send(p *importer.Person, link *importer.Link) {
	attributes := maps.Clone(c.none)
	maps.Copy(attributes, p.Attributes)
	if link == nil || link.Shut != "" || link.Digest != accounts.Digest(p.Username, attributes, p.Demands()) {
		c.entries = append(c.entries, directory.Entry{
			Entry: p.Entry, Created: p.EntryCreated, Username: p.Username, Attributes: attributes, Demands: p.Demands(), LockedOut: p.Shut != "",
		})
	}
}

func (p *plan) leave(link *importer.Link, why accounts.Shut) {
	if link.Open() && len(p.leavers) < directory.MaxSuspensions {
		p.leavers = append(p.leavers, directory.Leaver{ID: link.ID, Why: why})
	}
}

func (p *plan) problem(who, reason string) {
	p.problems = append(p.problems, directory.Problem{Who: who, Reason: reason})
}

// nameSpared names those who are locked out, and whom the daemon does not count as leavers.
func (p *plan) nameSpared(leavers []directory.Leaver) {
	left := map[string]bool{}
	for _, l := range leavers {
		left[l.ID] = true
	}
	for _, link := range p.lockedOut {
		if !left[link.ID] {
			p.problem(link.Username, "the entry is locked out after wrong passwords that came through Keyward, so their sessions and keys go on")
		}
	}
}
