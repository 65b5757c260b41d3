// Package ldaptest starts real directory servers for a test: OpenLDAP's slapd, Samba
// as an Active Directory, and 389-ds. They are reached on loopback only, over TLS
// from an authority of their own, and keep everything in a temporary folder.
package ldaptest

import (
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/internal/testkit/testenv"
)

// What every server has.
const (
	Base   = "dc=example,dc=test"
	People = "ou=people," + Base
	Groups = "ou=groups," + Base
	// Password is that of everybody whom AddPerson adds.
	Password = "Plinth orchard 47 vellum"
	// BindPassword is that of Server.BindDN.
	BindPassword  = "Reader's own 83 words"
	adminPassword = "Admin's own 19 words"
)

// A Server is one running directory.
type Server struct {
	// Kind is its name in a config.
	Kind string
	// URL is for ldaps, and StartTLSURL for ldap.
	URL, StartTLSURL string
	CAFile           string
	// BindDN may read, and no more.
	BindDN string

	dir, adminDN string
	tls          *tls.Config
	command      func() *exec.Cmd
	admin        *ldap.Conn
	relay        relay

	mu   sync.Mutex
	kill func()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newServer(t testing.TB, kind, bindDN, adminDN string) *Server {
	t.Helper()
	testenv.Slow(t, "starts a directory server")
	s := &Server{Kind: kind, BindDN: bindDN, adminDN: adminDN, dir: testenv.ShortDir(t), kill: func() {}}
	s.CAFile, s.tls = Certify(t, s.dir)
	s.write(t, "password", BindPassword+"\n")
	t.Cleanup(func() {
		s.Kill()
		if s.admin != nil {
			_ = s.admin.Close() // its server is gone
		}
	})
	return s
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) write(t testing.TB, name, text string) string {
	t.Helper()
	check(t, os.WriteFile(s.path(name), []byte(text), 0o600))
	return s.path(name)
}

func run(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd.Path, err, out)
	}
}

// Start starts a server again after Kill, at the same addresses, and waits until it answers.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	s.Kill()
	log, err := os.Create(s.path("output"))
	check(t, err)
	defer func() { check(t, log.Close()) }()
	cmd, exited := s.command(), make(chan struct{})
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr.Pdeathsig = log, log, syscall.SIGKILL
	check(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // it ends by a signal
		close(exited)
	}()
	s.mu.Lock()
	s.kill = func() {
		_ = cmd.Process.Kill() // it may have ended
		<-exited
	}
	s.mu.Unlock()
	for deadline := time.Now().Add(3 * time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if s.admin != nil {
			_ = s.admin.Close() // its server is gone
		}
		if s.admin, err = s.dial(s.adminDN, adminPassword); err == nil {
			return
		}
		select {
		case <-exited:
			deadline = time.Time{}
		default:
		}
	}
	output, _ := os.ReadFile(log.Name())
	t.Fatalf("%s did not start: %v\n%s", s.Kind, err, output)
}

// Kill is kill -9.
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kill()
}

func (s *Server) dial(dn, password string) (*ldap.Conn, error) {
	conn, err := ldap.DialURL(s.URL, ldap.DialWithTLSConfig(&tls.Config{RootCAs: s.tls.RootCAs}))
	if err != nil {
		return nil, err
	}
	if err := conn.Bind(dn, password); err != nil {
		_ = conn.Close() // the bind's error says more
		return nil, err
	}
	return conn, nil
}

// Bind tries a password at the server itself.
func (s *Server) Bind(dn, password string) error {
	conn, err := s.dial(dn, password)
	if err != nil {
		return err
	}
	return conn.Close()
}

// Config writes a directory.toml for the server. Each "key = value" line is added, or takes the place of the one with its key.
func (s *Server) Config(t testing.TB, lines ...string) string {
	t.Helper()
	for _, usual := range []string{
		fmt.Sprintf("kind = %q", s.Kind), fmt.Sprintf("servers = [%q]", s.URL), fmt.Sprintf("ca_file = %q", s.CAFile),
		fmt.Sprintf("bind_dn = %q", s.BindDN), fmt.Sprintf("password_file = %q", s.path("password")), fmt.Sprintf("base = %q", Base),
		fmt.Sprintf("people.bases = [%q]", People),
	} {
		if key, _, _ := strings.Cut(usual, "="); !strings.Contains("\n"+strings.Join(lines, "\n"), "\n"+key+"=") {
			lines = append([]string{usual}, lines...)
		}
	}
	path := filepath.Join(t.TempDir(), "directory.toml")
	check(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	return path
}
