package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/daemon"
	"github.com/keyward/keyward/internal/host"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/keys/rotation"
	"github.com/keyward/keyward/internal/oversight/monitor"
	"github.com/keyward/keyward/internal/rpc"
)

const (
	answerTimeout = 20 * time.Second
	staleBackup   = 48 * time.Hour
	staleMessage  = time.Hour

	mendDevice = "check the device, its connection and the PIN; keyward hsm check tries each operation"
)

func (r *Report) checkAppliance(ctx context.Context, config *daemon.Config) {
	api := admin.New(config.Sockets.Admin)
	defer api.Close()
	asking, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	status, err := api.Status(asking)
	switch code := rpc.Code(err); {
	case err == nil:
		r.pass("daemon", "version "+status.Version+" is serving")
		r.checkStatus(config, status)
		r.checkRecords(api.CheckStore(ctx))
		r.checkClients(ctx, api)
	case code == "locked":
		r.add("daemon", Failure, err.Error(), "have the custodians run keyward unlock")
	case code == "forbidden" || errors.Is(err, fs.ErrPermission):
		r.add("daemon", Failure, err.Error(), asService+"doctor")
	case code != "":
		r.add("store", Failure, err.Error(), mendStore(config, "read the daemon's log; a damaged database needs a restore ceremony"))
	default:
		r.add("daemon", Failure, "it does not answer on "+config.Sockets.Admin, "systemctl start keyward; journalctl -u keyward says why it stopped")
		r.checkStopped(ctx, config)
	}
}

func (r *Report) checkStatus(config *daemon.Config, s monitor.Status) {
	if s.DeviceError != "" {
		r.add("device", Failure, s.DeviceError, mendDevice)
	}
	if !s.RollbackMark {
		r.add("device", Warning, "it cannot keep a rollback mark, so an older copy of the database would go unnoticed", "let nobody but the daemon's user write to the database")
	}
	r.checkDevice(s.Device)
	if s.StoreError != "" {
		r.add("store", Failure, s.StoreError, mendStore(config, "make room on its disk, or mend the disk")+"; service returns by itself")
	}
	if s.DamagedRecords > 0 {
		r.add("store", Failure, fmt.Sprintf("the last backup met %d damaged records", s.DamagedRecords), "restore an earlier backup in a ceremony")
	}
	r.pass("store", fmt.Sprintf("it commits, and holds %d audit events", s.Events))
	r.checkNodes(s)
	if lead := time.Duration(s.ClockLeadSeconds) * time.Second; lead > monitor.ClockTolerance {
		r.add("clock", Failure, fmt.Sprintf("the system's clock is %s behind Keyward's", lead), "correct the system's clock; if it is right, run keyward clock reset")
	}
	for _, purpose := range []keyring.Purpose{keyring.Assertion, keyring.Audit, keyring.Wrapping, keyring.Pepper} {
		active := func(key monitor.KeyStatus) bool { return key.Purpose == purpose && key.State == keyring.Active }
		if !slices.ContainsFunc(s.Keys, active) {
			r.add("keys", Failure, fmt.Sprintf("no %s key is active", purpose), "have the custodians approve keyward key rotate, or keyward key activate")
		}
	}
	for _, key := range s.Keys {
		if left := key.ExpiresAt.Sub(s.Time); key.State == keyring.Active && !key.ExpiresAt.IsZero() && left < rotation.ExpiryWarning {
			r.add("keys", Warning, fmt.Sprintf("the certificate of %s ends on %s", key.ID, key.ExpiresAt.Format(time.DateOnly)), "keyward key rotate, or keyward key certify")
		}
	}
	r.pass("keys", "no certificate ends soon")
	if s.Time.Sub(s.LastBackup) > staleBackup {
		r.add("backup", Warning, "there is no backup from the last two days", "run keyward backup DIR every day")
	}
	if s.BackupOutdated != "" {
		r.add("backup", Warning, "the last is outdated: "+s.BackupOutdated, "run keyward backup DIR now")
	}
	r.pass("backup", "the last is from "+s.LastBackup.Format(time.DateOnly))
	if s.Messages > 0 && s.Time.Sub(s.OldestMessage) > staleMessage {
		r.add("outbox", Warning, "messages have waited for over an hour", "start keyward notify, or read its log")
	}
	if len(s.Alerts) > 0 {
		r.add("alerts", Warning, fmt.Sprintf("%d are open", len(s.Alerts)), "deal with what keyward alert list shows, then dismiss it")
	}
	r.pass("alerts", "none is open")
}

// checkClients names those that a restore left unusable.
func (r *Report) checkClients(ctx context.Context, api *admin.Client) {
	err := api.EachRelyingParty(ctx, func(party admin.RelyingParty) error {
		for _, lack := range party.Lacks {
			r.add("clients", Warning, "nobody can log in to "+party.ID, lack)
		}
		return nil
	})
	switch {
	case err == nil:
		r.pass("clients", "none lacks a secret, a key or an address")
	case rpc.Code(err) != "forbidden": // not every role that may run this may list them
		r.add("clients", Warning, "they could not be listed: "+err.Error(), "run keyward store check")
	}
}

func (r *Report) checkDevice(info hsm.Info) {
	if info.Software {
		r.add("device", Warning, info.Model+" is software and protects no key", "restore a backup into an HSM or a TPM before real use")
	}
	r.pass("device", info.Manufacturer+" "+info.Model+" answers")
}

// checkStopped opens the store and the device as a start would, in the same sandbox.
// The process stays in it.
func (r *Report) checkStopped(ctx context.Context, config *daemon.Config) {
	if serviceAccount(config).UID != host.Self().UID {
		// Files that another user made would keep the daemon out.
		r.add("store", Warning, "the store and the device were not opened", asService+"doctor")
		return
	}
	if _, err := os.Stat(config.Store.Path); config.Store.Etcd == nil && errors.Is(err, fs.ErrNotExist) {
		r.add("store", Failure, config.Store.Path+" does not exist", "correct store.path, or run the initialisation ceremony (keyward ceremony --help)")
		return
	}
	s, backend, err := openStore(ctx, config)
	if err != nil {
		r.add("store", Failure, err.Error(), mendStore(config, "do as that says; a damaged database needs a restore ceremony"))
		return
	}
	defer func() { _ = s.Close() }() // nothing was written
	r.checkRoom(config, backend)
	if config.Custody.LockedStart {
		r.add("device", Warning, "it was not opened, since the custodians hold its PIN", "start the daemon and run keyward unlock")
		return
	}
	quiet := slog.New(slog.DiscardHandler)
	if err := config.ConfineCheck(quiet); err != nil {
		r.add("sandbox", Failure, err.Error(), "check [sandbox]")
		return
	}
	opened, _, err := config.Site(quiet).OpenDevice(ctx, nil)
	if err != nil {
		r.add("device", Failure, err.Error(), mendDevice)
		return
	}
	defer func() { _ = opened.Close() }()
	r.checkDevice(opened.Info())
	keys, err := keyring.Open(ctx, s, opened)
	if err != nil {
		r.add("store", Failure, err.Error(), "use the database and the device that belong together, or hold a ceremony (keyward ceremony --help)")
		return
	}
	defer keys.Close()
	if missing, err := keys.SelfTest(ctx); err != nil || len(missing) > 0 {
		r.add("keys", Failure, errors.Join(append(missing, err)...).Error(), mendDevice)
	}
	r.pass("store", "it opens with this device's keys")
	r.checkRecords(s.Check(ctx))
}
