package lifecycle_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/lifecycle"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/testkit/logintest"
)

func (r *rig) create(username, mail string) error {
	_, _, err := r.Accounts.Create(r.ctx, username, accounts.Attributes{"mail": {mail}})
	return err
}

func TestLossSuspendsAndNeverLowersTheBar(t *testing.T) {
	r := newRig(t, policy.Default)
	stolen := r.ada.LogIn(t, 2)
	_, codes, err := r.LookupCodes.Bind(r.ctx, stolen)
	r.ok(err)
	token := r.ada.LogIn(t, 1)
	r.ok(r.life.ReportLoss(r.ctx, token, r.ada.App))
	r.refused(second(r.ask(stolen, "")), "authentication_failed")
	r.refused(r.life.ResumeOwn(r.ctx, token, r.ada.App), "step_up_required")
	token, _, err = r.Login.Authenticate(r.ctx, login.Claim{Session: token, Evidence: logintest.Evidence{authenticators.Lookup: codes[0]}})
	r.ok(err)
	r.ok(r.life.ResumeOwn(r.ctx, token, r.ada.App))
	r.ada.LogIn(t, 2)

	r.ok(r.life.SuspendAuthenticator(r.ctx, r.ada.ID, r.ada.App, "inquiry"))
	token, _, err = r.ada.Try(t, logintest.Evidence{authenticators.Password: hsm.Secret(logintest.Password), authenticators.Lookup: codes[1]})
	r.ok(err)
	r.refused(r.life.ResumeOwn(r.ctx, token, r.ada.App), "registrar_required")
	list := r.stored().Usable(r.Now(), authenticators.Lookup)[0].ID
	r.ok(r.life.ReportLoss(r.ctx, token, list))
	r.refused(r.bindApp(token), "step_up_required")
	gone := accounts.Revocation{Reason: "gone"}
	r.ok(errors.Join(r.life.RevokeAuthenticator(r.ctx, r.ada.ID, r.ada.App, gone), r.life.RevokeAuthenticator(r.ctx, r.ada.ID, list, gone)))
	r.refused(r.bindApp(r.ada.LogIn(t, 1)), "step_up_required")
}

func TestRecoveryIsNeverWeaker(t *testing.T) {
	r := newRig(t, policy.Default)
	request := func(p accounts.Proofing) (lifecycle.Recovered, error) {
		return r.life.Recover(r.ctx, r.ada.ID, accounts.Recovery{Reason: "lost phone", Proofing: p, Keep: []string{r.stored().Password().ID}})
	}
	r.refused(second(request(proofing(1))), "recovery_too_weak")
	r.proof(3)
	r.refused(second(request(proofing(2))), "recovery_too_weak")
	remote, old := proofing(3), proofing(3)
	remote.Method, old.Date = accounts.Remote, r.Now().Add(-9*day)
	r.refused(second(request(old)), "invalid_request")
	r.edit(func(s *accounts.Subscriber) { s.Floor = authenticators.AAL3 })
	r.refused(second(request(remote)), "recovery_too_weak")
	r.ok(r.Accounts.Suspend(r.ctx, r.ada.ID, "inquiry"))
	r.refused(second(request(proofing(3))), "wrong_state")
	r.ok(r.Accounts.Resume(r.ctx, r.ada.ID, "cleared"))

	out := got(request(proofing(3)))
	same(t, "the app", r.stored().Authenticator(r.ada.App).State, accounts.Revoked)
	r.refused(r.bindApp(r.ada.LogIn(t, 1)), "step_up_required")
	token, _, err := r.Login.Authenticate(r.ctx, login.Claim{Username: "ada", EnrolmentCode: out.Code})
	r.ok(err)
	r.ok(r.bindApp(token))
	same(t, "notices", r.notices("subscriber.recover"), 1)
}

func TestAnUnusedEnrolmentCodeEndsAtAMultiFactorLogin(t *testing.T) {
	r := newRig(t, policy.Default)
	for _, c := range []struct {
		level authenticators.Level
		want  string
	}{{authenticators.AAL1, ""}, {authenticators.AAL2, "authentication_failed"}} {
		out := got(r.life.Recover(r.ctx, r.ada.ID, accounts.Recovery{Reason: "asked", Proofing: proofing(2), Keep: []string{r.stored().Password().ID, r.ada.App}}))
		r.ada.LogIn(t, c.level)
		_, _, err := r.Login.Authenticate(r.ctx, login.Claim{Username: "ada", EnrolmentCode: out.Code})
		r.refused(err, c.want)
	}
}

func TestAKeptPasswordBindsNothingUntilTheRecoveryIsComplete(t *testing.T) {
	r := newRig(t, policy.Default)
	request := accounts.Recovery{Reason: "lost phone", Proofing: proofing(2), Keep: []string{r.stored().Password().ID}}
	redeem := func() login.SessionToken {
		token, _, err := r.Login.Authenticate(r.ctx, login.Claim{Username: "ada", EnrolmentCode: got(r.life.Recover(r.ctx, r.ada.ID, request)).Code})
		r.ok(err)
		return token
	}
	r.ok(r.bindApp(redeem())) // and never confirmed
	r.refused(r.bindApp(r.ada.LogIn(t, 1)), "step_up_required")

	r.ok(r.Accounts.Compromise(r.ctx, r.ada.ID, "phished"))
	r.refused(second(r.life.Recover(r.ctx, r.ada.ID, request)), "wrong_state")
	request.Keep = nil
	r.ok(r.setPassword(redeem(), another))
	r.ok(r.bindApp(got(r.try(another))))
}

