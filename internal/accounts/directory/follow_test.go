package directory_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
)

func TestAnEntryKeepsItsSubscriberAndANameInheritsNothing(t *testing.T) {
	r := newRig(t, passwords.Never)
	ann := r.follow(entry(1, "ann", "memberOf=a", "sn=Old"), "imported")
	r.follow(entry(2, "bo"), "imported")
	appliancetest.Must(t, r.Accounts.SetAttributes(t.Context(), ann, accounts.Attributes{"title": {"local"}}))
	before := r.events()
	if r.follow(entry(1, "ann", "memberOf=a", "sn=Old"), "present"); r.events() != before {
		t.Error("an unchanged entry was recorded")
	}
	r.follow(entry(1, "anew", "sn=New"), "updated")
	if s := r.subscriber(ann); s.Username != "anew" || fmt.Sprint(s.Attributes) != "map[sn:[New] title:[local]]" {
		t.Errorf("got %s with %v", s.Username, s.Attributes)
	}
	if found := must(r.Accounts.Search(t.Context(), "ann")); len(found) > 0 {
		t.Error("the old name still finds her")
	}
	r.follow(entry(3, "ann"), "nobody inherits")
	r.follow(entry(3, "anew"), "nobody inherits")
	r.follow(entry(1, "bo", "sn=Third"), `stays "anew"`)
	if got := r.subscriber(ann).Attributes["sn"]; got[0] != "Third" {
		t.Error("a name that is taken kept the rest from following")
	}
	r.refused(r.Accounts.Rename(t.Context(), ann, "other"), "wrong_state")

	appliancetest.Must(t, r.directory.Adopt(t.Context(), ann))
	if r.follow(entry(3, "anew"), "updated") != ann {
		t.Error("the officer's word was not taken")
	}
	r.follow(entry(1, "anew"), "nobody inherits")

	appliancetest.Must(t, r.directory.Adopt(t.Context(), ann))
	r.Advance(24 * time.Hour)
	late := entry(4, "anew")
	late.Created = r.Now()
	r.follow(late, "nobody inherits")
}

func TestANameCountsOnlyForAnImportedSubscriberAndAnOlderEntry(t *testing.T) {
	r := newRig(t, passwords.Never)
	local := r.Invite(t, "local").ID
	r.follow(entry(1, "local"), "created here")
	r.leave(accounts.ShutDeleted, local)
	r.is(local, accounts.Pending)

	ann := r.importOne(importer.Person{Username: "ann", Entry: "7", Attributes: accounts.Attributes{"isMemberOf": {"old"}}}, importer.Options{}).ID
	if other := r.importOne(importer.Person{Username: "bo", Entry: "7"}, importer.Options{Update: true}); other.ID == ann {
		t.Error("a row's number was taken for an identifier")
	}
	e := entry(2, "ann", "memberOf=new")
	e.Created = r.Now().Add(time.Second)
	r.follow(e, "nobody inherits")
	e.Created = r.Now()
	if r.follow(e, "updated"); fmt.Sprint(r.subscriber(ann).Attributes) != "map[memberOf:[new]]" {
		t.Errorf("got %v", r.subscriber(ann).Attributes)
	}
	if got := r.importOne(importer.Person{Username: "ann", Shut: accounts.ShutLocked}, importer.Options{Update: true}); got.Outcome != importer.Present {
		t.Errorf("a file overruled the directory: %+v", got)
	}
	if links, _, _ := r.importer.Links(t.Context(), ""); strings.Contains(fmt.Sprint(links), "local") || strings.Contains(fmt.Sprint(links), local) {
		t.Errorf("the role is told of %+v", links)
	}
}

func TestTheDirectoryLiftsOnlyItsOwnSuspension(t *testing.T) {
	r := newRig(t, passwords.Never)
	byStaff := func(id string) error { return r.Accounts.Suspend(t.Context(), id, "inquiry") }
	requested := func(id string) error {
		return r.Accounts.Decide(t.Context(), id, accounts.Revocation{Reason: "fraud", Decision: accounts.Undecided})
	}
	for i, hold := range []func(string) error{byStaff, byStaff, requested, requested} {
		e := entry(i, fmt.Sprint("user", i))
		id := r.follow(e, "imported")
		if i%2 == 0 {
			r.leave(accounts.ShutDisabled, id)
		}
		appliancetest.Must(t, hold(id))
		r.leave(accounts.ShutDisabled, id)
		r.follow(e, "updated")
		r.is(id, accounts.Suspended)
	}

	id := r.follow(entry(9, "ann"), "imported")
	r.leave(accounts.ShutLocked, id)
	r.refused(r.Accounts.Resume(t.Context(), id, "asked nicely"), "wrong_state")
	appliancetest.Must(t, requested(id))
	appliancetest.Must(t, r.Accounts.Decide(t.Context(), id, accounts.Revocation{Reason: "mistake", Decision: accounts.Denied}))
	r.is(id, accounts.Suspended)
	lockedOut := entry(9, "ann", "sn=New")
	lockedOut.LockedOut = true
	r.follow(lockedOut, "updated")
	r.is(id, accounts.Suspended)
	r.follow(entry(9, "ann"), "updated")
	r.is(id, accounts.Pending)
}

