package lifecycle_test

import (
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/testkit/logintest"
)

func TestTheProfilesDateHoldsForEverybody(t *testing.T) {
	r := newRig(t, policy.Default)
	due := r.Now().Add(time.Hour).Truncate(time.Second)
	r.use(policy.Default, `lifecycle.second_factor_from = "`+due.Format(time.RFC3339)+`"`)
	r.edit(func(s *accounts.Subscriber) { s.SecondFactorDue = due.Add(day) })
	password := r.ada.LogIn(t, authenticators.AAL1)
	r.Advance(due.Sub(r.Now()) - time.Second)
	r.ok(second(r.ask(password, "")))
	r.Advance(time.Second)
	r.refused(second(r.ask(password, "")), "step_up_required")
	r.ok(second(r.ask(r.ada.LogIn(t, authenticators.AAL2), "")))

	joiner := r.Invite(t, "jo")
	r.ok(r.setPassword(joiner.Enrolment, logintest.Password))
	r.refused(second(r.ask(joiner.LogIn(t, authenticators.AAL1), "")), "second_factor_required")
}
