package ldapdir

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// pageSize is no more than any of the kinds allows out of the box.
const pageSize = 500

// search makes one request. Referrals among the results are not followed: they name servers that the config does not.
func (c *connection) search(base string, depth int, filter string, attributes []string, controls ...ldap.Control) (*ldap.SearchResult, error) {
	var result *ldap.SearchResult
	err := c.exchange(func() (err error) {
		result, err = c.ldap.Search(ldap.NewSearchRequest(base, depth, ldap.NeverDerefAliases, 0, 0, false, filter, attributes, controls))
		return err
	})
	return result, err
}

// each visits every entry of a scope, page by page. It returns nil only if the server has said that there are no more.
func (d *Directory) each(c *connection, s scope, attributes []string, visit func(ldapentry.Entry) error) error {
	for _, base := range s.bases {
		if err := c.eachBelow(base, s.filter, attributes, visit); err != nil {
			return d.searchError(s, base, err)
		}
	}
	return nil
}

func (c *connection) eachBelow(base, filter string, attributes []string, visit func(ldapentry.Entry) error) error {
	paging := ldap.NewControlPaging(pageSize)
	for {
		page, err := c.search(base, ldap.ScopeWholeSubtree, filter, attributes, paging)
		if err != nil {
			return err
		}
		next, paged := ldap.FindControl(page.Controls, ldap.ControlTypePaging).(*ldap.ControlPaging)
		if !paged && len(page.Entries)+len(paging.Cookie) > 0 {
			return errors.New("the server does not page its results (RFC 2696), so their end cannot be told from a cut")
		}
		for _, found := range page.Entries {
			e, err := c.whole(found)
			if err != nil {
				return err
			}
			if err := visit(e); err != nil {
				return err
			}
		}
		if !paged || len(next.Cookie) == 0 {
			return nil
		}
		paging.SetCookie(next.Cookie)
	}
}

// whole asks for the rest of each attribute that Active Directory has sent a part of, as "member;range=0-1499".
func (c *connection) whole(found *ldap.Entry) (ldapentry.Entry, error) {
	e := ldapentry.Entry{DN: found.DN}
	for _, part := range found.Attributes {
		name, _, ranged := strings.Cut(part.Name, ";range=")
		e.Add(name, part.Values...)
		for from := 0; ranged; {
			if part.Name == fmt.Sprintf("%s;range=%d-*", name, from) {
				break
			}
			to := from + len(part.Values)
			if to == from || part.Name != name+";range="+strconv.Itoa(from)+"-"+strconv.Itoa(to-1) {
				return e, fmt.Errorf("the parts of %.60q in %.200q do not fit together", name, e.DN)
			}
			from = to
			rest, err := c.search(e.DN, ldap.ScopeBaseObject, "(objectClass=*)", []string{fmt.Sprintf("%s;range=%d-*", name, from)})
			if err != nil {
				return e, fmt.Errorf("reading the rest of %.60q in %.200q: %w", name, e.DN, err)
			}
			part = &ldap.EntryAttribute{}
			if len(rest.Entries) == 1 && len(rest.Entries[0].Attributes) == 1 {
				part = rest.Entries[0].Attributes[0]
			}
			e.Add(name, part.Values...)
		}
	}
	return e, nil
}

// searchError adds what to set.
func (d *Directory) searchError(s scope, base string, err error) error {
	var advice string
	switch code, _ := resultCode(err); code {
	case ldap.LDAPResultNoSuchObject, ldap.LDAPResultReferral:
		advice = fmt.Sprintf(": the server has no such base, or hides it from bind_dn: check base and %s.bases", s.name)
	case ldap.LDAPResultSizeLimitExceeded, ldap.LDAPResultAdminLimitExceeded, ldap.LDAPResultTimeLimitExceeded:
		advice = ": " + d.limitAdvice()
	}
	return fmt.Errorf("reading %s below %s: %w%s", s.name, base, err, advice)
}

func (d *Directory) limitAdvice() string {
	switch d.kind {
	case openLDAP:
		return fmt.Sprintf(`slapd gives 500 entries unless its database has olcLimits: dn.exact=%q size=unlimited time=unlimited`, d.bindDN)
	case ds389, freeIPA:
		return "set nsSizeLimit, nsLookThroughLimit, nsIDListScanLimit and nsTimeLimit to -1 in the entry of bind_dn"
	case activeDirectory:
	}
	return "raise MaxQueryDuration or MaxResultSetSize in the domain's query policy, or narrow the filter"
}
