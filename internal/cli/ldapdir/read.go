package ldapdir

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/freetext"
)

// A Reading is everybody whom one server has.
type Reading struct {
	Server string
	// People have one Entry each, and are sorted by username. One who is unusable has no attributes, and may have no username.
	People   []importer.Person
	Problems []Problem
}

// A Problem is something in one entry that could not be used. Both fields are safe to print.
type Problem struct{ DN, Reason string }

// Read returns everybody, from one server. Whatever is cut short is an error, never a shorter list.
func (d *Directory) Read(ctx context.Context) (reading Reading, err error) {
	err = d.inTurn(ctx, &d.reader, func(s server, _ bool) (err error) {
		reading, err = d.readFrom(ctx, s)
		return err
	})
	return reading, err
}

// A pass is a reading in the making.
type pass struct {
	Reading
	d      *Directory
	c      *connection
	now    time.Time
	groups ldapentry.Groups
	// seen has each identifier's entry.
	seen map[string]place
	// entries counts what the filter found, persons those of them who are people, and lacking the people without a needed attribute.
	entries, persons int
	lacking          map[string]int
	// groupsGiven counts the values of everybody's memberOf, which nesting can make far more than the server sent.
	groupsGiven int
	// sample is somebody other than the bind account.
	sample  string
	lockout *time.Duration
}

type place struct {
	dn    string
	index int
}

func (d *Directory) readFrom(ctx context.Context, s server) (Reading, error) {
	ctx, cancel := context.WithTimeout(ctx, d.limits.pass)
	defer cancel()
	c, err := d.open(ctx, s)
	if err != nil {
		return Reading{}, err
	}
	defer c.close()
	p := &pass{Reading: Reading{Server: s.url}, d: d, c: c, now: time.Now(), seen: map[string]place{}, lacking: map[string]int{}}
	if err := p.readGroups(); err != nil {
		return Reading{}, err
	}
	wanted := append(d.standingAttributes(), d.username, "createTimestamp", "whenCreated")
	if len(d.groups.bases) > 0 {
		wanted = append(wanted, "memberOf", "isMemberOf", "gidNumber", "objectSid", "primaryGroupID")
	}
	for _, m := range d.attributes {
		wanted = append(wanted, m.from)
	}
	if err := d.each(c, d.people, distinct(wanted), p.add); err != nil {
		return Reading{}, err
	}
	if err := p.checkAccess(); err != nil {
		return Reading{}, err
	}
	slices.SortFunc(p.People, func(a, b importer.Person) int {
		return cmp.Or(cmp.Compare(a.Username, b.Username), a.EntryCreated.Compare(b.EntryCreated), cmp.Compare(a.Entry, b.Entry))
	})
	slices.SortStableFunc(p.Problems, func(a, b Problem) int { return cmp.Compare(a.DN, b.DN) })
	return p.Reading, nil
}

// standingAttributes say whether an entry is a person, which one, and whether they may log in.
func (d *Directory) standingAttributes() []string {
	return append([]string{"objectClass", "uid", "sAMAccountName", "sAMAccountType", d.identifier}, d.marks...)
}

func distinct(attributes []string) []string {
	slices.SortFunc(attributes, func(a, b string) int { return cmp.Compare(strings.ToLower(a), strings.ToLower(b)) })
	return slices.CompactFunc(attributes, strings.EqualFold)
}

func (p *pass) readGroups() error {
	// A memberOf also names what the config leaves out, such as FreeIPA's roles and rules.
	p.groups.OnlyAdded = true
	wanted := []string{"objectClass", "member", "uniqueMember", "memberUid", "gidNumber"}
	if p.d.kind == activeDirectory {
		// Windows would cut there unasked. Samba does not, and is so made to take the same path.
		wanted = []string{"objectClass", "member;range=0-1499", "objectSid"}
	}
	var groups, memberships int
	return p.d.each(p.c, p.d.groups, wanted, func(group ldapentry.Entry) error {
		groups++
		memberships += len(group.Values("member")) + len(group.Values("uniqueMember")) + len(group.Values("memberUid"))
		if most := p.d.limits; groups > most.groups || memberships > most.memberships {
			return fmt.Errorf("there are over %d groups or %d memberships: narrow groups.filter", most.groups, most.memberships)
		}
		if !group.IsPerson() { // whom a wide filter would make a group of their gidNumber
			p.groups.Add(group)
		}
		return nil
	})
}

func (p *pass) add(e ldapentry.Entry) error {
	id, dn := e.ID(), ldapentry.FoldDN(e.DN)
	earlier, twice := p.seen[id]
	if twice && earlier.dn == dn { // one base lies inside another
		return nil
	}
	p.entries++
	if p.entries > p.d.limits.people {
		return fmt.Errorf("there are over %d: narrow people.filter", p.d.limits.people)
	}
	if !e.IsPerson() {
		return nil
	}
	p.note(e, dn)
	if id == "" {
		p.problem(e, "it has no %s that can be read, so it is left out", p.d.identifier)
		return nil
	}
	if twice {
		p.People[earlier.index].Shut, p.People[earlier.index].Attributes = accounts.ShutUnusable, nil
		p.problem(e, "it has the same %s as %s", p.d.identifier, earlier.dn)
		return nil
	}
	if err := p.endLapsedLockout(e); err != nil {
		return err
	}
	person, err := p.person(e)
	if err != nil {
		person.Shut, person.Attributes = accounts.ShutUnusable, nil
		p.problem(e, "%v", err)
	}
	p.groupsGiven += len(person.Attributes["memberOf"])
	if p.groupsGiven > p.d.limits.memberships {
		return fmt.Errorf("with nested groups there are over %d memberships: narrow groups.filter", p.d.limits.memberships)
	}
	p.seen[id] = place{dn, len(p.People)}
	p.People = append(p.People, person)
	return nil
}

// person returns an error for an entry that is unusable, with as much as identifies it.
func (p *pass) person(e ldapentry.Entry) (importer.Person, error) {
	person := importer.Person{Entry: e.ID(), EntryCreated: e.Created()}
	username := strings.TrimSpace(e.Naming(p.d.username))
	if username == "" && len(e.Values(p.d.username)) > 1 {
		return person, fmt.Errorf("it has several values of %s, and none is in its DN", p.d.username)
	}
	if err := freetext.CheckLine("its "+p.d.username, username, accounts.MaxName); err != nil {
		return person, err
	}
	person.Username = username
	standing, err := p.d.standing(e, p.now)
	if err != nil {
		return person, fmt.Errorf("%w: correct that, or see people.ignore_marks", err)
	}
	person.Shut, person.MustChangePassword, person.MustAddFactor = standing.Shut, standing.MustChangePassword, standing.HasSecondFactor
	var dropped []error
	person.Attributes, dropped = p.d.carry(e, username, p.groups.Of(e))
	if len(dropped) > 0 {
		p.problem(e, "%v, so that value is left out (%d in all)", dropped[0], len(dropped))
	}
	return person, person.Attributes.Check()
}

func (p *pass) problem(e ldapentry.Entry, format string, args ...any) {
	p.Problems = append(p.Problems, Problem{textfile.Printable(fmt.Sprintf("%.500s", e.DN)), textfile.Printable(fmt.Sprintf(format, args...))})
}
