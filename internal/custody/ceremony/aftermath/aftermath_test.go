package aftermath_test

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/backup"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/store"
)

// A past is an appliance as its backup has it. Events that are only recorded in
// its log stand for what the lost appliance went on to do.
type past struct {
	*appliancetest.Appliance
	backup backup.Info
	alice  string
}

func newPast(t *testing.T) *past {
	t.Helper()
	p := &past{Appliance: appliancetest.New(t)}
	all := accounts.New(p.Core)
	alice, _, err := all.Create(t.Context(), "alice", nil)
	appliancetest.Must(t, err)
	alice.State, p.alice = accounts.Active, alice.ID
	for id, a := range map[string]accounts.Authenticator{
		"password": {Method: authenticators.Password},
		"app":      {Method: authenticators.OTP, OTP: &accounts.OTP{Params: otp.Params{Kind: otp.TOTP, Period: 30}, State: otp.State{Drift: 4}}},
		"token":    {Method: authenticators.OTP, OTP: &accounts.OTP{Params: otp.Params{Kind: otp.HOTP}, State: otp.State{Next: 7}}},
		"used":     {Method: authenticators.Lookup, Lookup: &accounts.Lookup{}},
		"unused":   {Method: authenticators.Lookup, Lookup: &accounts.Lookup{}},
	} {
		a.ID, a.State = id, accounts.Active
		alice.Authenticators = append(alice.Authenticators, a)
	}
	appliancetest.Must(t, p.Store.Update(t.Context(), func(tx *store.Tx) error { return all.Put(tx, alice) }))
	var file bytes.Buffer
	_, err = backup.Write(t.Context(), &file, p.Store, p.Audit, p.Keys, p.Now)
	appliancetest.Must(t, err)
	p.backup, err = backup.Check(&file)
	appliancetest.Must(t, err)
	p.Advance(time.Hour)
	return p
}

func (p *past) export(t *testing.T, events ...audit.Event) *bytes.Buffer {
	t.Helper()
	for _, e := range events {
		appliancetest.Must(t, p.Audit.Record(t.Context(), e))
	}
	var export bytes.Buffer
	appliancetest.Must(t, p.ExportAudit(t.Context(), &export))
	return &export
}

func (p *past) settle(t *testing.T, later aftermath.Later, options aftermath.Options, saying ...string) *accounts.Subscriber {
	t.Helper()
	findings, err := aftermath.Settle(t.Context(), p.Core, p.backup, later, options)
	appliancetest.Must(t, err)
	for _, want := range saying {
		if all := strings.Join(findings, "\n"); !strings.Contains(all, want) {
			t.Errorf("%q is not in:\n%s", want, all)
		}
	}
	alice, err := accounts.New(p.Core).Show(t.Context(), p.alice)
	appliancetest.Must(t, err)
	return alice
}

func TestWithNoExportEverythingThatMayBeSpentIsVoid(t *testing.T) {
	p := newPast(t)
	if alice := p.settle(t, aftermath.Later{}, aftermath.Options{KeepLookupCodes: true}, "kept as the plan says: 2", "Enrolment codes made void"); alice.Authenticator("used").State != accounts.Active {
		t.Error("a list was revoked against the plan")
	}
	alice := p.settle(t, aftermath.Later{}, aftermath.Options{}, "may hold used codes: 2", "works again, old passwords included")
	if alice.Enrolment.CodeHash != nil || alice.Authenticator("unused").State != accounts.Revoked {
		t.Errorf("a one-time value survived: %+v", alice)
	}
	// The app is four steps ahead, and a code one step further was acceptable.
	if got, want := alice.Authenticator("app").OTP.State.Next, uint64(p.Now().Unix()/30+6); got != want {
		t.Errorf("the next step is %d, want %d", got, want)
	}
}

func TestAnExportTakesAwayWhatWasTakenAwayAndGrantsNothing(t *testing.T) {
	p := newPast(t)
	login := audit.Event{Kind: "subscriber.authenticate", Subject: p.alice, Details: map[string]string{"authenticators": "token,used"}}
	export := p.export(t, login, login,
		audit.Event{Kind: "authenticator.revoke", Subject: p.alice, Details: map[string]string{"authenticator": "password"}},
		audit.Event{Kind: "authenticator.suspend", Subject: p.alice, Details: map[string]string{"authenticator": "app"}},
		audit.Event{Kind: "subscriber.lock", Subject: p.alice}, audit.Event{Kind: "subscriber.unlock", Subject: p.alice},
		audit.Event{Kind: "subscriber.revoke", Subject: p.alice, Outcome: audit.Denied},
		audit.Event{Kind: "subscriber.create", Subject: "newer"},
		audit.Event{Kind: "key.stop", Subject: "assertion-1"}, audit.Event{Kind: "key.stop", Subject: "assertion-2"},
		audit.Event{Kind: "relying_party.remove", Subject: "https://newer.example.org"},
	).String()
	keys := audit.Keys{p.backup.Key}
	if _, err := aftermath.Read(strings.NewReader(strings.Replace(export, "authenticator.revoke", "authenticator.rehash", 1)), keys, p.backup); err == nil {
		t.Error("an edited export was read")
	}
	later, err := aftermath.Read(strings.NewReader(export), keys, p.backup)
	appliancetest.Must(t, err)
	alice := p.settle(t, later, aftermath.Options{}, "with no successor: 1", "subscriber.create (1)",
		"from the audit export: key.stop assertion-1", "Not applied again: key.stop assertion-2", "recorded as removed")
	for id, want := range map[string]accounts.State{"password": accounts.Revoked, "app": accounts.Suspended, "used": accounts.Revoked, "unused": accounts.Active} {
		if got := alice.Authenticator(id).State; got != want {
			t.Errorf("%s is %s, want %s", id, got, want)
		}
	}
	if next := alice.Authenticator("token").OTP.State.Next; next != 9 || alice.State != accounts.Active {
		t.Errorf("the counter is %d and alice is %s", next, alice.State)
	}
	if inventory, err := p.Keys.Inventory(t.Context()); err != nil || len(inventory.Select(keyring.Assertion, keyring.Stopped)) != 1 {
		t.Errorf("the stopped key is not stopped: %v", err)
	}
}

func TestAnExportWaivesNothingAndKeepsTheKeysThatRecordsNeed(t *testing.T) {
	p := newPast(t)
	later, err := aftermath.Read(p.export(t,
		audit.Event{Kind: "approval-policy.change", Subject: "relying-parties", Details: map[string]string{"required": "false"}},
		audit.Event{Kind: "key.destroy", Subject: "pepper-1"},
		audit.Event{Kind: "custodians.replace"},
		audit.Event{Kind: "key.rotate", Subject: "secret-default-2"},
	), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "Not applied again: approval-policy.change", "Not applied again: key.destroy pepper-1", "BACK IN OFFICE",
		"after the backup (secret-default-2)")
	if inventory, err := p.Keys.Inventory(t.Context()); err != nil || len(inventory.Select(keyring.Pepper, keyring.Active)) != 1 {
		t.Errorf("the backup's passwords have lost their pepper: %v", err)
	}
}
