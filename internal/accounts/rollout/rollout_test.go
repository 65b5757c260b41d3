package rollout_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

const failed, registrar = "authentication_failed", "registrar_required"

func TestAnInvitationCountsOnlyTogetherWithALogin(t *testing.T) {
	r := newRig(t)
	thief, bob := r.logIn(), r.withPassword("bob")
	code := r.letter()

	_, _, err := r.Login.Authenticate(t.Context(), login.Claim{Username: "ada", EnrolmentCode: code})
	r.want(err, failed)
	r.want(r.accept(bob.LogIn(t, authenticators.AAL1), code), failed)
	r.want(r.accept(thief, hsm.Secret("a guess")), failed)
	r.want(r.accept(thief, nil), failed)
	r.want(r.bind(thief), registrar)

	own := r.logIn()
	r.want(r.accept(own, code), "")
	r.want(r.bind(thief), registrar)
	r.Advance(11 * time.Minute)
	r.want(r.bind(own), "step_up_required")
	r.want(r.accept(own, code), "step_up_required")

	t.Log("She was interrupted, and starts again. A new password does not spend the code.")
	own = r.logIn()
	got(r.Binder.SetPassword(t.Context(), own, hsm.Secret(logintest.Password)))
	r.want(r.accept(own, code), "")
	r.want(r.bind(own), "")
	r.stage(r.ada.ID, rollout.Done)
	r.want(r.bind(own), "step_up_required")
	if left := got(r.Accounts.Show(t.Context(), r.ada.ID)).Invitation; left.Accepts(code, r.Now()) {
		t.Error("the code is not spent")
	}
}

func TestWhatEndsAnInvitation(t *testing.T) {
	r := newRig(t)
	ctx, ids := t.Context(), []string{r.ada.ID}
	for name, end := range map[string]func(){
		"a newer one": func() { r.letter() },
		"withdrawal":  func() { got(r.Withdraw(ctx, ids)) },
		"time":        func() { r.Advance(time.Minute) },
		"suspension": func() {
			r.want(r.Accounts.Suspend(ctx, r.ada.ID, "away"), "")
			r.stage(r.ada.ID, rollout.Barred)
			r.want(r.Accounts.Resume(ctx, r.ada.ID, "back"), "")
		},
	} {
		t.Log(name)
		code := r.letter()
		r.Advance(30*day - time.Minute)
		session := r.logIn()
		r.want(r.accept(session, code), "")
		if end(); name == "suspension" {
			session = r.logIn()
		}
		r.want(r.bind(session), registrar)
		r.want(r.accept(session, code), failed)
	}
}

func TestAnInvitationOutlastsALockoutInTheDirectory(t *testing.T) {
	r := newRig(t)
	ctx, code := t.Context(), r.letter()
	r.want(r.Accounts.Update(ctx, r.ada.ID, func(tx *store.Tx, s *accounts.Subscriber) error {
		return errors.Join(r.Accounts.ShutBySource(ctx, tx, s, accounts.ShutLockedOut), r.Accounts.OpenBySource(ctx, tx, s))
	}), "")
	r.want(r.accept(r.logIn(), code), "")
}

func TestNoInvitationReplacesASecondFactor(t *testing.T) {
	r := newRig(t)
	ctx, code := t.Context(), r.letter()
	r.edit(r.ada.ID, func(s *accounts.Subscriber) {
		s.Authenticators = append(s.Authenticators, accounts.Authenticator{Method: authenticators.OTP, State: accounts.Revoked, Bound: r.Now()})
	})
	r.want(r.accept(r.logIn(), code), registrar)

	lost := r.Enrol(t, "lost")
	r.stage(lost.ID, rollout.Done)
	r.edit(lost.ID, func(s *accounts.Subscriber) { s.Authenticator(lost.App).State = accounts.Suspended })
	for _, id := range []string{r.ada.ID, lost.ID} {
		r.stage(id, rollout.NeedsRegistrar)
		if invited := r.invite(id, rollout.Request{By: rollout.Letter, Again: true, Joiners: true}); len(invited) > 0 {
			t.Error("someone who had a second factor was invited")
		}
	}
	for _, ids := range [][]string{nil, {lost.ID, lost.ID}} {
		_, err := r.Withdraw(ctx, ids)
		r.want(err, "invalid_request")
	}
}

func TestMailGoesToNoAddressThatOneFactorChose(t *testing.T) {
	r := newRig(t)
	ctx, byMail := t.Context(), rollout.Request{By: rollout.Mail, Again: true}
	move := func(address string) {
		r.want(r.Accounts.Update(ctx, r.ada.ID, func(tx *store.Tx, s *accounts.Subscriber) error {
			return r.Accounts.ConfirmEmail(ctx, tx, s, address, false)
		}), "")
	}
	goesTo := func(want string) {
		t.Helper()
		r.invite(r.ada.ID, byMail)
		var to string
		for _, m := range r.mail() {
			to += m.To
		}
		if got(r.Withdraw(ctx, []string{r.ada.ID})); to != want || len(r.mail()) > 0 {
			t.Fatalf("it goes to %q, want %q, and after its withdrawal %d wait", to, want, len(r.mail()))
		}
	}
	move("thief@example.net")
	goesTo("ada@example.org")
	r.Advance(8 * day)
	goesTo("")
	move("other@example.net")
	r.want(r.Accounts.Compromise(ctx, r.ada.ID, "this takes back only the second address"), "")
	goesTo("")
	r.want(r.Accounts.RecordAddresses(ctx, r.ada.ID, "thief@example.net", ""), "")
	goesTo("thief@example.net")
}

