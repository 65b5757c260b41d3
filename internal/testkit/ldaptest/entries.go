package ldaptest

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/go-ldap/ldap/v3"
)

// Crowd is the group of all the people that a server starts with, who are named crowd0, crowd1 and so on.
const Crowd = "cn=crowd," + Groups

// pick returns what Active Directory calls a thing, or what the others do.
func (s *Server) pick(activeDirectory, others string) string {
	if s.Kind == "active-directory" {
		return activeDirectory
	}
	return others
}

// DN returns where AddPerson puts a person.
func (s *Server) DN(username string) string { return s.pick("cn=", "uid=") + username + "," + People }

// Add adds an entry from "attribute: value" lines.
func (s *Server) Add(t testing.TB, dn string, lines ...string) string {
	t.Helper()
	request, values := ldap.NewAddRequest(dn, nil), map[string][]string{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		values[name] = append(values[name], value)
	}
	if values["pwdChangedTime"] != nil {
		const relaxRules = "1.3.6.1.4.1.4203.666.5.12"
		request.Controls = append(request.Controls, ldap.NewControlString(relaxRules, true, ""))
	}
	for name := range values {
		request.Attribute(name, values[name])
	}
	check(t, s.admin.Add(request))
	return dn
}

// AddPerson adds somebody with Password, a surname, a mail address and any further lines, and returns their DN.
func (s *Server) AddPerson(t testing.TB, username string, lines ...string) string {
	t.Helper()
	name, value := s.password(Password)
	return s.Add(t, s.DN(username), append(lines,
		s.pick("objectClass: user", "objectClass: inetOrgPerson"), s.pick("sAMAccountName: ", "uid: ")+username,
		s.pick("userAccountControl: 512", "cn: "+username), "sn: Example", "mail: "+username+"@example.test", name+": "+value)...)
}

// AddGroup returns the DN of a new group.
func (s *Server) AddGroup(t testing.TB, name string, members ...string) string {
	t.Helper()
	lines := []string{s.pick("objectClass: group", "objectClass: groupOfNames"), "cn: " + name}
	for _, member := range members {
		lines = append(lines, "member: "+member)
	}
	return s.Add(t, "cn="+name+","+Groups, lines...)
}

// Set replaces an attribute's values. With none, it removes the attribute.
func (s *Server) Set(t testing.TB, dn, attribute string, values ...string) {
	t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Replace(attribute, values)
	check(t, s.admin.Modify(request))
}

// Join adds a member to a group.
func (s *Server) Join(t testing.TB, group, member string) {
	t.Helper()
	request := ldap.NewModifyRequest(group, nil)
	request.Add("member", []string{member})
	check(t, s.admin.Modify(request))
}

// Get returns an attribute's values, as the administrator sees them.
func (s *Server) Get(t testing.TB, dn, attribute string) []string {
	t.Helper()
	result, err := s.admin.Search(&ldap.SearchRequest{BaseDN: dn, Filter: "(objectClass=*)", Attributes: []string{attribute}})
	check(t, err)
	return result.Entries[0].GetEqualFoldAttributeValues(attribute)
}

// SetPassword sets it as the administrator.
func (s *Server) SetPassword(t testing.TB, dn, password string) {
	t.Helper()
	name, value := s.password(password)
	s.Set(t, dn, name, value)
}

func (s *Server) password(password string) (attribute, value string) {
	var wide []byte
	for _, unit := range utf16.Encode([]rune(`"` + password + `"`)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	return s.pick("unicodePwd", "userPassword"), s.pick(string(wide), password)
}

// Shut shuts an account as the server's own tools do, or opens it again.
func (s *Server) Shut(t testing.TB, dn string, shut bool) {
	t.Helper()
	mark := map[string][]string{
		"active-directory": {"userAccountControl", "514", "512"},
		"openldap":         {"pwdAccountLockedTime", "000001010000Z"},
		"389-ds":           {"nsAccountLock", "true"},
	}[s.Kind]
	if shut {
		s.Set(t, dn, mark[0], mark[1])
	} else {
		s.Set(t, dn, mark[0], mark[2:]...)
	}
}

// Rename gives a person another username and moves them below parent. It returns their new DN.
func (s *Server) Rename(t testing.TB, dn, username, parent string) string {
	t.Helper()
	rdn := s.pick("cn=", "uid=") + username
	check(t, s.admin.ModifyDN(ldap.NewModifyDNRequest(dn, rdn, true, parent)))
	s.Set(t, rdn+","+parent, s.pick("sAMAccountName", "uid"), username)
	return rdn + "," + parent
}

// Delete deletes an entry.
func (s *Server) Delete(t testing.TB, dn string) {
	t.Helper()
	check(t, s.admin.Del(ldap.NewDelRequest(dn, nil)))
}

// firstEntries is the LDIF that a server starts with, below its base.
func (s *Server) firstEntries(crowd int) string {
	var text, members strings.Builder
	for _, dn := range []string{People, Groups} {
		fmt.Fprintf(&text, "dn: %s\nobjectClass: organizationalUnit\nou: %s\n\n", dn, strings.TrimSuffix(dn[3:], ","+Base))
	}
	for i := range crowd {
		name := fmt.Sprint("crowd", i)
		account := s.pick("objectClass: user\nsAMAccountName: %[1]s\nuserAccountControl: 544", "objectClass: inetOrgPerson\nuid: %[1]s\ncn: %[1]s")
		fmt.Fprintf(&text, "dn: %[2]s\n"+account+"\ngivenName: A\nsn: Crowd\ndisplayName: A Crowd\nmail: %[1]s@example.test\n\n", name, s.DN(name))
		fmt.Fprintf(&members, "member: %s\n", s.DN(name))
	}
	if crowd > 0 {
		fmt.Fprintf(&text, "dn: %s\nobjectClass: %s\ncn: crowd\n%s\n", Crowd, s.pick("group", "groupOfNames"), &members)
	}
	return text.String()
}
