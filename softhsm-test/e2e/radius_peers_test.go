package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

// writeFilled writes files into a directory, with {dir} and the pairs filled in.
func writeFilled(t *testing.T, dir string, files map[string]string, pairs ...string) {
	t.Helper()
	fill := strings.NewReplacer(append(pairs, "{dir}", dir)...)
	for name, text := range files {
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(fill.Replace(text)), 0o755))
	}
}

// sharedObject finds one under any architecture's directory.
func sharedObject(t *testing.T, name string) string {
	t.Helper()
	for _, lib := range []string{"/usr/lib/*/", "/lib/*/"} {
		if found, _ := filepath.Glob(lib + name); len(found) > 0 {
			return found[0]
		}
	}
	testenv.Missing(t, name)
	return ""
}

func awaitListener(t *testing.T, address string) {
	t.Helper()
	eventually(t, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// The users and the PAM config are the test's own, through nss_wrapper and pam_wrapper, and sshd does not run as root.
func TestRADIUSLetsPeopleIntoSSHD(t *testing.T) {
	t.Parallel()
	sshd, module := testenv.Tool(t, "sshd"), sharedObject(t, "security/pam_radius_auth.so")
	preload := sharedObject(t, "libpam_wrapper.so") + " " + sharedObject(t, "libnss_wrapper.so")
	s, dir, listen := startRADIUS(t), testenv.ShortDir(t), testenv.ReserveAddress(t)
	secret := s.add(t, "ssh", "--no-require-message-authenticator") // Debian 12's module sends none
	uid, gid := os.Geteuid(), os.Getegid()
	server := exec.CommandContext(t.Context(), sshd, "-D", "-e", "-f", dir+"/sshd_config")
	server.SysProcAttr = &syscall.SysProcAttr{}
	if uid == 0 {
		uid, gid = 65534, 65534
		server.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	}
	writeFilled(t, dir, map[string]string{
		"passwd":      "ada:x:{ids}::{dir}:/bin/sh\nbob:x:{ids}::{dir}:/bin/sh\n",
		"group":       "people:x:" + strconv.Itoa(gid) + ":\n",
		"radius.conf": s.address + " " + secret + " 60\n",
		"pam/sshd":    "auth required {module} conf={dir}/radius.conf\naccount required pam_permit.so\nsession required pam_permit.so\n",
		"sshd_config": "ListenAddress {listen}\nHostKey {dir}/host_key\nPidFile none\nUsePAM yes\nKbdInteractiveAuthentication yes\n",
		"askpass":     "#!/bin/sh\ncase $1 in *Code*) echo \"$CODE\" ;; *) echo \"$PASSWORD\" ;; esac\n",
	}, "{ids}", fmt.Sprint(uid, ":", gid), "{module}", module, "{listen}", listen.String())
	finish(t, exec.Command(testenv.Tool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", dir+"/host_key")).ok(t)
	must(t, os.Chown(dir, uid, gid))
	must(t, os.Chown(dir+"/host_key", uid, gid))
	server.Env = []string{
		"LD_PRELOAD=" + preload, "PAM_WRAPPER=1", "PAM_WRAPPER_SERVICE_DIR=" + dir + "/pam",
		"NSS_WRAPPER_PASSWD=" + dir + "/passwd", "NSS_WRAPPER_GROUP=" + dir + "/group",
	}
	background(t, server, func(string) {})
	awaitListener(t, listen.String())

	ssh := func(p *person, password string) result {
		cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "ssh"), "-F", "none", "-p", strconv.Itoa(int(listen.Port())),
			"-o", "UserKnownHostsFile="+dir+"/known_hosts", "-o", "StrictHostKeyChecking=accept-new",
			"-o", "PreferredAuthentications=keyboard-interactive", "-o", "NumberOfPasswordPrompts=1", p.username+"@127.0.0.1", "echo in as $USER")
		cmd.Env = []string{"SSH_ASKPASS=" + dir + "/askpass", "SSH_ASKPASS_REQUIRE=force", "PASSWORD=" + password, "CODE=" + p.app.code(t)}
		return finish(t, cmd)
	}
	contains(t, ssh(s.ada, goodPassword).ok(t), "in as ada")
	s.answered(t, s.ada, "")
	ssh(s.ada, "not her password").fails(t, "Permission denied")
	ssh(s.bob, goodPassword).fails(t, "Permission denied")
	s.answered(t, s.bob, "not_allowed")
	if logins := s.events(t, "subscriber.authenticate"); logins[len(logins)-1].Details["client_address"] != "127.0.0.1" {
		t.Errorf("the caller's address is not recorded: %+v", logins[len(logins)-1])
	}
}

const (
	krb5Config = `[libdefaults]
default_realm = EXAMPLE.TEST
dns_lookup_kdc = false
udp_preference_limit = 1
[realms]
EXAMPLE.TEST = {
  kdc = {listen}
}
`
	// kdcConfig has the [otp] table of docs/radius.md.
	kdcConfig = `[kdcdefaults]
kdc_listen = ""
kdc_tcp_listen = {listen}
[realms]
EXAMPLE.TEST = {
  database_name = {dir}/principal
  key_stash_file = {dir}/stash
}
[logging]
default = STDERR
[otp]
DEFAULT = {
  server = {radius}
  secret = {dir}/keyward.secret
  timeout = 60
}
`
)

func TestRADIUSHasAKDCIssueATicket(t *testing.T) {
	t.Parallel()
	prefix := os.Getenv("KEYWARD_TEST_KRB5")
	if prefix == "" {
		t.Skip("it needs MIT Kerberos 1.22: run make test-kerberos")
	}
	s, dir, listen := startRADIUS(t), testenv.ShortDir(t), testenv.ReserveAddress(t).String()
	writeFilled(t, dir, map[string]string{
		"krb5.conf": krb5Config, "kdc.conf": kdcConfig, "keyward.secret": s.add(t, "kdc", "--login", "combined") + "\n",
	}, "{listen}", listen, "{radius}", s.address)
	kerberos := func(input, tool string, args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), filepath.Join(prefix, tool), args...)
		cmd.Env = []string{"KRB5_CONFIG=" + dir + "/krb5.conf", "KRB5_KDC_PROFILE=" + dir + "/kdc.conf", "KRB5CCNAME=" + dir + "/tickets", "KRB5RCACHEDIR=" + dir}
		cmd.Stdin = strings.NewReader(input)
		return cmd
	}
	finish(t, kerberos("throwaway\nthrowaway\n", "sbin/kdb5_util", "create", "-s")).ok(t)
	finish(t, kerberos(`addprinc -randkey host/laptop
ktadd -k `+dir+`/keytab host/laptop
addprinc -nokey +requires_preauth ada
setstr ada otp "[]"
addprinc -nokey +requires_preauth bob
setstr bob otp "[]"
`, "sbin/kadmin.local", "-p", "tester")).ok(t)
	background(t, kerberos("", "sbin/krb5kdc", "-n"), func(string) {})
	awaitListener(t, listen)

	finish(t, kerberos("", "bin/kinit", "-k", "-t", dir+"/keytab", "-c", dir+"/armour", "host/laptop")).ok(t)
	kinit := func(p *person, password string) result {
		return finish(t, kerberos(password+p.app.code(t)+"\n", "bin/kinit", "-T", dir+"/armour", p.username))
	}
	kinit(s.ada, "not her password").fails(t, "Preauthentication failed")
	kinit(s.bob, goodPassword).fails(t, "Preauthentication failed")
	s.answered(t, s.bob, "not_allowed")
	finish(t, kerberos("", "bin/klist")).fails(t)
	kinit(s.ada, goodPassword).ok(t)
	s.answered(t, s.ada, "")
	contains(t, finish(t, kerberos("", "bin/klist")).ok(t), "ada@EXAMPLE.TEST", "krbtgt/EXAMPLE.TEST")
}
