package ldapentry

import (
	"cmp"
	"slices"
	"strings"
)

// Groups works out who is in which group. The zero value is ready for use.
// Add every group first, in any order, then ask Of.
type Groups struct {
	// OnlyAdded leaves out a group that a memberOf names and that was never added.
	OnlyAdded bool

	// spelling has each added group's DN as its own entry writes it, by its folded DN.
	spelling map[string]string
	// holders has the folded DNs of the groups that directly hold a member.
	holders map[member][]string
	// named has the spelling of groups that another group's memberOf names.
	named map[string]string
}

// A member is one of the ways in which a group says who belongs to it.
type member struct {
	by    way
	value string
}

type way uint8

const (
	byDN way = iota
	byUID
	byGID
	bySID
)

// Add takes in a group's entry. It passes over FreeIPA's copies and its private groups, of which each person has one.
func (g *Groups) Add(group Entry) {
	if group.isCopy() || group.Is("mepManagedEntry", "nsTombstone") || strings.EqualFold(group.Value("isDeleted"), "true") {
		return
	}
	if g.spelling == nil {
		g.spelling, g.holders, g.named = map[string]string{}, map[member][]string{}, map[string]string{}
	}
	key := FoldDN(group.DN)
	g.spelling[key] = group.DN
	holds := func(by way, value string) {
		if m := (member{by, value}); value != "" {
			g.holders[m] = append(g.holders[m], key)
		}
	}
	for _, dn := range group.Values("member") {
		holds(byDN, FoldDN(dn))
	}
	for _, dn := range group.Values("uniqueMember") {
		// RFC 4517, 3.3.21: the DN may be followed by #'0101'B.
		if i := strings.LastIndex(dn, "#'"); i > 0 && strings.HasSuffix(dn, "'B") {
			dn = dn[:i]
		}
		holds(byDN, FoldDN(dn))
	}
	for _, uid := range group.Values("memberUid") {
		holds(byUID, uid)
	}
	holds(byGID, group.Value("gidNumber"))
	holds(bySID, group.sid())
	for _, dn := range memberOf(group) {
		self, parent := member{byDN, key}, FoldDN(dn)
		g.holders[self] = append(g.holders[self], parent)
		if earlier, ok := g.named[parent]; !ok || dn < earlier {
			g.named[parent] = dn
		}
	}
}

// Of returns the DNs of a person's groups, and of the groups that those are in, sorted.
// It reads the DN and memberOf, isMemberOf, uid, gidNumber, objectSid and primaryGroupID.
func (g *Groups) Of(person Entry) []string {
	queue := slices.Concat(g.holders[member{byDN, FoldDN(person.DN)}], g.holders[member{byGID, person.Value("gidNumber")}])
	for _, uid := range person.Values("uid") {
		queue = append(queue, g.holders[member{byUID, uid}]...)
	}
	// Active Directory lists the primary group nowhere: its SID is the person's, with another last part.
	if sid := person.sid(); sid != "" {
		domain := sid[:strings.LastIndexByte(sid, '-')+1]
		queue = append(queue, g.holders[member{bySID, domain + person.Value("primaryGroupID")}]...)
	}
	own := map[string]string{}
	for _, dn := range memberOf(person) {
		key := FoldDN(dn)
		own[key], queue = dn, append(queue, key)
	}
	var dns []string
	for seen := map[string]bool{}; len(queue) > 0; queue = queue[1:] {
		key := queue[0]
		if seen[key] {
			continue
		}
		seen[key] = true
		queue = append(queue, g.holders[member{byDN, key}]...)
		if dn, added := g.spelling[key]; added {
			dns = append(dns, dn)
		} else if !g.OnlyAdded {
			dns = append(dns, cmp.Or(own[key], g.named[key]))
		}
	}
	slices.Sort(dns)
	return dns
}

func memberOf(e Entry) []string { return slices.Concat(e.Values("memberOf"), e.Values("isMemberOf")) }
