package monitor

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/backup"
	"github.com/keyward/keyward/internal/custody/custodian"
	"github.com/keyward/keyward/internal/host"
	"github.com/keyward/keyward/internal/keys/keeping"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/version"
	"github.com/keyward/keyward/store"
)

// maxWaiting is where the count of the outbox stops.
const maxWaiting = 1000

// Status is what an officer wants to know first.
type Status struct {
	Version   string    `json:"version"`
	Issuer    string    `json:"issuer"`
	Profile   string    `json:"profile"`
	StartedAt time.Time `json:"started_at"`
	Time      time.Time `json:"time"`
	// ClockLeadSeconds is how far Time is ahead of the system's clock.
	ClockLeadSeconds float64 `json:"clock_lead_seconds"`

	Device hsm.Info `json:"device"`
	// Secrets gives the weakest way in which any node keeps each kind.
	Secrets keeping.Ways `json:"secrets"`
	// RollbackMark is false if this device would not notice an older copy of the database.
	RollbackMark bool `json:"rollback_mark"`
	// DeviceError and StoreError say why the appliance cannot sign, and cannot commit.
	DeviceError string `json:"device_error,omitempty"`
	StoreError  string `json:"store_error,omitempty"`
	FreeBytes   uint64 `json:"free_bytes"`

	// LastStoreCheck is when this node last checked the store, and StoreDamage what it found.
	LastStoreCheck time.Time      `json:"last_store_check,omitzero"`
	StoreDamage    []store.Damage `json:"store_damage,omitempty"`

	Backend Backend `json:"backend"`
	// Nodes is empty until a machine has joined a cluster.
	Nodes []NodeStatus `json:"nodes"`
	Room  Room         `json:"room"`

	Keys       []KeyStatus `json:"keys"`
	Custodians []string    `json:"custodians"`
	Threshold  int         `json:"threshold"`

	LastBackup time.Time `json:"last_backup,omitzero"`
	// BackupOutdated says why a new one is needed at once, if it is.
	BackupOutdated string `json:"backup_outdated,omitempty"`
	// DamagedRecords is how many records of that backup did not open.
	DamagedRecords int       `json:"damaged_records"`
	LastCheckpoint time.Time `json:"last_checkpoint,omitzero"`
	Events         uint64    `json:"events"`
	// UnsignedEvents came after the last checkpoint.
	UnsignedEvents uint64 `json:"unsigned_events"`

	// Messages counts the outbox, up to 1000.
	Messages      int       `json:"messages"`
	OldestMessage time.Time `json:"oldest_message,omitzero"`

	Directory *directory.Summary `json:"directory,omitempty" doc:"Absent if none is followed."`

	Proposals []PendingProposal `json:"proposals"`
	Alerts    []alerts.Alert    `json:"alerts"`
}

// NodeStatus describes a node as the store knows it, whether or not it runs.
type NodeStatus struct {
	Name string `json:"name"`
	// Current marks the node that answers.
	Current bool `json:"current"`
	// AwaitedKeys counts the keys that it has yet to load.
	AwaitedKeys int `json:"awaited_keys"`
}

