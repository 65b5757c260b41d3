package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"mime/quotedprintable"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/browsertest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/smtptest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

const invitationCode = `(?:[A-Z2-7]{7}-){3}[A-Z2-7]{5}`

// startRollout has bind_at_aal2, and ann and bob, who are staff and have only a password. Bob has no mail.
func startRollout(t *testing.T) (*appliance, *frontEnd) {
	t.Helper()
	a := create(t)
	front := a.frontEnd(t, "http://localhost:%d")
	profile := a.keep(t, "ours.toml", "base = 'nist-800-63b-3'\nlevels.bind_at_aal2 = true\n")
	a.set(t, "", "issuer = '"+front.url+"'", "profile = '"+profile+"'")
	a.serve(t)
	for _, name := range []string{"ann", "bob"} {
		_, err := a.signer.SetPassword(t.Context(), a.invite(t, name).enrolment, goodPassword)
		must(t, err)
		contains(t, a.run(t, "subscriber", "set", name, "--add-value", "memberOf=cn=staff,dc=example").ok(t), "Added", "cn=staff,dc=example")
	}
	a.run(t, "subscriber", "set", "bob", "--remove", "mail", "-a", "displayName=Bob <b>Ωρίων</b>", "-a", "postalAddress=1 High Street$Oxford").ok(t)
	return a, front
}

func says(t *testing.T, table string, rows ...string) {
	t.Helper()
	contains(t, regexp.MustCompile(` +`).ReplaceAllString(table, " "), rows...)
}

func TestASecondFactorIsRolledOutByMail(t *testing.T) {
	t.Parallel()
	a, front := startRollout(t)
	wiki, v := a.register(t, samltest.SP{Host: "wiki.example.org"}, "min_aal=1"), front.visitor(t)
	invite := []string{"rollout", "invite", "--group", "staff", "--mail", "--required-from", "2090-07-01"}
	a.run(t, "rollout", "invite", "--mail").fails(t, "say whom")
	a.run(t, "rollout", "invite", "--mail", "--group", "stuff").fails(t, "nobody is found")
	says(t, a.run(t, append(invite, "--dry-run")...).ok(t), "ann@example.org", "Invited (dry run) 1", "No address for mail 1")
	says(t, a.run(t, "rollout", "status").ok(t), "not invited 2", "With no date set 2")
	says(t, a.run(t, invite...).ok(t), "Invited 1", "Required from 2090-07-01 2")
	says(t, a.run(t, invite...).ok(t), "Invited 0", "Invited already 1")
	contains(t, a.run(t, "report", "--json").stdout, "can add a first second factor")

	server := &smtptest.Server{}
	notifier := tokenInput(t, fmt.Sprintf("[smtp]\nserver = %q\ntls = 'none'\nfrom = 'idp@example.org'\n", server.Start(t)))
	a.run(t, "notify", notifier, "--once").ok(t)
	var mail []byte
	for _, one := range server.Mail() {
		if _, body, _ := strings.Cut(one, "A second factor"); body != "" {
			mail, _ = io.ReadAll(quotedprintable.NewReader(strings.NewReader(body)))
		}
	}
	contains(t, string(mail), front.url+"/invitation", "1 July 2090")
	code := regexp.MustCompile(invitationCode).FindString(string(mail))

	t.Log("She is told the date, once, and may still go on.")
	told := wiki.arrive(t, v, "", "").submit(t, "/login", "username", "ann", "password", goodPassword).is(t, http.StatusOK, "From 1 July 2090")
	wiki.receives(t, told.follow(t, "/continue"), "Success")

	t.Log("After the date, only the invitation leads on.")
	a.run(t, "rollout", "require", "ann", "--from", "2020-01-01").ok(t)
	v.get(t, "/account/app").submit(t, "/account/app").is(t, http.StatusOK, "Invitation code")
	scan := wiki.arrive(t, v, "", "").is(t, http.StatusOK, "until you have added").
		submit(t, "/factor", "code", "WRONG").is(t, http.StatusUnprocessableEntity, "not accepted").
		submit(t, "/factor", "code", strings.ToLower(code)).follow(t, "/account/app").submit(t, "/account/app")
	uri, err := url.Parse(scan.hidden().Get("uri"))
	must(t, err)
	phone := &app{uri: uri}
	wiki.receives(t, scan.submit(t, "/confirm", "otp", phone.code(t)).follow(t, "/continue").submit(t, "/verify", "otp", phone.code(t)), "Success")
	wiki.arrive(t, front.visitor(t), "", "").submit(t, "/login", "username", "ann", "password", goodPassword).is(t, http.StatusOK, "Code from your app")

	says(t, a.run(t, "rollout", "status").ok(t), "done 1", "no address for mail 1")
	says(t, a.run(t, "rollout", "status", "--left").ok(t), "bob uninvited")

	t.Log("Joiners get their enrolment codes in the same way, here one an hour.")
	for _, name := range []string{"cy", "di"} {
		a.run(t, "subscriber", "add", name, "-a", "mail="+name+"@example.org").ok(t)
	}
	joiners := []string{"rollout", "invite", "cy", "DI", "--mail", "--again", "--per-hour", "1"}
	says(t, a.run(t, joiners...).ok(t), "Invited 0", "Not enrolled at all 2")
	says(t, a.run(t, append(joiners, "--joiners")...).ok(t), "Invited 2")
	a.run(t, "notify", notifier, "--once").ok(t)
	if sent := strings.Count(strings.Join(server.Mail(), ""), "Subject: Set up your account"); sent != 1 {
		t.Errorf("%d enrolment codes left at once", sent)
	}
	if strings.Contains(a.log(t)+fmt.Sprint(a.events(t, "invitation.issue"), a.events(t, "invitation.accept")), code) {
		t.Error("the code is in a log")
	}
}

