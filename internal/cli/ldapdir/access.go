package ldapdir

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// A server leaves out what the bind account may not read, and says nothing.
// A hidden mark would look like an open account, so this file tells the two apart.

// constantMarks are those that every account has.
func (d *Directory) constantMarks() []string {
	if d.kind != activeDirectory {
		return nil
	}
	return slices.DeleteFunc([]string{"userAccountControl", "accountExpires", "pwdLastSet"}, d.ignores)
}

func (d *Directory) ignores(mark string) bool { return !slices.Contains(d.marks, mark) }

func (d *Directory) standing(e ldapentry.Entry, now time.Time) (ldapentry.Standing, error) {
	for _, mark := range d.constantMarks() {
		if e.Value(mark) == "" {
			return ldapentry.Standing{}, fmt.Errorf("bind_dn may not read its %s", mark)
		}
	}
	return e.Standing(now)
}

func (d *Directory) neededAttributes() []string {
	return append([]string{d.identifier, d.username}, d.constantMarks()...)
}

// note keeps what checkAccess needs to know of a person.
func (p *pass) note(e ldapentry.Entry, foldedDN string) {
	// An account can often read more of itself than of others.
	if p.sample != "" || foldedDN != ldapentry.FoldDN(p.d.bindDN) {
		p.sample = e.DN
	}
	p.persons++
	for _, attribute := range p.d.neededAttributes() {
		if e.Value(attribute) == "" {
			p.lacking[attribute]++
		}
	}
}

// checkAccess refuses a reading that says more about the bind account's rights than about the people.
func (p *pass) checkAccess() error {
	if p.persons == 0 {
		return errors.New("the search finds nobody: check kind, people.bases and people.filter, and that bind_dn may read the entries")
	}
	for _, attribute := range p.d.neededAttributes() {
		if n := p.lacking[attribute]; n > p.persons/2 {
			return fmt.Errorf("%d of %d people come without %s: check kind and people.filter, and let bind_dn read it", n, p.persons, attribute)
		}
	}
	if p.sample == "" {
		return nil
	}
	mark, err := p.hiddenMark()
	if mark != "" {
		return fmt.Errorf("bind_dn may not read %s, so a shut account would look open: allow that, or name it in people.ignore_marks", mark)
	}
	return err
}

// hiddenMark asks about one person's marks in a way to which "not there" and "not for you" are different answers.
func (p *pass) hiddenMark() (string, error) {
	const someTime = "19700101000000Z"
	switch p.d.kind {
	case openLDAP:
		for _, probe := range [][2]string{
			{"pwdAccountLockedTime", someTime}, {"pwdStartTime", someTime}, {"pwdEndTime", someTime}, {"shadowExpire", "0"},
		} {
			if p.d.ignores(probe[0]) {
				continue
			}
			err := p.c.exchange(func() error {
				_, err := p.c.ldap.Compare(p.sample, probe[0], probe[1])
				return err
			})
			if code, answered := resultCode(err); code == ldap.LDAPResultInsufficientAccessRights {
				return probe[0], nil
			} else if err != nil && !answered {
				return "", err
			}
		}
	case ds389, freeIPA:
		// Its rules often allow reading and not comparing. A filter on what is hidden matches nothing, even when negated.
		if !p.d.ignores("nsAccountLock") {
			result, err := p.c.search(p.sample, ldap.ScopeBaseObject, "(!(nsAccountLock=neither))", []string{"1.1"})
			if err != nil || len(result.Entries) > 0 {
				return "", err
			}
			return "nsAccountLock", nil
		}
	case activeDirectory:
	}
	return "", nil
}
