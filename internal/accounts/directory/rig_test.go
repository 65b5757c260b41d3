package directory_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
)

const (
	secret = "plum orchard under snow"
	// oldHash is from `openssl passwd -5 -salt one old`.
	oldHash = "$5$one$UR3NGpB3QOVYgKMqVnTCKtqqjDZq0QCVk9PrHre/Wh/"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is the daemon's side alone. Its checker is a simulation of keyward directory.
type rig struct {
	*logintest.Rig
	t         *testing.T
	importer  *importer.Importer
	directory *directory.Directory

	mu sync.Mutex
	// answer is given for the password right, or for any if that is empty. Asked has those passed on.
	answer passwords.Answer
	right  string
	asked  []string
}

func newRig(t *testing.T, mode passwords.Mode) *rig {
	r := &rig{Rig: logintest.New(t), t: t, answer: passwords.Answer{Right: true}, right: secret}
	config := directory.Config{Enabled: true, Passwords: mode}
	appliancetest.Must(t, config.Resolve())
	r.importer = importer.New(r.Core, r.Accounts, r.Passwords, nil, federation.SameAttribute)
	r.directory = directory.New(r.Core, r.Accounts, r.importer, r.Passwords, config)
	return r
}

func (r *rig) startChecker() *rig {
	ended, cancel := context.WithCancel(r.t.Context())
	cancel()
	r.directory.Checks.Next(ended) // so that it counts as there before its goroutine runs
	go func() {
		for q := r.directory.Checks.Next(r.t.Context()); q.ID != ""; q = r.directory.Checks.Next(r.t.Context()) {
			r.mu.Lock()
			answer := r.answer
			answer.Right = answer.Right && (r.right == "" || r.right == string(q.Password))
			if len(q.Password) > 0 {
				r.asked = append(r.asked, string(q.Password))
			}
			r.mu.Unlock()
			r.directory.Checks.Reply(q.ID, answer)
		}
	}()
	return r
}

func (r *rig) say(right string, answer passwords.Answer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.right, r.answer = right, answer
}

func (r *rig) passedOn() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.asked)
}

func entry(number int, username string, pairs ...string) directory.Entry {
	e := directory.Entry{Entry: fmt.Sprintf("5f0c1b7e-93fc-1041-85a4-%012d", number), Username: username, Attributes: accounts.Attributes{}}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		e.Attributes[name] = append(e.Attributes[name], value)
	}
	return e
}

func (r *rig) reading() directory.Reading { return directory.Reading{ReadAt: r.Now()} }

// follow sends an entry after a dry run. Want is an outcome, or part of a reason.
func (r *rig) follow(e directory.Entry, want string) string {
	r.t.Helper()
	dry := must(r.directory.Follow(r.t.Context(), directory.Reading{ReadAt: r.Now(), DryRun: true}, []directory.Entry{e}))[0]
	got := must(r.directory.Follow(r.t.Context(), r.reading(), []directory.Entry{e}))[0]
	if dry.Outcome != got.Outcome || string(got.Outcome) != want && !strings.Contains(got.Reason, want) {
		r.t.Fatalf("got %+v after the dry run's %+v, want %q", got, dry, want)
	}
	return got.ID
}

func (r *rig) importOne(p importer.Person, opts importer.Options) importer.Result {
	return must(r.importer.Import(r.t.Context(), []importer.Person{p}, opts))[0]
}

func (r *rig) leave(why accounts.Shut, ids ...string) directory.Suspended {
	pass := directory.Leavers{Reading: r.reading()}
	for _, id := range ids {
		pass.Leavers = append(pass.Leavers, directory.Leaver{ID: id, Why: why})
	}
	return must(r.directory.Suspend(r.t.Context(), pass))
}

func (r *rig) subscriber(id string) *accounts.Subscriber {
	return must(r.Accounts.Show(r.t.Context(), id))
}

func (r *rig) is(id string, want accounts.State) {
	r.t.Helper()
	if got := r.subscriber(id).State; got != want {
		r.t.Fatalf("the subscriber is %s, want %s", got, want)
	}
}

func (r *rig) try(username, password string) (login.SessionToken, error) {
	r.Advance(time.Second)
	claim := login.Claim{Username: username, Evidence: logintest.Evidence{authenticators.Password: hsm.Secret(password)}}
	token, _, err := r.Login.Authenticate(r.t.Context(), claim)
	return token, err
}

func (r *rig) refused(err error, code string) {
	r.t.Helper()
	if refusal.Code(err) != code {
		r.t.Fatalf("got %v, want %q", err, code)
	}
}

func (r *rig) fails(username, password, code string) {
	r.t.Helper()
	_, err := r.try(username, password)
	r.refused(err, code)
}

func (r *rig) live(token login.SessionToken) bool {
	_, err := r.Binder.Authorise(r.t.Context(), token, changes.AcceptTerms)
	return err == nil
}

func (r *rig) events() uint64 { return must(r.Audit.Status(r.t.Context())).Events }
