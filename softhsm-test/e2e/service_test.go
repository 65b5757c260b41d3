package e2e

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/internal/version"
	"github.com/keyward/keyward/signer/client"
)

// A supervisor plays systemd: it keeps both sockets, and hears notifications.
type supervisor struct {
	a       *appliance
	sockets []*os.File
	notices *net.UnixConn
}

func supervise(t *testing.T, a *appliance) *supervisor {
	s := &supervisor{a: a}
	for _, name := range []string{"signer.sock", "admin.sock"} {
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: a.path(name)})
		must(t, err)
		listener.SetUnlinkOnClose(false)
		file, err := listener.File()
		must(t, errors.Join(err, listener.Close()))
		t.Cleanup(func() { must(t, file.Close()) })
		s.sockets = append(s.sockets, file)
	}
	var err error
	s.notices, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: a.path("notify.sock")})
	must(t, err)
	t.Cleanup(func() { must(t, s.notices.Close()) })
	return s
}

func (s *supervisor) start(t *testing.T) {
	cmd := command(context.Background(), "keywardd", "--config", s.a.path("keyward.toml"))
	cmd.Path, cmd.Args = testenv.Tool(t, "sh"), append([]string{"sh", "-c", `LISTEN_PID=$$ exec "$0" "$@"`}, cmd.Args...)
	cmd.Env = append(cmd.Env, "LISTEN_FDS=2", "LISTEN_FDNAMES=signer:admin", "NOTIFY_SOCKET="+s.a.path("notify.sock"), "WATCHDOG_USEC=4000000")
	cmd.ExtraFiles = s.sockets
	adoptDaemon(t, s.a, cmd)
}

func (s *supervisor) hear(t *testing.T, notice string) {
	t.Helper()
	must(t, s.notices.SetReadDeadline(time.Now().Add(patience)))
	for buffer := make([]byte, 1024); ; {
		n, err := s.notices.Read(buffer)
		if must(t, err); strings.Contains(string(buffer[:n]), notice) {
			return
		}
	}
}