func TestAnOlderReadingUndoesNothing(t *testing.T) {
	r := newRig(t, passwords.Never)
	id, old := r.follow(entry(1, "ann"), "imported"), r.reading()
	r.Advance(time.Second)
	r.leave(accounts.ShutDisabled, id)
	must(r.directory.Follow(t.Context(), old, []directory.Entry{entry(1, "ann")}))
	r.is(id, accounts.Suspended)
	r.follow(entry(1, "ann"), "updated")
	must(r.directory.Suspend(t.Context(), directory.Leavers{Reading: old, Leavers: []directory.Leaver{{ID: id, Why: accounts.ShutLocked}}}))
	r.is(id, accounts.Pending)

	_, err := r.directory.Follow(t.Context(), directory.Reading{ReadAt: r.Now().Add(time.Second)}, []directory.Entry{entry(1, "ann")})
	r.refused(err, "invalid_request")
	r.Advance(-time.Hour) // as keyward clock reset does
	r.leave(accounts.ShutDisabled, id)
	r.is(id, accounts.Suspended)
}

func TestCodesFollowANewAddressOnlyAfterAWeek(t *testing.T) {
	r := newRig(t, passwords.Never)
	id := r.follow(entry(1, "ann", "mail=ann@example.org"), "imported")
	r.follow(entry(1, "ann", "mail=thief@example.org"), "updated")
	r.follow(entry(1, "ann", "mail=thief2@example.org"), "updated")
	s := r.subscriber(id)
	told := slices.IndexFunc(r.Outbox(t), func(m outbox.Message) bool { return m.To == "ann@example.org" })
	if s.CodeAddress(r.Now()) != "ann@example.org" || s.CodeAddress(r.Now().Add(accounts.SettlesIn)) != "thief2@example.org" || told < 0 {
		t.Errorf("got %+v and %+v", s.Unsettled, r.Outbox(t))
	}

	bo := r.follow(entry(2, "bo", "mail=bo@example.org", "memberOf=finance"), "imported")
	r.follow(entry(2, "bo", "mail=ann@example.org"), "mail stays")
	if got := fmt.Sprint(r.subscriber(bo).Attributes); got != "map[mail:[bo@example.org]]" {
		t.Errorf("got %s", got)
	}
}

func TestTooManySuspensionsWaitForAnOfficer(t *testing.T) {
	r := newRig(t, passwords.Never)
	var entries []directory.Entry
	for i := range 80 {
		entries = append(entries, entry(i, fmt.Sprint("user", i)))
	}
	var ids []string
	for _, result := range must(r.directory.Follow(t.Context(), r.reading(), entries)) {
		ids = append(ids, result.ID)
	}
	if !r.leave(accounts.ShutDeleted, ids[:9]...).Held || r.directory.Status().Held != 9 || len(r.Events(t, "alert.raise")) != 1 {
		t.Fatal("9 of 80 were not held, or nobody was told")
	}
	r.is(ids[0], accounts.Pending)
	if r.leave(accounts.ShutDeleted); r.directory.Status().Held != 0 || len(r.Events(t, "alert.dismiss")) != 1 {
		t.Error("a mended directory left the hold")
	}
	if r.leave(accounts.ShutDeleted, ids[:8]...).Held || !r.leave(accounts.ShutDeleted, ids[:9]...).Held {
		t.Fatal("8 of 80 were held, or one more slipped by in a second pass")
	}
	r.Advance(time.Hour)
	r.leave(accounts.ShutDeleted, ids[:9]...)
	r.is(ids[8], accounts.Suspended)

	r.leave(accounts.ShutDeleted, ids...)
	r.refused(r.directory.Approve(t.Context(), 70), "other_count")
	r.is(ids[79], accounts.Pending)
	appliancetest.Must(t, r.directory.Approve(t.Context(), 71))
	r.is(ids[79], accounts.Suspended)
}