func TestASecondFactorIsRolledOutByLetter(t *testing.T) {
	t.Parallel()
	b := tab{browsertest.Start(t), t}
	a, front := startRollout(t)
	file := a.path("letters.html")
	invite := []string{"rollout", "invite", "--all", "--letters", file, "--sender", "Example University", "--postal", "postalAddress"}
	a.run(t, "rollout", "invite", "--all", "--letters", a.path("absent/letters.html")).fails(t, "no such file")
	says(t, a.run(t, append(invite, "--required-from", "2090-07-01")...).ok(t), "Invited 2")
	a.run(t, append(invite, "--again")...).fails(t, "a new file")
	says(t, a.run(t, "rollout", "status").ok(t), "outstanding 2")
	info, err := os.Stat(file)
	must(t, err)
	letters, err := os.ReadFile(file)
	must(t, err)
	contains(t, string(letters), "Bob &lt;b&gt;", "<bdi>Oxford", front.url+"/invitation")
	codes := regexp.MustCompile(invitationCode).FindAllString(string(letters), -1)
	if info.Mode().Perm() != 0o600 || len(codes) != 2 {
		t.Fatalf("the file has mode %s and %d codes", info.Mode(), len(codes))
	}
	if dir := os.Getenv("KEYWARD_SCREENSHOTS"); dir != "" {
		must(t, os.WriteFile(filepath.Join(dir, "letters.html"), letters, 0o600))
	}

	b.Plug(t, browsertest.SecurityKey)
	b.narrow()
	b.open(front.url+"/invitation", "code from your invitation")
	b.look("invitation")
	b.fill("Username", "bob", "Password", goodPassword, "Invitation code", codes[0])
	b.press("Continue", "not accepted")
	b.look("invitation-code")
	b.fill("Invitation code", codes[1])
	b.press("Continue", "Security key")
	b.look("second-factor")
	b.press("Security key", "cannot be phished")
	b.press("Add it", "ready to use")

	says(t, a.run(t, "rollout", "withdraw", "--all").ok(t), "withdrawn: 1")
	says(t, a.run(t, "rollout", "status").ok(t), "done 1", "not invited 1")
}

// BenchmarkRollout invites as many people as -benchtime Nx says, by mail and then again by letter.
func BenchmarkRollout(b *testing.B) {
	dir := testenv.ShortDir(b)
	people := writeLines(b, filepath.Join(dir, "people.csv"), "username,mail,password\n", func(line []byte, i int) []byte {
		return fmt.Appendf(line, "user%d,user%[1]d@example.org,{SSHA}%s\n", i, base64.StdEncoding.EncodeToString([]byte(rand.Text()[:24])))
	})
	profile := filepath.Join(dir, "ours.toml")
	must(b, os.WriteFile(profile, []byte("base = 'nist-800-63b-3'\nlevels.bind_at_aal2 = true\n"), 0o600))
	serveForBenchmark(b, dir, fmt.Sprintf("profile = %q\n", profile))
	run := func(metric, want string, args ...string) {
		began := time.Now()
		out, err := command(b.Context(), "keyward", append(args, "--json", "--socket", filepath.Join(dir, "a", "admin.sock"))...).CombinedOutput()
		if err != nil || !strings.Contains(string(out), fmt.Sprintf("%q: %d", want, b.N)) {
			b.Fatalf("%v: %.500s", err, out)
		}
		b.ReportMetric(time.Since(began).Seconds(), "s-"+metric)
	}
	run("import", "imported", "subscriber", "import", people)
	run("mail", "invited", "rollout", "invite", "--all", "--mail", "--required-from", "2090-07-01")
	run("letters", "invited", "rollout", "invite", "--all", "--again", "--letters", filepath.Join(dir, "letters.html"))
	run("status", "outstanding", "rollout", "status")
	letters, err := os.ReadFile(filepath.Join(dir, "letters.html"))
	if codes := regexp.MustCompile(invitationCode).FindAll(letters, -1); err != nil || len(codes) != b.N {
		b.Fatalf("the letters have %d codes: %v", len(codes), err)
	}
}