func TestRestartUnderSocketActivationDropsNoRequest(t *testing.T) {
	t.Parallel()
	a := create(t, "--backend", "softhsm", "--assertion-key", "p-256")
	s := supervise(t, a)
	s.start(t)
	s.hear(t, "READY=1")
	s.hear(t, "WATCHDOG=1")
	a.enrolHOTP(t, "alice")

	// Some callers keep their connection, and some make one for each request.
	var callers sync.WaitGroup
	var stop atomic.Bool
	defer callers.Wait()
	defer stop.Store(true)
	for i := range 6 {
		callers.Go(func() {
			front := client.New(a.path("signer.sock"))
			defer front.Close()
			for ; !stop.Load(); time.Sleep(time.Duration(i*i) * 15 * time.Millisecond) {
				if _, err := front.Authenticate(context.Background(), "", client.Claim{Username: "alice", Password: goodPassword}); err != nil {
					t.Errorf("caller %d: %v", i, err)
					return
				}
				if i%2 == 1 {
					front.Close()
				}
			}
		})
	}
	for range 2 {
		must(t, a.signer.Health(t.Context()))
		a.stop(t)
		s.hear(t, "STOPPING=1")
		s.start(t)
		s.hear(t, "READY=1")
	}
	stop.Store(true)
	callers.Wait()

	// A request that was begun before the signal is answered after it.
	conn, err := net.Dial("unix", a.path("signer.sock"))
	must(t, err)
	defer conn.Close()
	body, answers := fmt.Sprintf(`{"username":"alice","password":%q}`, goodPassword), bufio.NewReader(conn)
	fmt.Fprintf(conn, "POST /v1/authenticate HTTP/1.1\r\nHost: keyward\r\nContent-Type: application/json\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(body))
	wantStatus(t, answers, http.StatusContinue)
	must(t, a.process.Process.Signal(syscall.SIGTERM))
	s.hear(t, "STOPPING=1")
	fmt.Fprint(conn, body)
	wantStatus(t, answers, http.StatusOK)
	<-a.exited
}

func wantStatus(t *testing.T, answers *bufio.Reader, status int) http.Header {
	t.Helper()
	answer, err := http.ReadResponse(answers, nil)
	must(t, err)
	if must(t, answer.Body.Close()); answer.StatusCode != status {
		t.Fatalf("got %s, want %d", answer.Status, status)
	}
	return answer.Header
}

func TestLockedStartUnderSocketActivation(t *testing.T) {
	t.Parallel()
	o, a := newOffice(t, "A", "B", "C"), blankSite(t, "softhsm")
	must(t, os.Rename(a.path("pin"), o.path("first-pin")))
	a.set(t, "device", "pin_file = ''", "pin_prompt = true")
	a.set(t, "custody", "locked_start = true")
	plan := o.plan(t, a, "initialise", "first", []string{"A", "B", "C"}, "--assertion-key", "p-256")
	a.run(t, holding(plan, append(o.attend(t, "", "A", "B", "C"), "--pin-file", o.path("first-pin"))...)...).ok(t)

	s := supervise(t, a)
	s.start(t)
	s.hear(t, "READY=1\nSTATUS=Locked")
	s.hear(t, "WATCHDOG=1")
	front := rpc.Unix(a.path("signer.sock"))
	defer front.Close()
	_, err := rpc.Get[rpc.None](t.Context(), front, "/v1/health")
	refused(t, err, http.StatusServiceUnavailable, "locked")
	a.run(t, "doctor").fails(t, "keyward unlock")
	a.run(t, append([]string{"unlock"}, o.attend(t, "first", "A", "B")...)...).ok(t)
	s.hear(t, "STATUS=Serving")
	must(t, a.signer.Health(t.Context()))
}

// hangUp sends SIGHUP, and waits for the daemon to say something once more.
func (a *appliance) hangUp(t *testing.T, says string) {
	t.Helper()
	before := strings.Count(a.log(t), says)
	must(t, a.process.Process.Signal(syscall.SIGHUP))
	eventually(t, func() error {
		if strings.Count(a.log(t), says) == before {
			return fmt.Errorf("the log lacks %q", says)
		}
		return nil
	})
}

// strictProfile writes the default profile with long passwords.
func strictProfile(t *testing.T, path string) string {
	text, err := os.ReadFile("../../internal/appliance/policy/profiles/nist-800-63b-3.toml")
	must(t, err)
	must(t, os.WriteFile(path, []byte(strings.Replace(string(text), "min_length = 8", "min_length = 30", 1)), 0o600))
	return fmt.Sprintf("profile = %q", path)
}

func TestReloadReplacesPolicyOrKeepsTheOld(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	alice := a.invite(t, "alice")
	lastChange := func(occasion, key, value string) {
		t.Helper()
		changes := a.events(t, "config.change")
		if last := changes[len(changes)-1]; last.Cause != occasion || last.Details[key] != value || last.Details["issuer"] != "" {
			t.Errorf("the last change is %+v", last)
		}
	}

	a.set(t, "", strictProfile(t, a.path("strict.toml")))
	a.set(t, "sockets", "connections = 9")
	a.hangUp(t, "reloaded")
	if _, err := a.signer.SetPassword(t.Context(), alice.enrolment, goodPassword); err == nil {
		t.Error("the new profile is not in force")
	}
	lastChange("reload", "profile.passwords.min_length", "30")
	contains(t, a.log(t), "only at a restart", "sockets.connections")

	a.set(t, "roles", "frontend = []", "radius = []", `notifier = ["nobody at all"]`)
	a.hangUp(t, "the reload was refused")
	must(t, a.signer.Health(t.Context()))
	a.awaitAlert(t, "reload_refused")

	a.set(t, "roles", "notifier = []")
	a.hangUp(t, "reloaded")
	refused(t, a.signer.Health(t.Context()), http.StatusForbidden, "forbidden") // on the connection that had the role

	a.stop(t)
	a.set(t, "roles", fmt.Sprintf(`frontend = ["uid:%d"]`, os.Geteuid()))
	a.serve(t)
	lastChange("start", "sockets.connections", "9")
}

func TestOverloadIsTurnedAwayWhileTheAdminSocketAnswers(t *testing.T) {
	t.Parallel()
	const limit = 4
	a := create(t, "--assertion-key", "p-256")
	a.set(t, "sockets", fmt.Sprint("connections = ", limit))
	a.serve(t)
	var held []net.Conn
	for range limit + 1 {
		conn, err := net.Dial("unix", a.path("signer.sock"))
		must(t, err)
		defer conn.Close()
		held = append(held, conn)
	}
	// The connection of serve's probe may have counted for a moment, but only against the others.
	extra, err := net.Dial("unix", a.path("signer.sock"))
	must(t, err)
	defer extra.Close()
	fmt.Fprint(extra, "GET /v1/health HTTP/1.1\r\nHost: keyward\r\n\r\n")
	if header := wantStatus(t, bufio.NewReader(extra), http.StatusServiceUnavailable); header.Get("Retry-After") == "" {
		t.Errorf("no Retry-After in %v", header)
	}
	contains(t, a.run(t, "metrics").ok(t), `keyward_requests_total{code="overloaded",route="none"} 1`)
	for _, conn := range held {
		conn.Close()
	}
	a.await(t)
}

func TestVersionNamesTheFormatAndTheFIPSMode(t *testing.T) {
	t.Parallel()
	contains(t, keyward(t, "version").ok(t), "Storage format", "Go Cryptographic Module")
	for setting, want := range map[string]bool{"on": true, "off": false} {
		cmd := command(t.Context(), "keyward", "version", "--json")
		cmd.Env = append(cmd.Env, "GODEBUG=fips140="+setting)
		if build := decode[version.Build](t, finish(t, cmd).ok(t)); build.FIPSMode != want || build.StorageFormat < 1 || build.Version == "" {
			t.Errorf("with fips140=%s: %+v", setting, build)
		}
	}
}