func TestTheRoleDoesNothingUntilItIsEnabled(t *testing.T) {
	r := newRig(t, passwords.Never)
	var config directory.Config
	appliancetest.Must(t, config.Resolve())
	off := directory.New(r.Core, r.Accounts, r.importer, r.Passwords, config)
	_, err := off.Follow(t.Context(), r.reading(), []directory.Entry{entry(1, "ann")})
	r.refused(err, "directory_off")
	_, err = off.Suspend(t.Context(), directory.Leavers{Reading: r.reading()})
	r.refused(err, "directory_off")
	for _, bad := range []directory.Config{{Passwords: passwords.Once}, {Enabled: true, Passwords: "yes"}, {SuspendPercent: new(101)}} {
		if bad.Resolve() == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}

func TestPassesThatFailOrStopAreShown(t *testing.T) {
	r := newRig(t, passwords.Never)
	appliancetest.Must(t, r.directory.Report(directory.Pass{Entries: 3}))
	r.Advance(5 * time.Minute)
	appliancetest.Must(t, r.directory.Report(directory.Pass{Failure: "no route"}))
	if s := r.directory.Status(); s.Stopped != "" || s.Entries != 3 {
		t.Errorf("got %+v", s)
	}
	if r.Advance(time.Second); !strings.Contains(r.directory.Status().Stopped, "no route") {
		t.Errorf("got %+v", r.directory.Status())
	}
}

func TestAFileCarriesItsRestrictions(t *testing.T) {
	r, update := newRig(t, passwords.Never), importer.Options{Update: true}
	ann := importer.Person{Username: "ann", PasswordHash: oldHash, Until: r.Now().Add(time.Hour)}
	id := r.importOne(ann, importer.Options{}).ID
	session := must(r.try("ann", "old"))
	r.refused(r.subscriber(id).Owes(), "password_change_required") // it is too short
	if r.Advance(time.Hour); r.live(session) || r.importOne(ann, update).Outcome != importer.Present {
		t.Error("the account outlived its end")
	}
	ann.Until = r.Now().Add(time.Hour)
	r.importOne(ann, update)
	r.is(id, accounts.Active)
	r.Advance(time.Hour)
	appliancetest.Must(t, r.Accounts.Resume(t.Context(), id, "her contract goes on"))
	r.is(id, accounts.Active)

	late := importer.Person{Username: "ann", OTP: []string{"otpauth://totp/x?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"}}
	if got := r.importOne(late, update); got.Added.OTP > 0 || r.subscriber(id).SecondFactorDue.IsZero() {
		t.Errorf("a seed that came too late was taken, or dropped without a duty: %+v", got)
	}
	if got := r.importOne(importer.Person{Username: "cy", Shut: accounts.ShutLocked}, update); got.Outcome != importer.Skipped {
		t.Errorf("a shut account came in: %+v", got)
	}
	for _, temporary := range []bool{true, false} {
		bo := importer.Person{Username: fmt.Sprint("bo", temporary), PasswordHash: oldHash, MustChangePassword: temporary, MustAddFactor: temporary}
		s := r.subscriber(r.importOne(bo, importer.Options{}).ID)
		bo.MustChangePassword = true
		if r.importOne(bo, update); s.MustChangePassword() != temporary || s.SecondFactorDue.IsZero() == temporary || !r.subscriber(s.ID).MustChangePassword() {
			t.Errorf("a temporary password or a demanded factor was lost: %+v", s)
		}
	}
}

func TestWhatADirectoryDemandsIsDemandedOnce(t *testing.T) {
	r := newRig(t, passwords.Never)
	p := r.Enrol(t, "ann")
	appliancetest.Must(t, r.directory.Adopt(t.Context(), p.ID))
	e := entry(1, "ann", "mail=ann@example.org")
	e.Demands = accounts.Demands{NewPassword: true, SecondFactor: true}
	if r.follow(e, "updated"); !r.subscriber(p.ID).MustChangePassword() || r.subscriber(p.ID).SecondFactorDue.IsZero() {
		t.Fatal("a demand was dropped")
	}
	must(r.Binder.SetPassword(t.Context(), p.LogIn(t, authenticators.AAL2), hsm.Secret(secret)))
	if r.follow(e, "present"); r.subscriber(p.ID).MustChangePassword() {
		t.Error("the directory's mark outlived the change")
	}
}

func TestAFileLiftsOnlyWhatItWouldShowAndBringsWhatItDemands(t *testing.T) {
	r, update := newRig(t, passwords.Never), importer.Options{Update: true}
	id, end := r.importOne(importer.Person{Username: "ann"}, importer.Options{}).ID, r.Now().Add(time.Hour)
	r.importOne(importer.Person{Username: "ann", PasswordHash: oldHash, Until: end}, importer.Options{})
	r.importOne(importer.Person{Username: "ann", Shut: accounts.ShutDeleted}, update)
	r.importOne(importer.Person{Username: "ann", NotShut: []accounts.Shut{accounts.ShutDisabled, accounts.ShutMissing}}, update)
	r.is(id, accounts.Suspended)
	r.importOne(importer.Person{Username: "ann", NotShut: []accounts.Shut{accounts.ShutDeleted}}, update)
	if r.is(id, accounts.Active); !r.subscriber(id).Source.Until.Equal(end) {
		t.Error("the end date was lost")
	}

	session := must(r.try("ann", "old"))
	r.importOne(importer.Person{Username: "ann", PasswordHash: "$5$two$oBXqFHOa3jHC0PIkjqms9zeaiK3BxYQczTv1oSc9ZlC", MustChangePassword: true}, update)
	if e := r.subscriber(id).Password().Exposure; r.live(session) || !e.Compromised || e.OnlyWeak {
		t.Errorf("a password that the source has reset is still trusted: %+v", e)
	}

	bo := importer.Person{Username: "bo", PasswordHash: oldHash, OTP: []string{"otpauth://totp/x?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"}, MustAddFactor: true}
	if r.subscriber(r.importOne(bo, importer.Options{}).ID).SecondFactorDue.IsZero() {
		t.Error("the password alone opens services, although the source demands the code")
	}
}
