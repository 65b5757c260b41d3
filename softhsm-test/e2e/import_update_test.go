package e2e

import (
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/client"
)

func saltedSHA(password string) string {
	sum := sha1.Sum([]byte(password + "salt"))
	return "{SSHA}" + base64.StdEncoding.EncodeToString(append(sum[:], "salt"...))
}

// exported is a person as slapcat writes them.
func exported(number int, uid string, lines ...string) string {
	return fmt.Sprintf("dn: uid=%s,dc=example\nobjectClass: inetOrgPerson\nuid: %[1]s\nuserPassword: %s\nentryUUID: 5f0c1b7e-93fc-1041-85a4-%012d\n%s\n\n",
		uid, saltedSHA(goodPassword), number, strings.Join(lines, "\n"))
}

func TestAnUpdateMakesSubscribersFollowAFile(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	sp := a.register(t, samltest.SP{Host: "x.example.org"}, "release=uid,memberOf")
	logIn := func(name string) (string, error) {
		session, err := a.signer.Authenticate(t.Context(), "", client.Claim{Username: name, Password: goodPassword})
		return session.Token, err
	}
	barred := func(name string) {
		t.Helper()
		_, err := logIn(name)
		refused(t, err, http.StatusUnauthorized, "authentication_failed")
	}
	nameID := func(name string) string {
		t.Helper()
		session, err := logIn(name)
		must(t, err)
		return sp.signOn(t, session, "uid").nameID
	}
	run := func(file string, flags ...string) result {
		return a.run(t, append([]string{"subscriber", "import", a.keep(t, "people", file)}, flags...)...)
	}
	day1 := exported(1, "alice", "memberOf: cn=finance,dc=example") + exported(2, "bob") + exported(3, "carol", "sn: Old") + exported(4, "dave")
	day2 := exported(1, "alice") + exported(3, "cnew", "sn: New") + exported(4, "dave", "pwdAccountLockedTime: 000001010000Z")
	run(day1).ok(t)
	carol := nameID("carol")

	contains(t, run(day2).ok(t), "differ from the file, and were left as they are: 3")
	contains(t, run(day2, "--update", "--dry-run").ok(t), "3 to update")
	nameID("dave")
	contains(t, run(day2, "--update").ok(t), "loses memberOf cn=finance", "gains sn New", "renamed from carol", "suspended: locked", "such as bob")
	barred("dave")
	barred("carol")
	if nameID("cnew") != carol || strings.Contains(a.run(t, "subscriber", "show", "alice").ok(t), "finance") {
		t.Error("the rename changed the NameID, or the last group stayed")
	}
	nameID("bob")

	// Another person has bob's name.
	contains(t, run(day2+exported(5, "bob"), "--update", "--suspend-missing").ok(t), "nobody inherits", "suspended: missing", "1 updated")
	barred("bob")

	// A file that could not show a lock lifts none.
	contains(t, run("username,title,enabled\ndave,Dr,yes\n", "--update").ok(t), "gains title Dr")
	barred("dave")
	contains(t, run("username,title\ndave,\n", "--update").ok(t), "loses title Dr")
	contains(t, run(day1, "--update").ok(t), "is open again")
	nameID("dave")
	barred("bob")
	run(day1, "--update", "--suspend-missing").ok(t)
	nameID("bob")

	a.run(t, "subscriber", "rename", "carol", "cmiller").ok(t)
	a.run(t, "subscriber", "rename", "alice", "carol").fails(t, "is or was in use")
	if nameID("cmiller") != carol {
		t.Error("the rename changed the NameID")
	}

	run("username\nu1\nu2\nu3\n").ok(t)
	shut := "username,enabled\nu1,no\nu2,no\nu3,yes\n"
	run(shut, "--update", "--suspend-missing").fails(t, "would suspend 6 of 7", "--suspend-up-to 6")
	nameID("dave")
	contains(t, run(shut, "--update", "--suspend-missing", "--suspend-up-to", "6").ok(t), "6 updated")
	barred("dave")
}

func TestAdoptingEveryoneLeavesOutTheLeavers(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	a.run(t, "subscriber", "import", a.keep(t, "1", exported(1, "ann")+exported(2, "bo"))).ok(t)
	a.run(t, "subscriber", "import", a.keep(t, "2", exported(1, "ann")), "--update", "--suspend-missing").ok(t)
	contains(t, a.run(t, "directory", "adopt", "--all").ok(t), "Subscribers: 1.", "shut them: 1.")
	contains(t, a.run(t, "subscriber", "import", a.keep(t, "3", exported(3, "ann")+exported(4, "bo")), "--update").ok(t), "nobody inherits", "1 skipped")
}
