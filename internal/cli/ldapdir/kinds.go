package ldapdir

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// A kind is a make of directory.
type kind string

const (
	openLDAP        kind = "openldap"
	ds389           kind = "389-ds"
	freeIPA         kind = "freeipa"
	activeDirectory kind = "active-directory"
)

// defaults are what a config may leave out.
type defaults struct {
	username, identifier string
	people, groups       string
	// peopleIn and groupsIn go before the base.
	peopleIn, groupsIn string
}

func (k kind) defaults() (defaults, bool) {
	const (
		people = "(|(objectClass=person)(objectClass=inetOrgPerson)(objectClass=posixAccount)(objectClass=nsPerson))"
		groups = "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=groupOfMembers)" +
			"(objectClass=groupOfURLs)(objectClass=posixGroup))"
	)
	switch k {
	case openLDAP:
		return defaults{username: "uid", identifier: "entryUUID", people: "(&(uid=*)" + people + ")", groups: groups}, true
	case ds389:
		return defaults{username: "uid", identifier: "nsUniqueId", people: "(&(uid=*)" + people + ")", groups: groups}, true
	case freeIPA:
		return defaults{
			username: "uid", identifier: "ipaUniqueID", people: "(objectClass=person)", groups: "(objectClass=ipaUserGroup)",
			peopleIn: "cn=users,cn=accounts,", groupsIn: "cn=groups,cn=accounts,",
		}, true
	case activeDirectory:
		return defaults{
			username: "sAMAccountName", identifier: "objectGUID", people: "(sAMAccountType=805306368)", groups: "(objectClass=group)",
		}, true
	}
	return defaults{}, false
}

// marks are the restrictions to ask for. Active Directory has the shadow attributes too, and obeys none of them.
func (k kind) marks() []string {
	marks := ldapentry.Marks()
	if k == activeDirectory {
		marks = slices.DeleteFunc(marks, func(mark string) bool { return strings.HasPrefix(mark, "shadow") })
	}
	return marks
}

// usualAttributes are those that an import from a file takes unasked.
func usualAttributes() []string {
	return []string{
		"mail", "displayName", "givenName", "sn", "cn", "o", "ou", "title", "telephoneNumber", "preferredLanguage", "employeeNumber",
		"eduPersonPrincipalName", "eduPersonAffiliation", "eduPersonPrimaryAffiliation", "eduPersonScopedAffiliation",
		"eduPersonEntitlement", "eduPersonUniqueId", "eduPersonOrcid", "schacHomeOrganization",
	}
}
