package ldaptest

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"regexp"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

// DS389 starts 389 Directory Server with a crowd of people. It fills in the package's template
// itself, because dscreate writes below /etc and /var.
func DS389(t testing.TB, crowd int) *Server {
	t.Helper()
	s := newServer(t, "389-ds", "cn=reader,"+Base, "cn=Directory Manager")
	slapd := testenv.Tool(t, "ns-slapd")
	template, err := os.ReadFile("/usr/share/dirsrv/data/template-dse.ldif")
	check(t, err)
	me, err := user.Current()
	check(t, err)
	secure, plain := testenv.ReserveAddress(t), testenv.ReserveAddress(t)
	check(t, os.CopyFS(s.path("schema"), os.DirFS("/etc/dirsrv/schema")))
	check(t, os.CopyFS(s.dir, os.DirFS("/etc/dirsrv/config")))
	check(t, os.MkdirAll(s.path("db/userRoot"), 0o700))
	hash := sha256.Sum256([]byte(adminPassword))
	values := map[string]string{
		"%schema_dir%": s.path("schema"), "%db_dir%": s.path("db"), "%db_home_dir%": s.path("db"), "%db_lib%": "bdb",
		"%fqdn%": "localhost", "%ds_user%": me.Username, "%rootdn%": s.adminDN, "%ds_passwd%": "{SHA256}" + base64.StdEncoding.EncodeToString(hash[:]),
		"%ds_suffix%": Base, "%ldapi_enabled%": "off", "%ldapi_autobind%": "off", "%ldapi%": s.path("ldapi"),
		"%ds_port%": fmt.Sprintf("%d\nnsslapd-securePort: %d\nnsslapd-security: on\n"+
			"nsslapd-listenhost: 127.0.0.1\nnsslapd-securelistenhost: 127.0.0.1", plain.Port(), secure.Port()),
	}
	s.write(t, "dse.ldif", regexp.MustCompile(`%[a-z_]+%`).ReplaceAllStringFunc(strings.TrimSpace(string(template))+"\n", func(name string) string {
		return cmp.Or(values[name], s.dir)
	})+fmt.Sprintf(`
dn: cn=userRoot,cn=ldbm database,cn=plugins,cn=config
objectClass: extensibleObject
objectClass: nsBackendInstance
cn: userRoot
nsslapd-suffix: %[1]s
nsslapd-directory: %[2]s

dn: cn="%[1]s",cn=mapping tree,cn=config
objectClass: extensibleObject
objectClass: nsMappingTree
cn: %[1]s
nsslapd-state: backend
nsslapd-backend: userRoot
`, Base, s.path("db/userRoot")))
	run(t, exec.Command(testenv.Tool(t, "openssl"), "pkcs12", "-export", "-name", "Server-Cert", "-passout", "pass:",
		"-in", s.path("cert.pem"), "-inkey", s.path("key.pem"), "-out", s.path("server.p12")))
	run(t, exec.Command(testenv.Tool(t, "certutil"), "-N", "--empty-password", "-d", s.dir))
	run(t, exec.Command(testenv.Tool(t, "certutil"), "-A", "-n", "ca", "-t", "CT,,", "-i", s.CAFile, "-d", s.dir))
	run(t, exec.Command(testenv.Tool(t, "pk12util"), "-i", s.path("server.p12"), "-W", "", "-d", s.dir))
	entries := s.write(t, "first.ldif", fmt.Sprintf(`dn: %s
objectClass: domain
dc: example
aci: (targetattr != "userPassword")(version 3.0; acl "read"; allow (read, search) userdn = "ldap:///all";)

dn: %s
objectClass: organizationalRole
objectClass: simpleSecurityObject
cn: reader
userPassword: %s

%s`, Base, s.BindDN, BindPassword, s.firstEntries(crowd)))
	run(t, exec.Command(slapd, "ldif2db", "-D", s.dir, "-n", "userRoot", "-i", entries))

	s.URL, s.StartTLSURL = "ldaps://"+s.listen(t, "tcp", secure.String()), "ldap://"+s.listen(t, "tcp", plain.String())
	s.command = func() *exec.Cmd { return exec.Command(slapd, "-d", "0", "-D", s.dir, "-i", s.path("pid")) }
	s.Start(t)
	return s
}
