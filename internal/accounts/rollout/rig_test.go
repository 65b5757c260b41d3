package rollout_test

import (
	"regexp"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

const day = 24 * time.Hour

// got ends the test, by panicking, at an error that no test expects.
func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is an appliance with bind_at_aal2, and Ada, who has only a password.
type rig struct {
	*logintest.Rig
	*rollout.Rollout
	t   *testing.T
	ada *logintest.Person
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{Rig: logintest.New(t), t: t}
	r.Rollout, r.Policy.Levels.BindAtAAL2 = rollout.New(r.Core, r.Accounts, r.Login), true
	r.ada = r.withPassword("ada")
	return r
}

func (r *rig) withPassword(username string) *logintest.Person {
	p := r.Rig.Invite(r.t, username)
	got(r.Binder.SetPassword(r.t.Context(), p.Enrolment, hsm.Secret(logintest.Password)))
	return p
}

func (r *rig) logIn() login.SessionToken { return r.ada.LogIn(r.t, authenticators.AAL1) }

func (r *rig) want(err error, code string) {
	r.t.Helper()
	if refusal.Code(err) != code || code == "" && err != nil {
		r.t.Fatalf("got %q (%v), want %q", refusal.Code(err), err, code)
	}
}

func (r *rig) invite(id string, q rollout.Request) []rollout.Invited {
	q.Subscribers = []string{id}
	return got(r.Rollout.Invite(r.t.Context(), q))
}

func (r *rig) letter() hsm.Secret {
	code := r.invite(r.ada.ID, rollout.Request{By: rollout.Letter, Again: true})[0].Text.Code
	got(r.Printed(r.t.Context(), []string{r.ada.ID}))
	return hsm.Secret(code)
}

// mail returns the invitations that wait in the outbox.
func (r *rig) mail() (waiting []outbox.Message) {
	for _, m := range r.Outbox(r.t) {
		if m.Kind == "invitation.issue" {
			waiting = append(waiting, m)
		}
	}
	return waiting
}

func codeIn(m outbox.Message) hsm.Secret {
	return hsm.Secret(regexp.MustCompile(`(\w{7}-){3}\w{5}`).FindString(m.Body))
}

func (r *rig) accept(session login.SessionToken, code hsm.Secret) error {
	return r.Binder.AcceptInvitation(r.t.Context(), session, code)
}

func (r *rig) bind(session login.SessionToken) error {
	_, _, err := r.LookupCodes.Bind(r.t.Context(), session)
	return err
}

func (r *rig) edit(id string, change func(*accounts.Subscriber)) {
	r.want(r.Accounts.Update(r.t.Context(), id, func(_ *store.Tx, s *accounts.Subscriber) error { change(s); return nil }), "")
}

func (r *rig) stage(id string, want rollout.Stage) {
	r.t.Helper()
	for _, p := range got(r.Progress(r.t.Context(), rollout.Query{Limit: 100})).People {
		if p.ID == id && p.Stage == want {
			return
		} else if p.ID == id {
			r.t.Fatalf("%s is %s, want %s", p.Username, p.Stage, want)
		}
	}
	r.t.Fatal("the subscriber is not listed")
}
