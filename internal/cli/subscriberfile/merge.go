package subscriberfile

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login/securitykeys"
)

// An index finds an entry by a text, of which it keeps only a hash. Two texts
// with one hash would have a row skipped, and the next run has another seed.
type index struct {
	seed    maphash.Seed
	entries map[[2]uint32]int32
}

func newIndex() index { return index{maphash.MakeSeed(), map[[2]uint32]int32{}} }

// key is in halves so that a slot of the map takes 12 bytes, not 16.
func (x index) key(text string) [2]uint32 {
	sum := maphash.String(x.seed, text)
	return [2]uint32{uint32(sum >> 32), uint32(sum)}
}

func (x index) set(text string, entry int) { x.entries[x.key(text)] = int32(entry) }

func (x index) get(text string) (int, bool) {
	entry, ok := x.entries[x.key(text)]
	return int(entry), ok
}

func (x index) remove(text string) { delete(x.entries, x.key(text)) }

// merge adds a row to the entry of its person, since tables give a row to each
// key or NameID. Of two rows that disagree, the first stands, under the restrictions
// of both. Settling that here lets a dry run, which stores nothing, find it too.
func (r *reader) merge(e Entry) error {
	name := accounts.FoldUsername(e.Username)
	owner, seen := r.people.get(name)
	if !seen {
		owner = r.file.Len()
		r.people.set(name, owner)
		if err := r.claim(&e, owner); err != nil {
			return err
		}
		return r.file.put(owner, e)
	}
	first, _, err := r.file.stored(owner)
	if err != nil {
		return err
	}
	if why := first.isAnother(e.Person); why != nil {
		// "Ann" may still be ann, whose password must then not come in without her seed.
		if e.hasFactor() || e.Factor != "" {
			first.Factor = "a row with the same username, which was skipped"
		}
		return cmp.Or(r.file.put(owner, first), r.file.put(r.file.Len(), skipped(e, cmp.Or(e.Skip, why.Error()))))
	}
	first.restrict(e)
	switch {
	case first.Shut != "":
		return r.file.put(owner, first.onlyShut())
	case first.Skip != "":
		return r.file.put(r.file.Len(), skipped(e, cmp.Or(e.Skip, fmt.Sprintf("line %d has the same username, and was skipped", first.Line))))
	case e.Skip != "": // what it holds may be what guards the account
		first.Skip = fmt.Sprintf("line %d has the same username, and was skipped", e.Line)
	default:
		e.Skip = first.disagrees(e.Person)
		if err := r.claim(&e, owner); err != nil {
			return err
		}
		first.join(e)
	}
	if err := r.file.put(owner, first); err != nil || e.Skip == "" {
		return err
	}
	return r.file.put(r.file.Len(), e)
}

// join adds what a later row holds or, if that is skipped, remembers a factor that goes with it.
func (e *Entry) join(later Entry) {
	if later.Skip != "" {
		if later.hasFactor() {
			e.lose("a seed or key in a row that was skipped")
		}
		return
	}
	e.PasswordHash, e.Entry = cmp.Or(e.PasswordHash, later.PasswordHash), cmp.Or(e.Entry, later.Entry)
	e.EntryCreated, e.After = policy.Earlier(e.EntryCreated, later.EntryCreated), max(e.After, later.After)
	e.OTP, e.Keys = appendNew(e.OTP, later.OTP), appendNew(e.Keys, later.Keys)
	e.Attributes, e.NameIDs = union(e.Attributes, later.Attributes), union(e.NameIDs, later.NameIDs)
	for _, note := range later.Notes {
		e.note(note)
	}
}

// claim skips a row whose NameID or key is another person's. The profile decides about a mail address.
func (r *reader) claim(e *Entry, owner int) error {
	if e.Skip != "" {
		return nil
	}
	var fresh []string
	for _, claim := range claimsOf(e.Person) {
		other, taken := r.claimed.get(claim)
		if !taken || other == owner {
			fresh = append(fresh, claim)
			continue
		}
		rival, _, err := r.file.stored(other)
		if err != nil {
			return err
		}
		if !strings.HasPrefix(claim, mailClaim) {
			e.Skip = fmt.Sprintf("the person on line %d has the same NameID or key", rival.Line)
			return nil
		}
		e.After = max(e.After, rival.Line)
		e.note("an earlier row has the same mail address; unless the profile lets people share one, the import skips this row")
	}
	for _, claim := range fresh {
		r.claimed.set(claim, owner)
	}
	if len(r.claimed.entries) > maxClaims {
		return fmt.Errorf("the file has more than %d NameIDs, keys and mail addresses: split it", maxClaims)
	}
	return nil
}

// isAnother says why a row with the same username may be somebody else's, so that its restrictions are not e's.
func (e Entry) isAnother(p importer.Person) error {
	switch {
	case p.Username == "" || norm.NFC.String(e.Username) != norm.NFC.String(p.Username):
		return fmt.Errorf("line %d has the same username in another spelling", e.Line)
	case e.Entry != "" && p.Entry != "" && e.Entry != p.Entry:
		return fmt.Errorf("line %d has the same username, and is another entry of the source", e.Line)
	}
	return nil
}

// disagrees says why a later row cannot be joined to e, or returns "".
func (e Entry) disagrees(p importer.Person) string {
	const same = "line %d has the same username with another %s"
	if e.PasswordHash != "" && p.PasswordHash != "" && e.PasswordHash != p.PasswordHash {
		return fmt.Sprintf(same, e.Line, "password")
	}
	for _, name := range slices.Sorted(maps.Keys(p.Attributes)) {
		if known, ok := e.Attributes[name]; ok && !slices.Equal(known, p.Attributes[name]) {
			return fmt.Sprintf(same, e.Line, name)
		}
	}
	for party, nameID := range p.NameIDs {
		if known, ok := e.NameIDs[party]; ok && known != nameID {
			return fmt.Sprintf(same, e.Line, "NameID at the same relying party")
		}
	}
	return ""
}

const mailClaim = "mail "

// claimsOf lists what tells people apart.
func claimsOf(p importer.Person) (claims []string) {
	for _, party := range slices.Sorted(maps.Keys(p.NameIDs)) {
		claims = append(claims, "name "+importer.NameIDKey(party, p.NameIDs[party]))
	}
	for _, address := range p.Attributes["mail"] {
		claims = append(claims, mailClaim+accounts.FoldUsername(address))
	}
	for _, key := range p.Keys {
		if id, err := securitykeys.DecodeBytes("credential ID", key.ID); err == nil {
			claims = append(claims, "key "+string(id))
		}
	}
	return claims
}

func appendNew[T comparable](list, more []T) []T {
	for _, one := range more {
		// Past the limit the person is refused anyway, and the search would be slow.
		if len(list) <= accounts.MaxAuthenticators && !slices.Contains(list, one) {
			list = append(list, one)
		}
	}
	return list
}

func union[M ~map[string]V, V any](into, from M) M {
	if into == nil {
		return from
	}
	maps.Copy(into, from)
	return into
}
