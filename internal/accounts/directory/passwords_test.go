package directory_test

import (
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/accounts/lifecycle"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

const failed = "authentication_failed"

func TestTheDirectorysPasswordIsOneFactorUnderKeywardsLimits(t *testing.T) {
	r := newRig(t, passwords.Always).startChecker()
	r.Policy.Failures.Limit = 2
	id := r.follow(entry(1, "ann"), "imported")
	session := must(r.try("ann", secret))
	_, err := r.Binder.SetPassword(t.Context(), session, hsm.Secret(logintest.Password))
	r.refused(err, "password_rejected")

	// Beside a wrong code no password is counted, so none may be tried.
	both := logintest.Evidence{authenticators.Password: hsm.Secret("guess"), authenticators.OTP: hsm.Secret("000000")}
	_, _, err = r.Login.Authenticate(t.Context(), login.Claim{Username: "ann", Evidence: both})
	r.refused(err, failed)
	r.fails("nobody", "guess", failed)
	for _, password := range []string{"one", "two", "three", secret} {
		r.fails("ann", password, failed)
	}
	if r.is(id, accounts.Locked); r.passedOn() != 3 {
		t.Errorf("the directory was asked about %q", r.asked)
	}

	// The directory's lock-out after those guesses takes nothing more from her.
	if r.leave(accounts.ShutLockedOut, id); !r.live(session) {
		t.Error("a stranger ended her session")
	}
	appliancetest.Must(t, r.Accounts.Unlock(t.Context(), id))
	must(r.try("ann", secret))
	if r.leave(accounts.ShutLockedOut, id); r.live(session) {
		t.Error("a lock-out from elsewhere left her session")
	}
	if r.fails("ann", "guess", failed); r.passedOn() != 4 {
		t.Errorf("the directory was asked about %q", r.asked)
	}
}

func TestADirectoryThatSaysYesToAnythingReachesOnlyItsOwn(t *testing.T) {
	r := newRig(t, passwords.Always).startChecker()
	r.say("", passwords.Answer{Right: true})
	ann := r.subscriber(r.follow(entry(1, "ann"), "imported"))
	if f := must(r.Passwords.Check(t.Context(), login.Attempt{Subscriber: ann, Evidence: hsm.Secret(secret), Now: r.Now(), Moot: true})); !f.Futile {
		t.Errorf("a yes about nobody gave %+v", f)
	}
	r.fails("ann", "", failed)
	r.fails("nobody", secret, failed)
	r.Invite(t, "pending")
	r.fails("pending", secret, failed)
	r.importOne(importer.Person{Username: "guest", PasswordHash: oldHash}, importer.Options{})
	r.fails("guest", secret, failed)
	if r.passedOn() != 0 {
		t.Errorf("the directory was sent %q", r.asked)
	}
	// So that guess did not cause a lock-out there.
	guest := must(r.Accounts.Search(t.Context(), "guest"))[0].ID
	r.leave(accounts.ShutLockedOut, guest)
	r.is(guest, accounts.Suspended)
	r.follow(entry(2, "guest"), "updated")
	must(r.try("guest", secret))
}

func TestADirectoryThatIsDownCountsAgainstNobody(t *testing.T) {
	r := newRig(t, passwords.Always)
	id := r.follow(entry(1, "ann"), "imported")
	r.importOne(importer.Person{Username: "guest", PasswordHash: oldHash}, importer.Options{})
	for range 2 {
		r.fails("ann", "guess", "directory_unavailable")
		r.fails("nobody", "guess", "directory_unavailable")
		must(r.try("guest", "old"))
		r.startChecker().say("", passwords.Answer{Failed: true, Right: true})
	}
	if got := r.subscriber(id).Failures; len(got) > 0 {
		t.Errorf("counted %v", got)
	}
}

func TestOnceKeepsAHashOfAPasswordThatCanLast(t *testing.T) {
	r := newRig(t, passwords.Once).startChecker()
	id := r.follow(entry(1, "ann"), "imported")
	r.say(secret+"123456", passwords.Answer{Right: true, OneTime: true})
	must(r.try("ann", secret+"123456"))
	r.say(secret, passwords.Answer{Right: true})
	r.fails("ann", secret+"123456", failed)
	must(r.try("ann", secret))
	r.say("", passwords.Answer{Failed: true})
	must(r.try("ann", secret))
	r.fails("ann", "guess", failed)
	appliancetest.Must(t, r.subscriber(id).Owes())

	for i, c := range []struct {
		name, password string
		temporary      bool
	}{{"bo", secret, true}, {"cy", "password1", false}} {
		id := r.follow(entry(2+i, c.name), "imported")
		r.say(c.password, passwords.Answer{Right: true, MustChange: c.temporary})
		session := must(r.try(c.name, c.password))
		r.refused(r.subscriber(id).Owes(), "password_change_required")
		must(r.Binder.SetPassword(t.Context(), session, hsm.Secret(logintest.Password)))
		appliancetest.Must(t, r.subscriber(id).Owes())
	}
}

func TestASuspicionEndsOnlyWithANewerPassword(t *testing.T) {
	r := newRig(t, passwords.Always).startChecker()
	id := r.follow(entry(1, "ann"), "imported")
	r.say("short", passwords.Answer{Right: true})
	must(r.try("ann", "short"))
	r.refused(r.subscriber(id).Owes(), "password_change_required")
	r.say(secret, passwords.Answer{Right: true})
	must(r.try("ann", secret))
	appliancetest.Must(t, r.subscriber(id).Owes())

	r.Advance(time.Minute)
	r.say("the thief's own choice", passwords.Answer{Right: true, Changed: r.Now()})
	r.Advance(time.Minute)
	appliancetest.Must(t, r.Accounts.Compromise(t.Context(), id, "phished"))
	thief := must(r.try("ann", "the thief's own choice"))
	r.refused(r.subscriber(id).Owes(), "password_change_required")

	r.say(secret, passwords.Answer{Right: true, Changed: r.Now().Add(time.Hour)})
	owner := must(r.try("ann", secret))
	must(r.try("ann", secret))
	if err := r.subscriber(id).Owes(); err != nil || r.live(thief) || !r.live(owner) {
		t.Errorf("%v; the thief's session lives: %t; the owner's: %t", err, r.live(thief), r.live(owner))
	}
}

func TestTheRoleAddsNoPasswordToAnAccountInUse(t *testing.T) {
	for _, mode := range []passwords.Mode{passwords.Once, passwords.Always} {
		r := newRig(t, mode).startChecker()
		life := lifecycle.New(r.Core, r.Accounts, r.Login, r.Binder, nil)
		used := r.Invite(t, "used").ID
		appliancetest.Must(t, r.directory.Adopt(t.Context(), used))
		r.follow(entry(1, "used", "mail=used@example.org"), "updated")
		r.fails("used", secret, failed)

		id := r.follow(entry(2, "ann"), "imported")
		appliancetest.Must(t, r.Accounts.Update(t.Context(), id, func(_ *store.Tx, s *accounts.Subscriber) error {
			return s.Password().Become(accounts.Revoked)
		}))
		r.follow(entry(2, "ann"), "present")
		r.fails("ann", secret, failed)

		proofing := accounts.Proofing{Level: 2, Method: "in_person", Evidence: []string{"passport"}}
		must(life.Recover(t.Context(), id, accounts.Recovery{Reason: "called", Proofing: proofing}))
		must(r.directory.Follow(t.Context(), r.reading(), []directory.Entry{entry(2, "ann")}))
		if _, err := r.try("ann", secret); (err == nil) != (mode == passwords.Always) {
			t.Errorf("under %s, after a recovery: %v", mode, err)
		}
	}
}

func TestNoResetOrRecoveryGetsRoundTheDirectory(t *testing.T) {
	r := newRig(t, passwords.Always).startChecker()
	r.say(logintest.Password, passwords.Answer{Right: true})
	ann := r.Enrol(t, "ann")
	appliancetest.Must(t, r.directory.Adopt(t.Context(), ann.ID))
	r.follow(entry(1, "ann", "mail=ann@example.org"), "updated")
	appliancetest.Must(t, r.Accounts.Compromise(t.Context(), ann.ID, "phished"))
	r.refused(r.Binder.BeginReset(t.Context(), ann.LogIn(t, authenticators.AAL2)), "password_rejected")

	appliancetest.Must(t, r.Accounts.SetExpiry(t.Context(), ann.ID, "", r.Now()))
	r.leave(accounts.ShutDeleted, ann.ID)
	proofing := accounts.Proofing{Level: 2, Method: "in_person", Evidence: []string{"passport"}}
	_, err := lifecycle.New(r.Core, r.Accounts, r.Login, r.Binder, nil).Recover(t.Context(), ann.ID, accounts.Recovery{Reason: "called", Proofing: proofing})
	r.refused(err, "wrong_state")
}