func TestRecoveryWaitsForASecondRegistrar(t *testing.T) {
	r := newRig(t, policy.Default, "lifecycle.second_registrar = true")
	other, request := audit.WithActor(r.ctx, "uid:2"), accounts.Recovery{Reason: "lost all", Proofing: proofing(2)}
	same(t, "code", len(got(r.life.Recover(r.ctx, r.ada.ID, request)).Code), 0)
	r.refused(second(r.life.ApproveRecovery(r.ctx, r.ada.ID)), "second_registrar_required")
	r.Advance(day)
	r.refused(second(r.life.ApproveRecovery(other, r.ada.ID)), "wrong_state")
	got(r.life.Recover(r.ctx, r.ada.ID, request))
	r.Advance(day - time.Second)
	_, _, err := r.Login.Authenticate(r.ctx, login.Claim{Username: "ada", EnrolmentCode: got(r.life.ApproveRecovery(other, r.ada.ID)).Code})
	r.ok(err)
	r.refused(second(r.life.ApproveRecovery(other, r.ada.ID)), "wrong_state")
}

func TestRevocationIsRecordedAndFinal(t *testing.T) {
	r := newRig(t, policy.Default)
	decide := func(d accounts.Decision, by, authority string) error {
		return r.Accounts.Decide(r.ctx, r.ada.ID, accounts.Revocation{Reason: "fraud", RequestedBy: by, Authority: authority, Decision: d})
	}
	r.refused(decide(accounts.Undecided, "a court", ""), "invalid_request")
	r.refused(decide("maybe", "", ""), "invalid_request")
	code := got(r.life.Recover(r.ctx, r.ada.ID, accounts.Recovery{Reason: "lost all", Proofing: proofing(2)})).Code
	r.ok(decide(accounts.Undecided, "a court", "order 7"))
	r.is(accounts.Suspended)
	r.refused(r.Accounts.Resume(r.ctx, r.ada.ID, "asked"), "wrong_state")
	r.ok(decide(accounts.Denied, "", ""))
	r.is(accounts.Active)
	_, _, err := r.Login.Authenticate(r.ctx, login.Claim{Username: "ada", EnrolmentCode: code})
	r.refused(err, "authentication_failed")

	r.ok(errors.Join(decide(accounts.Undecided, "a court", "order 8"), decide(accounts.Upheld, "", "")))
	e := r.Events(t, "subscriber.revoke")[0]
	same(t, "event", fmt.Sprintln(e.Actor, e.Cause, e.Details), "uid:1 fraud map[authority:order 8 decision:upheld requested_by:a court]\n")
	same(t, "notices", r.notices("subscriber.revoke"), 1)
	r.refused(decide(accounts.Denied, "", ""), "wrong_state")
	r.refused(second(r.life.Recover(r.ctx, r.ada.ID, accounts.Recovery{Reason: "asked", Proofing: proofing(4)})), "wrong_state")
}

func TestRevokingAnAuthenticatorRecordsWhoAsked(t *testing.T) {
	r := newRig(t, policy.Default)
	request := accounts.Revocation{Reason: "stolen", RequestedBy: "the police"}
	r.refused(r.life.RevokeAuthenticator(r.ctx, r.ada.ID, r.ada.App, request), "invalid_request")
	request.Authority = "report 4"
	r.ok(r.life.RevokeAuthenticator(r.ctx, r.ada.ID, r.ada.App, request))
	e := r.Events(t, "authenticator.revoke")[0]
	same(t, "event", fmt.Sprintln(e.Actor, e.Cause, e.Details),
		"uid:1 stolen map[authenticator:"+r.ada.App+" authority:report 4 decision:upheld method:otp requested_by:the police]\n")
	same(t, "notices", r.notices("authenticator.revoke"), 1)
}

func TestAddressesAreNeverReassigned(t *testing.T) {
	r := newRig(t, policy.Default, "lifecycle.shared_addresses = false")
	bob := r.Invite(t, "bob")
	r.ok(r.Accounts.RecordAddresses(r.ctx, r.ada.ID, "new@example.org", "1 High Street"))
	r.ok(r.Accounts.SetAttributes(r.ctx, r.ada.ID, accounts.Attributes{"mail": nil}))
	for _, address := range []string{"ADA@example.org", "new@Example.org"} {
		r.refused(r.create("eve", address), "address_taken")
		r.refused(r.Accounts.RecordAddresses(r.ctx, bob.ID, address, ""), "address_taken")
		r.refused(r.Accounts.SetAttributes(r.ctx, bob.ID, accounts.Attributes{"Mail": {address}}), "address_taken")
	}
	r.ok(r.Accounts.RecordAddresses(r.ctx, r.ada.ID, "ada@example.org", ""))
}
