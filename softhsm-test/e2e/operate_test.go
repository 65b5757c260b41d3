package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/daemon"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/oversight/monitor"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/signer/client"
	"github.com/keyward/keyward/store"
)

// awaitAlert waits until an alert is open.
func (a *appliance) awaitAlert(t *testing.T, kind string) {
	t.Helper()
	eventually(t, func() error {
		open, err := rpc.Get[admin.AlertList](t.Context(), a.admin, "/v1/alerts")
		if must(t, err); !slices.ContainsFunc(open.Alerts, func(alert alerts.Alert) bool { return alert.Kind == kind }) {
			return fmt.Errorf("no %s in %+v", kind, open)
		}
		return nil
	})
}

func (a *appliance) awaitMessage(t *testing.T, kind string) (outbox string) {
	t.Helper()
	eventually(t, func() error {
		if outbox = a.run(t, "outbox", "list", "--json").ok(t); !strings.Contains(outbox, kind) {
			return fmt.Errorf("no %s in %s", kind, outbox)
		}
		return nil
	})
	return outbox
}

func TestOfficerSeesTheStateAndPrometheusTheMetrics(t *testing.T) {
	t.Parallel()
	a := create(t, "--assertion-key", "p-256")
	a.set(t, "alerts", `check_every = "1s"`, "failed_accounts = 3")
	a.launch(t, "keyward", "dev", "--dir", a.dir, "--log-format", "json")
	a.await(t)
	alice := a.enrolHOTP(t, "alice")
	a.enrolHOTP(t, "bob")
	contains(t, a.run(t, "doctor").ok(t), "protects no key", "no backup", "it commits")
	for _, username := range []string{"alice", "bob", "nobody"} {
		_, err := a.signer.Authenticate(t.Context(), "", client.Claim{Username: username, Password: "winter 2030 guess"})
		refused(t, err, http.StatusUnauthorized, "authentication_failed")
	}
	a.awaitMessage(t, "alert.failures_across_accounts")
	a.run(t, "backup", a.path("backup")).ok(t)
	a.run(t, "key", "rotate", "pepper").ok(t)

	screen := a.run(t, "status").ok(t)
	contains(t, screen, "SOFTWARE", "2 of 3: first, second, third", "p-256", "Pending approvals: 1", "0 of 2", "failures_across_accounts")
	status := decode[monitor.Status](t, a.run(t, "status", "--json").ok(t))
	if status.LastBackup.IsZero() || status.LastCheckpoint.IsZero() || strings.Count(screen, "\n") > 24 {
		t.Errorf("the status is %+v, shown as:\n%s", status, screen)
	}

	a.run(t, "subscriber", "show", "alice").ok(t)
	a.run(t, "metrics", "--textfile", a.path("keyward.prom")).ok(t)
	text, err := os.ReadFile(a.path("keyward.prom"))
	must(t, err)
	metrics := string(text)
	contains(t, metrics, "keyward_up 1", `keyward_requests_total{code="authentication_failed",route="POST /v1/authenticate"} 3`, "/v1/subscribers/{id}")
	if strings.Contains(metrics, "alice") || strings.Contains(metrics, alice.id) {
		t.Errorf("the metrics name a person:\n%s", metrics)
	}
	const rules = "../../systemd/prometheus/keyward.rules"
	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", rules + ".yml"}, {"test", "rules", rules + ".test.yml"}} {
		cmd := exec.Command(testenv.Tool(t, "promtool"), args...)
		cmd.Stdin = strings.NewReader(metrics)
		finish(t, cmd).ok(t)
	}
	text, err = os.ReadFile(rules + ".yml")
	must(t, err)
	for _, name := range regexp.MustCompile(`keyward_\w+`).FindAllString(string(text), -1) {
		if name != "keyward_directory_up" { // which is there only if a directory is followed
			contains(t, metrics, "# TYPE "+name+" ")
		}
	}

	a.stop(t)
	for line := range strings.Lines(a.log(t)) {
		if strings.Contains(line, "draining") && decode[struct{ Level string }](t, line).Level != "INFO" {
			t.Errorf("the log has %s", line)
		}
	}
	contains(t, a.log(t), `"msg":"draining"`)
	a.run(t, "metrics", "--textfile", a.path("keyward.prom")).fails(t, "start the daemon")
	text, err = os.ReadFile(a.path("keyward.prom"))
	if must(t, err); !strings.HasSuffix(string(text), "keyward_up 0\n") {
		t.Errorf("the file of a stopped daemon holds:\n%s", text)
	}
}

