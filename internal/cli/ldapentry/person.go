package ldapentry

import (
	"slices"
	"strconv"
	"strings"
)

// IsPerson reports whether the entry is somebody's account, open or shut. An
// entry without any objectClass is one unless something else speaks against it.
func (e Entry) IsPerson() bool {
	if e.IsGroup() || e.isMachine() || e.isCopy() || e.below("cn=staged users,cn=accounts,cn=provisioning") {
		return false
	}
	// In Active Directory a contact is a person by class, and has no account.
	if e.Is("contact", "foreignSecurityPrincipal") || e.below("cn=sysaccounts,cn=etc") {
		return false
	}
	classes := e.Values("objectClass")
	endsIn := func(suffix string) bool {
		return slices.ContainsFunc(classes, func(class string) bool {
			return strings.HasSuffix(strings.ToLower(strings.TrimSpace(class)), suffix)
		})
	}
	if len(classes) == 0 || endsIn("person") || e.Is("user", "posixAccount") {
		return true
	}
	// A name with a password and nothing else is how a program's account is usually made.
	return endsIn("account") && !e.Is("simpleSecurityObject", "applicationProcess", "organizationalRole")
}

// IsGroup reports whether the entry is a group, by its class or because it lists members.
func (e Entry) IsGroup() bool {
	if e.Is("group", "groupOfNames", "groupOfUniqueNames", "groupOfMembers", "groupOfEntries", "groupOfURLs", "ipaUserGroup") {
		return true
	}
	// Some sites make each account its own POSIX group.
	if e.Is("posixGroup") {
		return !e.Is("posixAccount")
	}
	return len(e.Values("objectClass")) == 0 && len(e.Values("member"))+len(e.Values("uniqueMember"))+len(e.Values("memberUid")) > 0
}

// isCopy is for FreeIPA's compatibility tree, and the loser of a replication conflict in 389-ds.
func (e Entry) isCopy() bool { return e.below("cn=compat") || e.Is("ldapSubEntry") }

// isMachine is for computers, trusts and services, many of which have a person's classes too.
func (e Entry) isMachine() bool {
	const userAccount = "805306368" // SAM_USER_OBJECT
	if e.Is("computer", "msDS-ManagedServiceAccount", "msDS-GroupManagedServiceAccount", "msDS-DelegatedManagedServiceAccount",
		"trustedDomain", "ipaHost", "ipaService", "ipaNTTrustedDomain", "device") {
		return true
	}
	if kind := strings.TrimSpace(e.Value("sAMAccountType")); kind != "" && kind != userAccount {
		return true
	}
	control, _ := strconv.ParseInt(strings.TrimSpace(e.Value("userAccountControl")), 10, 64)
	if control&uacTrusts != 0 || strings.ContainsAny(e.Value("sambaAcctFlags"), "WSI") {
		return true
	}
	return slices.ContainsFunc(slices.Concat(e.Values("sAMAccountName"), e.Values("uid")), func(name string) bool {
		name = strings.ToLower(name)
		return strings.HasSuffix(name, "$") || name == "krbtgt" || strings.HasPrefix(name, "krbtgt_")
	})
}
