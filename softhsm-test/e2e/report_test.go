package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/pem"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/oversight/report"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

// wantStatus checks how criteria stand in the appliance's report, and returns that.
func (a *appliance) wantStatus(t *testing.T, want report.Status, ids ...string) report.Report {
	t.Helper()
	r, found := decode[report.Report](t, a.run(t, "report", "--format", "json").ok(t)), 0
	for _, s := range r.Standards {
		for _, c := range s.Criteria {
			if slices.Contains(ids, c.ID) && c.Status == want {
				found++
			}
		}
	}
	if found != len(ids) {
		t.Errorf("only %d of %v are %s", found, ids, want)
	}
	return r
}

func TestReportDescribesTheRunningAppliance(t *testing.T) {
	t.Parallel()
	onBothDevices(t, func(t *testing.T, backend string) {
		a := create(t, "--backend", backend, "--assertion-key", "p-256")
		a.run(t, "report").fails(t, "start the daemon")
		a.serve(t)
		a.assert(t, a.logIn(t, a.enrolHOTP(t, "alice"), 2))

		r := a.wantStatus(t, report.Failing, "63B#0280", "63B#0540", "63B#0880", "63B#0430", "63B#0240", "CrP 5.6", "VA-18")
		if fips := os.Getenv("GOFIPS140") == "v1.0.0"; r.Cryptography.Validated != fips {
			t.Errorf("built for FIPS: %t. %s", fips, r.Cryptography.Summary)
		}
		block, _ := pem.Decode([]byte(a.run(t, "audit", "key").ok(t)))
		fingerprint := sha256.Sum256(block.Bytes)
		page := keyward(t, "report", "--config", a.path("keyward.toml")).ok(t)
		contains(t, page, "The device is software", "model-labelled", "no certification", hex.EncodeToString(fingerprint[:]), "age: X25519")
		if strings.Contains(page, "alice") {
			t.Error("the report names a subscriber")
		}
		contains(t, a.run(t, "report", "--format", "csv").ok(t), "\nKantara 63B,Passwords,63B#0410,,enforced,")
		a.run(t, "report", "--format", "pdf").fails(t, "html", "csv")
		a.run(t, "report", "--format", "csv", "--json").fails(t, "different formats", "--help")
		a.run(t, "report", "--json", "--format", "html").fails(t, "different formats", "--help")
		must(t, send(t, a.admin, http.MethodGet, "/v1/report", nil))

		// The files count only once the daemon has taken them.
		a.keep(t, "own.toml", "base = \"nist-800-63b-3\"\nlevels.cryptographic_aal3 = true\n")
		a.set(t, "", `profile = "own.toml"`)
		a.wantStatus(t, report.Failing, "63B#0240")
		a.hangUp(t, "reloaded")
		a.run(t, "backup", a.path("first.backup")).ok(t)
		a.wantStatus(t, report.Enforced, "63B#0240", "VA-6")
		a.wantStatus(t, report.Operator, "CrP 5.6")
		a.run(t, "key", "stop", "assertion-1", "--reason", "leaked").ok(t)
		a.wantStatus(t, report.Failing, "VA-6")
	})
}

func TestReportCountsRelyingParties(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	a.register(t, samltest.SP{Host: "sound.example.org", EncryptionKey: samltest.RSAKey(2048), Optional: []string{"mail"}}, "release=mail")
	a.wantStatus(t, report.Enforced, "VA-8", "VA-12", "VA-18")
	a.register(t, samltest.SP{Host: "weak.example.org", EncryptionKey: samltest.RSAKey(1024)}, "")
	a.register(t, samltest.SP{Host: "bare.example.org"}, "release=mail")
	a.clientCommand(t, "add", "app", "--redirect-uri", oidcCallback)
	r := a.wantStatus(t, report.Failing, "VA-8", "VA-12", "VA-18")
	if want := (report.Parties{Total: 4, Unencrypted: 2, Weak: 1, Unasked: 1}); r.Appliance.Parties != want {
		t.Errorf("got %+v, want %+v", r.Appliance.Parties, want)
	}
}

func TestAPasswordTakesNoHintAndATelephoneComesWithAWarning(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	p := a.invite(t, "ann")
	_, err := rpc.Call[rpc.None](t.Context(), a.front, rpc.Request{Method: http.MethodPost, Path: "/v1/authenticators/password", Session: p.enrolment},
		map[string]string{"password": goodPassword, "hint": "a colour"})
	contains(t, refused(t, err, http.StatusBadRequest, "invalid_request").Detail, `"hint" is unknown`)

	phone, err := a.signer.BeginPhone(t.Context(), p.enrolment, client.Phone{Number: "+1 202 555 0143", Channel: "sms"})
	if must(t, err); !phone.Restricted || phone.Warning == "" {
		t.Errorf("%+v", phone)
	}
}