func TestRunningAgainInvitesOnlyWhoIsLeft(t *testing.T) {
	r := newRig(t)
	r.invite(r.ada.ID, rollout.Request{By: rollout.Letter})
	r.stage(r.ada.ID, rollout.Uninvited) // the file was never finished
	for _, q := range []rollout.Request{{By: rollout.Mail}, {By: rollout.Mail}, {By: rollout.Mail, Again: true}} {
		if invited := r.invite(r.ada.ID, q); len(r.mail()) != 1 || len(invited) > 0 && invited[0].Text.Code != "" {
			t.Fatalf("%d mails wait, or the registrar was shown a mail's code", len(r.mail()))
		}
	}
	code := codeIn(r.mail()[0])
	if len(r.invite(r.ada.ID, rollout.Request{By: rollout.Letter})) > 0 {
		t.Error("a good invitation was replaced")
	}
	r.stage(r.ada.ID, rollout.Outstanding)
	r.want(r.accept(r.logIn(), code), "")
	r.Advance(30 * day)
	r.stage(r.ada.ID, rollout.Lapsed)
}

func TestInvitationsKeepNoOtherMailWaiting(t *testing.T) {
	r := newRig(t)
	ctx, bob := t.Context(), r.withPassword("bob")
	claim := func(limit int) (kinds []string) {
		for _, m := range got(outbox.Claim(ctx, r.Core, oob.Email, limit)) {
			kinds = append(kinds, m.Kind)
		}
		return kinds
	}
	claim(outbox.MaxClaim)
	r.invite(r.ada.ID, rollout.Request{By: rollout.Mail})
	r.invite(bob.ID, rollout.Request{By: rollout.Mail, SendAt: r.Now().Add(time.Hour)})
	r.Advance(time.Second)
	r.want(r.Binder.BeginEmail(ctx, r.logIn(), "new@example.org"), "")
	if order := fmt.Sprint(claim(1), claim(5)); order != "[code.send] [invitation.issue]" {
		t.Error(order)
	}
	_, err := r.Rollout.Invite(ctx, rollout.Request{Subscribers: []string{bob.ID}, By: rollout.Mail, SendAt: r.Now().Add(15 * day)})
	r.want(err, "invalid_request")
}

func TestAJoinerIsMailedAnEnrolmentCodeOnlyOnRequest(t *testing.T) {
	r := newRig(t)
	ctx, q := t.Context(), rollout.Request{By: rollout.Mail, Again: true, Joiners: true}
	joiner, _, err := r.Accounts.Create(ctx, "jo", accounts.Attributes{"mail": {"jo@example.org"}})
	r.want(err, "")
	enrol := func(code hsm.Secret) error {
		_, _, err := r.Login.Authenticate(ctx, login.Claim{Username: "jo", EnrolmentCode: code})
		return err
	}
	if len(r.invite(joiner.ID, rollout.Request{By: rollout.Mail, Again: true})) > 0 {
		t.Fatal("an enrolment code was mailed unasked")
	}
	r.invite(joiner.ID, q)
	withdrawn := codeIn(r.mail()[0])
	got(r.Withdraw(ctx, []string{joiner.ID}))
	r.want(enrol(withdrawn), failed)
	r.invite(joiner.ID, q)
	r.want(enrol(codeIn(r.mail()[0])), "")
	if len(r.invite(joiner.ID, q)) > 0 {
		t.Error("a new code ended an enrolment that was under way")
	}
}

func TestADateMovesLaterOnlyOnRequest(t *testing.T) {
	r := newRig(t)
	now := r.Now()
	for i, c := range []struct {
		q       rollout.Requirement
		changed int
	}{
		{rollout.Requirement{From: now.Add(2 * day)}, 1}, {rollout.Requirement{From: now.Add(day)}, 1},
		{rollout.Requirement{From: now.Add(2 * day)}, 0}, {rollout.Requirement{}, 0}, {rollout.Requirement{Postpone: true}, 1},
	} {
		c.q.Subscribers = []string{r.ada.ID}
		if changed := got(r.Require(t.Context(), c.q)); changed != c.changed {
			t.Errorf("requirement %d changed %d", i, changed)
		}
	}
}

func TestSomeoneWithADateKeepsASecondFactor(t *testing.T) {
	r := newRig(t)
	bob := r.Enrol(t, "bob")
	got(r.Require(t.Context(), rollout.Requirement{Subscribers: []string{bob.ID}, From: r.Now().Add(day)}))
	session := bob.LogIn(t, authenticators.AAL2)
	r.want(r.Binder.Remove(t.Context(), session, bob.App), "last_authenticator")
	r.want(r.bind(session), "")
	r.want(r.Binder.Remove(t.Context(), session, bob.App), "")
}

func TestAGroupIsNamedWholeOrByItsFirstValue(t *testing.T) {
	r := newRig(t)
	r.want(r.Accounts.SetAttributes(t.Context(), r.ada.ID, accounts.Attributes{"memberOf": {`CN=Staff\, North,ou=groups`}, "isMemberOf": {"it"}}), "")
	for group, want := range map[string]int{"staff, north": 1, `cn=staff\, north,OU=groups`: 1, "IT": 1, "staff": 0, "groups": 0} {
		if found := got(r.Progress(t.Context(), rollout.Query{Group: group, Limit: 10})).People; len(found) != want {
			t.Errorf("%d are in %q", len(found), group)
		}
	}
}