func TestDoctorFindsWhyTheDaemonWillNotStart(t *testing.T) {
	t.Parallel()
	a := create(t, "--backend", "softhsm", "--assertion-key", "p-256")
	a.run(t, "doctor").fails(t, "systemctl start keyward", "opens with this device's keys")
	must(t, os.WriteFile(a.path("pin"), []byte("not-the-pin"), 0o600))
	a.run(t, "config", "check").ok(t)
	a.run(t, "doctor").fails(t, "correct the PIN in")
	a.set(t, "roles", `officer = ["alice"]`)
	a.set(t, "device", `module = "absent.so"`)
	a.run(t, "config", "check").fails(t, "roles.officer", "device.module", "fix:")
	a.set(t, "alerts", "failed_accounts = 1")
	a.run(t, "config", "check", "--json").fails(t, "alerts.failed_accounts", `"failure"`)
}

func TestConfigCheckFindsWhatWouldStopTheStart(t *testing.T) {
	t.Parallel()
	a := create(t, "--backend", "softhsm", "--assertion-key", "p-256")
	good, err := os.ReadFile(a.path("keyward.toml"))
	must(t, errors.Join(err, os.WriteFile(a.path("empty"), nil, 0o600)))
	for _, bad := range []struct{ table, setting, saying string }{
		{"passwords", `breached_list = "absent"`, "passwords.breached_list"},
		{"device", `pin_file = "empty"`, "is empty"},
		{"device", `pin_file = "absent"`, "device.pin_file"},
		{"sockets", `admin = "empty"`, "is no socket"},
		{"sockets", `signer = "` + strings.Repeat("s", 108) + `"`, "limit of 107 bytes"},
	} {
		a.set(t, bad.table, bad.setting)
		a.run(t, "config", "check").fails(t, bad.saying, "fix:")
		a.runDaemon(t).fails(t, bad.saying)
		must(t, os.WriteFile(a.path("keyward.toml"), good, 0o600))
	}
	a.set(t, "sandbox", `read = ["absent"]`)
	a.set(t, "audit", `archive_dir = "empty/audit"`)
	a.set(t, "store", `path = "keywrad.db"`)
	contains(t, a.run(t, "config", "check").ok(t), "warning", "[sandbox]", "audit.archive_dir", "keywrad.db does not exist")

	withTPM, _, _ := strings.Cut(string(good), "[device]")
	must(t, os.WriteFile(a.path("keyward.toml"), []byte(withTPM+"[device]\ntpm = 'absent'\npin_file = 'pin'\n"), 0o600))
	a.run(t, "config", "check").fails(t, "device.tpm")
}

// ranAt leaves a stopped appliance as if its last event had been at a given time.
func (a *appliance) ranAt(t *testing.T, then time.Time) {
	config, err := daemon.LoadConfig(a.path("keyward.toml"))
	must(t, err)
	backend, err := config.OpenBackend(t.Context())
	must(t, err)
	s, err := store.Open(t.Context(), backend)
	must(t, err)
	device, _, err := config.Site(slog.New(slog.DiscardHandler)).OpenDevice(t.Context(), nil)
	must(t, err)
	keys, err := keyring.Open(t.Context(), s, device)
	must(t, err)
	defer keys.Close()
	err = audit.New(s, func() time.Time { return then }).Record(t.Context(), audit.Event{Kind: "appliance.start"})
	must(t, errors.Join(err, s.Close(), device.Close()))
}

func TestClockSetBackRevivesNothing(t *testing.T) {
	t.Parallel()
	a := start(t, "--backend", "softhsm", "--assertion-key", "p-256")
	alice := a.enrolHOTP(t, "alice")
	session := a.logIn(t, alice, 2)
	bob, err := rpc.Post[admin.Invitation](t.Context(), a.admin, "/v1/subscribers", admin.NewSubscriber{Username: "bob"})
	must(t, err)
	a.run(t, "clock", "reset").fails(t, "already")
	a.stop(t)

	a.ranAt(t, time.Now().AddDate(0, 0, 8))
	a.serve(t)
	_, err = a.signer.Authenticate(t.Context(), "", client.Claim{Username: "bob", EnrolmentCode: bob.EnrolmentCode})
	refused(t, err, http.StatusUnauthorized, "authentication_failed")
	wantDead := func() {
		t.Helper()
		if _, err := a.signer.BeginHOTP(t.Context(), session, client.OTPOptions{}); err == nil {
			t.Error("the session lives")
		}
	}
	wantDead()
	a.awaitAlert(t, "clock_went_back")
	a.run(t, "doctor").fails(t, "keyward clock reset")
	contains(t, a.awaitMessage(t, "summary.daily"), "subscriber.create, success: 2", "Last backup: never")

	a.kill()
	a.serve(t)
	if outbox := a.awaitMessage(t, "alert.clock_went_back"); strings.Count(outbox, "summary.daily") != 1 {
		t.Errorf("the outbox holds %s", outbox)
	}
	contains(t, a.run(t, "clock", "reset").ok(t), "went back by 191h59m")
	a.kill()
	a.serve(t)
	wantDead()
	if status := decode[monitor.Status](t, a.run(t, "status", "--json").ok(t)); status.ClockLeadSeconds > 1 {
		t.Errorf("the clock still leads by %v s", status.ClockLeadSeconds)
	}
}
