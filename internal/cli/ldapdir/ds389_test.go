package ldapdir

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/testkit/ldaptest"
)

func Test389(t *testing.T) {
	if os.Getenv("KEYWARD_TEST_389") == "" {
		t.Skip("make test-389 runs it")
	}
	const crowd = 5100
	s := ldaptest.DS389(t, crowd)
	for _, setting := range [][2]string{{"passwordLockout", "on"}, {"passwordMaxFailure", "3"}, {"passwordExp", "on"}} {
		s.Set(t, "cn=config", setting[0], setting[1])
	}
	ann := s.AddPerson(t, "ann")
	inner := s.AddGroup(t, "inner", ann)
	outer := s.AddGroup(t, "outer", inner)
	s.Shut(t, s.AddPerson(t, "disabled"), true)
	s.Set(t, s.AddPerson(t, "aged"), "passwordExpirationTime", ago(time.Hour))
	guessed := s.AddPerson(t, "guessed")
	for range 3 {
		wantError(t, s.Bind(guessed, "wrong"), "")
	}
	s.Set(t, "cn=config", "passwordMustChange", "on")
	s.SetPassword(t, s.AddPerson(t, "reset"), ldaptest.Password)

	d := load(t, s, fmt.Sprintf("servers = [%q]", s.StartTLSURL))
	s.Set(t, s.BindDN, "nsSizeLimit", "100")
	s.Set(t, s.BindDN, "nsLookThroughLimit", "1000")
	wantNoReading(t, d, "nsLookThroughLimit")
	for _, limit := range []string{"nsSizeLimit", "nsLookThroughLimit", "nsIDListScanLimit", "nsTimeLimit"} {
		s.Set(t, s.BindDN, limit, "-1")
	}
	people, reading := read(t, d)
	if got := people["ann"]; len(people) != crowd+5 || len(reading.Problems) > 0 || got.Entry != s.Get(t, ann, "nsUniqueId")[0] ||
		!slices.Equal(got.Attributes["memberOf"], []string{inner, outer}) || got.EntryCreated.IsZero() {
		t.Errorf("got %d people, the problems %q and %+v", len(people), reading.Problems, got)
	}
	if people["disabled"].Shut != accounts.ShutDisabled || people["guessed"].Shut != accounts.ShutLockedOut || people["aged"].Shut != "" {
		t.Errorf("got %+v, %+v and %+v", people["disabled"], people["guessed"], people["aged"])
	}
	s.Rename(t, ann, "anne", ldaptest.People)
	mustChange := Check{Right: true, MustChange: true}
	for name, want := range map[string]Check{
		"ann": {Right: true}, "aged": mustChange, "reset": mustChange, "disabled": {}, "guessed": {}, "crowd1": {},
	} {
		wantCheck(t, d, people[name], "wrong", Check{})
		wantCheck(t, d, people[name], ldaptest.Password, want)
	}
	// The server's own answers, without the marks.
	blind := load(t, s, `people.ignore_marks = ["passwordExpirationTime", "accountUnlockTime"]`)
	for name, want := range map[string]Check{"aged": mustChange, "reset": mustChange, "guessed": {}} {
		wantCheck(t, blind, people[name], ldaptest.Password, want)
	}

	s.Set(t, ldaptest.Base, "aci", `(targetattr != "userPassword || nsAccountLock")(version 3.0; acl "r"; allow (read, search) userdn = "ldap:///all";)`)
	wantNoReading(t, d, "may not read nsAccountLock")
}
