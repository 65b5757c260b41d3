package aftermath_test

import (
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/store"
)

func TestARestoreKeepsWhoseSuspensionItWas(t *testing.T) {
	for _, byStaff := range []bool{false, true} {
		p := newPast(t)
		all := accounts.New(p.Core)
		change := func(do func(*store.Tx, *accounts.Subscriber) error) {
			appliancetest.Must(t, all.Update(t.Context(), p.alice, do))
		}
		event := audit.Event{Kind: "subscriber.suspend", Subject: p.alice, Cause: "locked", Details: map[string]string{"by": accounts.CauseSource}}
		if byStaff {
			change(func(tx *store.Tx, s *accounts.Subscriber) error {
				return all.ShutBySource(t.Context(), tx, s, accounts.ShutLocked)
			})
			event.Details = nil
		}
		later, err := aftermath.Read(p.export(t, event), audit.Keys{p.backup.Key}, p.backup)
		appliancetest.Must(t, err)
		p.settle(t, later, aftermath.Options{})
		change(func(tx *store.Tx, s *accounts.Subscriber) error {
			before := s.State
			err := all.OpenBySource(t.Context(), tx, s)
			if before != accounts.Suspended || s.MayLogIn() == byStaff {
				t.Errorf("by staff: %t; she was %s, and the source made her %s", byStaff, before, s.State)
			}
			return err
		})
	}
}
