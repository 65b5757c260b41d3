package aftermath_test

import (
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/store"
)

func TestARestoreVoidsInvitationsAndPutsNoDateOff(t *testing.T) {
	for last, want := range map[string]string{"2040-01-01": "2040-01-01", "2060-01-01": "2050-01-01", "never": "2050-01-01"} {
		p := newPast(t)
		set := func(from string) audit.Event {
			return audit.Event{Kind: rollout.DateEvent, Subject: p.alice, Details: map[string]string{"from": from}}
		}
		appliancetest.Must(t, accounts.New(p.Core).Update(t.Context(), p.alice, func(_ *store.Tx, s *accounts.Subscriber) error {
			s.SecondFactorDue, s.Invitation.Expires = time.Date(2050, 1, 1, 0, 0, 0, 0, time.UTC), p.Now().Add(time.Hour)
			s.Invitation.NewCode()
			return nil
		}))
		later, err := aftermath.Read(p.export(t, set("2030-01-01"), set(last)), audit.Keys{p.backup.Key}, p.backup)
		appliancetest.Must(t, err)
		alice := p.settle(t, later, aftermath.Options{}, "second factor made void: 1")
		if alice.Invitation.CodeHash != nil || alice.SecondFactorDue.Format(time.DateOnly) != want {
			t.Errorf("after %s: %+v, %s", last, alice.Invitation, alice.SecondFactorDue)
		}
	}
}
