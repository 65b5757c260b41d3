package ldaptest

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

//go:embed samba.py
var sambaScript string

// Samba provisions an Active Directory with a crowd of people, which takes some seconds, and starts its LDAP service.
// Samba's ports are fixed, so it runs in a network namespace of its own and is reached through Unix sockets.
func Samba(t testing.TB, crowd int) *Server {
	t.Helper()
	s := newServer(t, "active-directory", "reader@example.test", "Administrator@example.test")
	samba, python := testenv.Tool(t, "samba"), testenv.File(t, "/usr/bin/python3")
	testenv.File(t, "/usr/share/samba/setup")
	s.write(t, "first.ldif", s.firstEntries(crowd))
	s.write(t, "smb.conf", fmt.Sprintf(`[global]
netbios name = DC1
workgroup = EXAMPLE
realm = EXAMPLE.TEST
server role = active directory domain controller
server services = ldap
interfaces = 127.0.0.1
bind interfaces only = yes
old password allowed period = 0
tls keyfile = %[1]s/key.pem
tls certfile = %[1]s/cert.pem
tls cafile = %[1]s/ca.pem
private dir = %[1]s
binddns dir = %[1]s
lock directory = %[1]s
state directory = %[1]s
cache directory = %[1]s
pid directory = %[1]s
ncalrpc dir = %[1]s/ncalrpc
log file = %[1]s/log
[sysvol]
path = %[1]s/sysvol
[netlogon]
path = %[1]s/sysvol/scripts
`, s.dir))
	apart := func(args ...string) *exec.Cmd {
		cmd := exec.Command(python, append([]string{"-I", "-c", sambaScript}, args...)...)
		// Samba must believe that it is root. Its processes all end with the first of their namespace.
		cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWPID,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		return cmd
	}
	run(t, apart("provision", adminPassword))
	s.URL, s.StartTLSURL = "ldaps://"+s.listen(t, "unix", s.path("636")), "ldap://"+s.listen(t, "unix", s.path("389"))
	s.command = func() *exec.Cmd { return apart("serve", samba) }
	s.Start(t)
	name, value := s.password(BindPassword)
	s.Add(t, "cn=reader,cn=Users,"+Base, "objectClass: user", "sAMAccountName: reader", "userAccountControl: 512", name+": "+value)
	return s
}
