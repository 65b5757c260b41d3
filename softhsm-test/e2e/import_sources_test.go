package e2e

import (
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/signer/client"
)

// The files are model-written. Their seed is that of RFC 4226, whose codes are these.
func TestPeopleFromOtherSystemsLogInNoWeaker(t *testing.T) {
	t.Parallel()
	const seed, code1, code2 = "12345678901234567890", "287082", "359152"
	a := start(t, "--assertion-key", "p-256", "--profile", "idme-crp-5")
	sp := a.register(t, samltest.SP{Host: "x.example.org"}, "min_aal=1")
	base := base64.StdEncoding.EncodeToString
	digest, err := pbkdf2.Key(sha256.New, goodPassword, []byte("saltsalt"), 1000, 32)
	must(t, err)
	hash := "$pbkdf2-sha256$1000$c2FsdHNhbHQ$" + base(digest)
	run := func(name, file string, flags ...string) string {
		t.Helper()
		return a.run(t, append([]string{"subscriber", "import", a.keep(t, name, file)}, flags...)...).ok(t)
	}
	logIn := func(name, code string, want client.Level) string {
		t.Helper()
		session, err := a.signer.Authenticate(t.Context(), "", client.Claim{Username: name, Password: goodPassword, OTP: code})
		if must(t, err); session.AAL != want {
			t.Fatalf("%s reached %s, not %s", name, session.AAL, want)
		}
		return session.Token
	}

	contains(t, run("ipa.ldif", "dn: ipatokenUniqueID=1\nobjectClass: ipatokenHOTP\nipatokenOwner: uid=ann\nipatokenOTPkey: "+seed+
		"\nipatokenHOTPcounter: 1\n\ndn: uid=ann\nuid: ann\nuserPassword: "+hash+"\n\ndn: uid=sam\nuid: sam\nuserPassword: {SASL}sam@X\n\n"+
		"dn: uid=gone\nuid: gone\nnsAccountLock: TRUE\nuserPassword: "+hash),
		"2 imported", "gone", "disabled", "not people: 1", "(ann)", "assumed: SHA-1, 6 digits", "(sam)", "{SASL}")
	logIn("ann", code1, 2)

	realms := fmt.Sprintf(`[{"realm":"master","users":[]},{"realm":"staff","users":[{"username":"bo","requiredActions":["UPDATE_PASSWORD"],
		"credentials":[{"type":"password","algorithm":"pbkdf2-sha256","hashIterations":1000,
		"salt":"c2FsdHNhbHQ=","hashedSaltedValue":%q}]}]}]`, base(digest))
	run("realms.json", realms, "--realm", "staff")
	_, err = sp.trySignOn(t, logIn("bo", "", 1))
	refused(t, err, http.StatusForbidden, "password_change_required")

	// The second factors come in files of their own.
	table := strings.ReplaceAll("UserName,PasswordHash,TwoFactorEnabled,api_key\ncy,#,1,x\ndi,#,1,x\ned,#,1,x\nfay,#,1,x\ngus,#,0,\n", "#", hash)
	contains(t, run("users.csv", table, "--ignore-column", "api_key"), "1 imported", "4 skipped", "--factors-later")
	contains(t, run("users.csv", table, "--ignore-column", "api_key", "--factors-later"), "4 imported", "no access until")
	_, err = sp.trySignOn(t, logIn("fay", "", 1))
	refused(t, err, http.StatusForbidden, "second_factor_required")
	contains(t, run("users.oath", fmt.Sprintf("HOTP cy - %x 1 %s\nHOTP new - %x\n", seed, code1, "another seed of 20 b")), "(new)", "no service opens")
	must(t, os.Mkdir(a.path("di"), 0o700))
	must(t, os.WriteFile(a.path("di/.google_authenticator"), []byte("GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ\n\" HOTP_COUNTER 1\n"), 0o600))
	contains(t, a.run(t, "subscriber", "import", a.path("di/.google_authenticator")).ok(t), "1 extended")
	key := webauthntest.NewMaker().New(devOrigin, webauthntest.None, webauthntest.EdDSA)
	key.Scope = "localhost"
	contains(t, run("u2f_keys", "ed:"+base(key.ID)+","+base(key.Key.Public().(ed25519.PublicKey))+",eddsa,+presence"), "webauthn.rp_id")
	sp.signOn(t, logIn("cy", code2, 2))
	logIn("di", code1, 2)
	a.logInByKey(t, logIn("ed", "", 1), "", key.Get, 2)

	// Under this profile an address is one person's, and the file's order decides whose.
	var sharers strings.Builder
	for i := range 20 {
		fmt.Fprintf(&sharers, "first%d,%[1]d@example.org\nlater%[1]d,%[1]d@example.org\n", i)
	}
	contains(t, run("shared.csv", "username,mail\n"+sharers.String(), "--dry-run"), "Warning for 20", "and 15 more", "same mail address")
	if report := run("shared.csv", "username,mail\n"+sharers.String()); strings.Contains(report, "first") || !strings.Contains(report, "20 skipped") {
		t.Errorf("the earlier row does not keep the address:\n%s", report)
	}
}
