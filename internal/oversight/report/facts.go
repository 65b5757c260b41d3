package report

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/keys/keeping"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/oversight/monitor"
	"github.com/keyward/keyward/internal/version"
	"github.com/keyward/keyward/store"
)

// Facts is what was found on an appliance. It names no person.
type Facts struct {
	Time         time.Time     `json:"time"`
	Issuer       string        `json:"issuer"`
	Profile      string        `json:"profile"`
	Build        version.Build `json:"build"`
	Device       hsm.Info      `json:"device"`
	Secrets      keeping.Ways  `json:"secrets"`
	RollbackMark bool          `json:"rollback_mark"`
	// DeviceError says why the device cannot sign, if it cannot.
	DeviceError string    `json:"device_error,omitempty"`
	Config      Config    `json:"config"`
	Keys        []Key     `json:"keys"`
	Custodians  int       `json:"custodians"`
	Threshold   int       `json:"threshold"`
	LastBackup  time.Time `json:"last_backup,omitzero"`
	// BackupOutdated says why that backup would no longer serve, if it would not.
	BackupOutdated string  `json:"backup_outdated,omitempty"`
	Parties        Parties `json:"relying_parties"`
	// InvitationsUntil is when the last code of an invitation to add a second factor ends.
	InvitationsUntil time.Time `json:"invitations_until,omitzero"`

	profile *policy.Profile
}

// Config is the part of the daemon's config that criteria rest on.
type Config struct {
	PasswordHash   password.Algorithm `json:"password_hash"`
	PasswordRounds uint32             `json:"password_rounds"`
	BreachedList   bool               `json:"breached_list"`
	DelegatedKeys  bool               `json:"delegated_keys"`
	// DirectoryPasswords says when a directory checks them.
	DirectoryPasswords passwords.Mode `json:"directory_passwords"`
}

// A Key is one that has not been destroyed.
type Key struct {
	monitor.KeyStatus
	Origin keyring.Origin `json:"origin"`
	// Fingerprint is the SHA-256 of a signing key's public half, in PKIX form.
	Fingerprint string `json:"fingerprint,omitempty"`
}

// Parties counts the relying parties.
type Parties struct {
	Total int `json:"total"`
	// Unencrypted are sent assertions in the clear, and Weak under a key of less than 2048 bits.
	Unencrypted int `json:"unencrypted"`
	Weak        int `json:"weak"`
	// Unasked may be sent attributes that they do not ask for.
	Unasked int `json:"unasked"`
	// Waived are sent attributes without the person being asked, and Named know people by an attribute.
	Waived int `json:"waived,omitempty"`
	Named  int `json:"named,omitempty"`
	// Unsolicited may be sent an assertion that they did not ask for.
	Unsolicited int `json:"unsolicited,omitempty"`
	// RADIUS counts those whose answers Keyward does not sign.
	RADIUS int `json:"radius,omitempty"`
}

// A Source is the running appliance that a report is about.
type Source struct {
	Core       *appliance.Core
	Monitor    *monitor.Monitor
	Federation *federation.Federation
	Config     Config
}

// Report judges the appliance as it runs now, whatever its files have come to say.
func (s Source) Report(ctx context.Context) (Report, error) {
	status, err := s.Monitor.Status(ctx)
	if err != nil {
		return Report{}, err
	}
	profile := s.Core.Profile()
	f := &Facts{
		Time: status.Time.Truncate(time.Second), Issuer: status.Issuer, Profile: profile.Name, profile: profile, Build: version.Read(),
		Device: status.Device, DeviceError: status.DeviceError, Config: s.Config, Secrets: status.Secrets, RollbackMark: status.RollbackMark,
		Custodians: len(status.Custodians), Threshold: status.Threshold, LastBackup: status.LastBackup, BackupOutdated: status.BackupOutdated,
	}
	if f.Keys, err = s.keys(ctx, status.Keys); err != nil {
		return Report{}, err
	}
	if f.Parties, err = s.parties(ctx); err != nil {
		return Report{}, err
	}
	err = s.Core.Store.View(ctx, func(tx *store.Tx) (err error) {
		f.InvitationsUntil, err = rollout.CodesUntil(tx)
		return err
	})
	if err != nil {
		return Report{}, err
	}
	return judge(f)
}

func (s Source) keys(ctx context.Context, listed []monitor.KeyStatus) ([]Key, error) {
	inventory, err := s.Core.Keys.Inventory(ctx)
	if err != nil {
		return nil, err
	}
	keys := make([]Key, len(listed))
	for i, status := range listed {
		key, err := inventory.Find(status.ID)
		if err != nil {
			return nil, err
		}
		keys[i] = Key{KeyStatus: status, Origin: key.Origin}
		if len(key.Public) > 0 {
			sum := sha256.Sum256(key.Public)
			keys[i].Fingerprint = hex.EncodeToString(sum[:])
		}
	}
	return keys, nil
}

func (s Source) parties(ctx context.Context) (counts Parties, err error) {
	err = s.Federation.EachParty(ctx, func(party *federation.RelyingParty) error {
		counts.Total++
		if radiusidp.ClientOf(party) != nil {
			counts.RADIUS++
		}
		outline, err := s.Federation.Outline(party)
		if err != nil {
			return nil //nolint:nilerr // it lacks a key, so it is sent nothing
		}
		if outline.Cipher == "" {
			counts.Unencrypted++
		} else if outline.WeakKey {
			counts.Weak++
		}
		if party.Policy.IDPInitiated {
			counts.Unsolicited++
		}
		if outline.Unasked {
			counts.Unasked++
		}
		if outline.Waived {
			counts.Waived++
		}
		if party.Policy.Subject != "" {
			counts.Named++
		}
		return nil
	})
	return counts, err
}
