package aftermath

import (
	"context"
	"fmt"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/attestation"
	"github.com/keyward/keyward/internal/login/binding"
	"github.com/keyward/keyward/internal/login/otptokens"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

type withdrawFunc func(context.Context, *appliance.Core, audit.Event) error

// withdrawal returns how to repeat an event that took trust away without barring
// an account, or nil for any other kind of event.
func withdrawal(kind string) withdrawFunc {
	switch kind {
	case "authenticator.compromise", "authenticator.suspect", "subscriber.proof", "subscriber.set_expiry":
		return narrowAccount
	case "key.stop":
		return stopKey
	case "relying_party.remove":
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			return federationOf(core).Remove(ctx, e.Subject)
		}
	case "relying_party.end_secret":
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			return federationOf(core).OIDC.EndSecret(ctx, e.Subject)
		}
	case radiusidp.SecretEnded:
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			return federationOf(core).RADIUS.EndSecretAgain(ctx, e)
		}
	case "relying_party.end_old_secret":
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			return federationOf(core).OIDC.EndOldSecret(ctx, e.Subject)
		}
	case "attestation-root.remove":
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			return attestation.New(core).RemoveRoot(ctx, e.Subject)
		}
	case "model.mark":
		return func(ctx context.Context, core *appliance.Core, e audit.Event) error {
			_, err := attestation.New(core).Mark(ctx, e.Subject, e.Cause)
			return err
		}
	case "key.destroy":
		return stopDestroyedKey
	case "token.retire":
		return retireToken
	case "approval-policy.change":
		return requireApproval
	default:
		return nil
	}
}

func federationOf(core *appliance.Core) *protocols.Set {
	all := accounts.New(core)
	return protocols.New(core, all, login.New(core, all), approval.New(core), federation.Names{})
}

// withdraw takes a refusal to mean that the backup has nothing to withdraw: the
// thing came later, or did not survive the device.
func (s *settlement) withdraw(ctx context.Context, e audit.Event) error {
	err := withdrawal(e.Kind)(ctx, s.core, e)
	if e.Kind == "token.retire" { // its subject is the holder, if it had one
		e.Subject = e.Details["serial"]
	}
	switch {
	case err == nil:
		s.withdrawn = append(s.withdrawn, fmt.Sprintf("Applied again from the audit export: %s %s.", e.Kind, e.Subject))
	case refusal.Code(err) != "":
		s.withdrawn = append(s.withdrawn, fmt.Sprintf("Not applied again: %s %s, because %v.", e.Kind, e.Subject, err))
	default:
		return err
	}
	return nil
}

func stopKey(ctx context.Context, core *appliance.Core, e audit.Event) error {
	change := keyring.Change{Action: keyring.Stop, Key: keyring.ID(e.Subject)}
	_, err := core.Keys.Apply(ctx, change, core.Now(), nil, func(tx *store.Tx, o keyring.Outcome) error {
		// The restore's own new keys may have the names of keys that came after the backup.
		if o.Before.Created.After(e.Time) {
			return accounts.WrongState("the key that has this name now is newer")
		}
		return core.Audit.Append(ctx, tx, audit.Event{Kind: "key.stop", Subject: e.Subject, Cause: "restore"})
	})
	return err
}

// stopDestroyedKey keeps a recovery copy from signing for a key that the
// custodians destroyed. Any other kind of key is what the backup's records are under.
func stopDestroyedKey(ctx context.Context, core *appliance.Core, e audit.Event) error {
	inventory, err := core.Keys.Inventory(ctx)
	if err != nil {
		return err
	}
	key, err := inventory.Find(keyring.ID(e.Subject))
	switch {
	case err != nil:
		return err
	case key.State == keyring.Stopped || key.State == keyring.Destroyed:
		return nil
	case key.Purpose != keyring.Assertion && key.Purpose != keyring.Delegated:
		return refusal.New(refusal.Conflict, "key_in_use", "the restored appliance may need it: rotate it and destroy it again")
	}
	return stopKey(ctx, core, e)
}

func retireToken(ctx context.Context, core *appliance.Core, e audit.Event) error {
	all := accounts.New(core)
	// Retiring checks no password and no code.
	binder := binding.New(core, all, login.New(core, all), nil)
	_, err := otptokens.New(core, all, binder, nil).Retire(ctx, e.Details["serial"], e.Cause)
	return err
}

func requireApproval(ctx context.Context, core *appliance.Core, e audit.Event) error {
	if e.Details["required"] != "true" {
		return accounts.WrongState("it waives approval, which the custodians must do again")
	}
	return approval.New(core).RequireAgain(ctx, approval.Topic(e.Subject))
}