// KeyStatus describes a key that has not been destroyed.
type KeyStatus struct {
	ID        keyring.ID      `json:"id"`
	Purpose   keyring.Purpose `json:"purpose"`
	Algorithm hsm.Algorithm   `json:"algorithm"`
	State     keyring.State   `json:"state"`
	Kept      keeping.Way     `json:"kept,omitempty"`
	// ExpiresAt is the end of its certificate, if it has one.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// A PendingProposal waits for approvals, or to take effect.
type PendingProposal struct {
	ID        string    `json:"id"`
	Summary   string    `json:"summary"`
	Approvals int       `json:"approvals"`
	Threshold int       `json:"threshold"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Status works without the device and on a full disk, for as long as the store
// can be read. With store.ErrDamaged, it returns all that the damage has spared.
func (m *Monitor) Status(ctx context.Context) (Status, error) {
	s := Status{
		Version: version.Read().Version, Issuer: m.core.Issuer, Profile: m.core.Profile().Name, StartedAt: m.started,
		Time: m.core.Now().UTC(), ClockLeadSeconds: m.clock.Lead().Seconds(), Device: m.core.Keys.Device(),
		Backend: m.backend, Nodes: []NodeStatus{}, Keys: []KeyStatus{}, Custodians: []string{}, Proposals: []PendingProposal{},
		Directory: m.directoryStatus(),
	}
	if last := m.integrity.last.Load(); last != nil {
		s.LastStoreCheck, s.StoreDamage = last.at, last.damage
	}
	// This comes first: without etcd's majority, each further step would wait in turn.
	keysErr := m.readKeys(ctx, &s)
	if keysErr != nil && !errors.Is(keysErr, store.ErrDamaged) {
		return s, keysErr
	}
	if err := m.ping(ctx); err != nil {
		s.DeviceError = err.Error()
	}
	if err := errors.Join(m.room(), m.keepTime(ctx)); err != nil {
		s.StoreError = err.Error()
	}
	s.FreeBytes, _ = host.FreeBytes(m.dir) // Watch logs a failure
	s.Room = m.roomStatus()
	err := errors.Join(keysErr, m.readCustody(ctx, &s), m.readRecords(ctx, &s))
	return s, err
}

func (m *Monitor) readKeys(ctx context.Context, s *Status) error {
	inventory, err := m.core.Keys.Inventory(ctx)
	if err != nil {
		return err
	}
	receipt, err := backup.Last(ctx, m.core.Store)
	if err != nil {
		return err
	}
	s.LastBackup, s.DamagedRecords, s.BackupOutdated = receipt.Created, receipt.Damaged, receipt.Outdated(inventory)
	s.Secrets, s.RollbackMark = inventory.Keeping(), inventory.HasMark()
	for identity, node := range inventory.Nodes {
		s.Nodes = append(s.Nodes, NodeStatus{node.Name, identity == s.Device.Identity, len(inventory.Awaited(identity))})
	}
	slices.SortFunc(s.Nodes, func(a, b NodeStatus) int { return strings.Compare(a.Name, b.Name) })
	for _, key := range inventory.Keys {
		if key.State == keyring.Destroyed {
			continue
		}
		status := KeyStatus{ID: key.ID, Purpose: key.Purpose, Algorithm: key.Algorithm, State: key.State, Kept: inventory.Kept(key)}
		if len(key.Certificate) > 0 {
			certificate, err := key.ParseCertificate()
			if err != nil {
				return err
			}
			status.ExpiresAt = certificate.NotAfter
		}
		s.Keys = append(s.Keys, status)
	}
	return nil
}

func (m *Monitor) readCustody(ctx context.Context, s *Status) error {
	var roster custodian.Roster
	err := m.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		roster, err = custodian.Read(tx)
		return err
	})
	if err != nil {
		return err
	}
	s.Threshold = roster.Threshold
	for _, c := range roster.Custodians {
		s.Custodians = append(s.Custodians, c.Name)
	}
	proposals, err := approval.New(m.core).List(ctx)
	for _, p := range proposals {
		if p.State == approval.Open || p.State == approval.Approved {
			s.Proposals = append(s.Proposals, PendingProposal{p.ID, p.Summary, len(p.Approvals), p.Threshold, p.Expires})
		}
	}
	return err
}

func (m *Monitor) readRecords(ctx context.Context, s *Status) error {
	log, logErr := m.core.Audit.Status(ctx)
	s.LastCheckpoint, s.Events, s.UnsignedEvents = log.Checkpoint.Time, log.Events, log.Events-log.Checkpoint.Size
	waiting, outboxErr := outbox.List(ctx, m.core, maxWaiting)
	if s.Messages = len(waiting); len(waiting) > 0 {
		s.OldestMessage = waiting[0].Created
	}
	var alertsErr error
	s.Alerts, alertsErr = alerts.List(ctx, m.core)
	return errors.Join(logErr, outboxErr, alertsErr)
}

func (s *Status) alertsByKind() map[string]int {
	counts := map[string]int{}
	for _, alert := range s.Alerts {
		counts[alert.Kind]++
	}
	return counts
}
