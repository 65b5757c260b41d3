package ldaptest

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

// Policy is slapd's default password policy: three wrong passwords lock an entry for ten minutes.
const Policy = "cn=policy," + Base

// SlapdOptions vary a slapd.
type SlapdOptions struct {
	// Crowd is how many people it starts with.
	Crowd int
	// Overlays are loaded beside ppolicy and refint, such as memberof.
	Overlays []string
	// Access lines come before the usual ones.
	Access []string
}

// Slapd starts OpenLDAP. Any account but BindDN has the size limit that slapd comes with.
func Slapd(t testing.TB, options SlapdOptions) *Server {
	t.Helper()
	s := newServer(t, "openldap", "cn=reader,"+Base, "cn=admin,"+Base)
	slapd := testenv.Tool(t, "slapd")
	var modules, overlays string
	for _, name := range options.Overlays {
		modules, overlays = modules+"moduleload "+name+"\n", overlays+"overlay "+name+"\n"
	}
	config := s.write(t, "slapd.conf", fmt.Sprintf(`include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/nis.schema
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload ppolicy
moduleload refint
%[2]s
TLSCertificateFile %[1]s/cert.pem
TLSCertificateKeyFile %[1]s/key.pem
allow bind_anon_dn
loglevel 0
database mdb
directory %[1]s
maxsize 2147483648
dbnosync
suffix %[4]q
rootdn %[5]q
rootpw %[6]q
index objectClass,entryUUID eq
limits dn.exact=%[7]q size=unlimited time=unlimited
access to attrs=userPassword by anonymous auth by * none
%[8]s
access to * by users read
overlay ppolicy
ppolicy_default %[9]q
overlay refint
refint_attributes member
%[3]s`, s.dir, modules, overlays, Base, s.adminDN, adminPassword, s.BindDN, strings.Join(options.Access, "\n"), Policy))
	entries := s.write(t, "first.ldif", fmt.Sprintf(`dn: %s
objectClass: domain

dn: %s
objectClass: organizationalRole
objectClass: simpleSecurityObject
userPassword: %s

dn: %s
objectClass: organizationalRole
objectClass: pwdPolicy
pwdAttribute: userPassword
pwdLockout: TRUE
pwdMaxFailure: 3
pwdLockoutDuration: 600

%s`, Base, s.BindDN, BindPassword, Policy, s.firstEntries(options.Crowd)))
	run(t, exec.Command(slapd, "-T", "add", "-q", "-f", config, "-l", entries))

	secure, plain := testenv.ReserveAddress(t).String(), testenv.ReserveAddress(t).String()
	s.URL, s.StartTLSURL = "ldaps://"+s.listen(t, "tcp", secure), "ldap://"+s.listen(t, "tcp", plain)
	s.command = func() *exec.Cmd {
		return exec.Command(slapd, "-d", "none", "-f", config, "-h", "ldaps://"+secure+" ldap://"+plain)
	}
	s.Start(t)
	return s
}
