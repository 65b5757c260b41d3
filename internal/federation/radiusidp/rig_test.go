package radiusidp_test

import (
	"strings"
	"testing"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

const password = logintest.Password

type change = radiusidp.Change

// got ends the test, by panicking, at an error that no test expects.
func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is an appliance with one person, Ada, and one client, vpn.
type rig struct {
	*logintest.Rig
	*protocols.Set
	t   *testing.T
	ada *logintest.Person
}

func newRig(t *testing.T, way radiusidp.Way) *rig {
	r := &rig{Rig: logintest.New(t), t: t}
	r.Set = protocols.New(r.Core, r.Accounts, r.Login, approval.New(r.Core), federation.Names{})
	r.ada = r.Enrol(t, "ada")
	_, _, err := r.RADIUS.Add(t.Context(), "vpn", change{Networks: &[]string{"192.0.2.0/24"}, Login: new(string(way))})
	appliancetest.Must(t, err)
	return r
}

func (r *rig) set(c change) *federation.RelyingParty {
	r.t.Helper()
	party, _, err := r.RADIUS.Change(r.t.Context(), "vpn", c)
	appliancetest.Must(r.t, err)
	return party
}

func (r *rig) edit(fn func(*accounts.Subscriber)) {
	r.t.Helper()
	appliancetest.Must(r.t, r.Accounts.Edit(r.t.Context(), r.ada.ID, audit.Event{Kind: "test"}, func(_ *store.Tx, s *accounts.Subscriber) error {
		fn(s)
		return nil
	}))
}

func (r *rig) account() *accounts.Subscriber { return got(r.Accounts.Show(r.t.Context(), r.ada.ID)) }

func (r *rig) code() string { return string(r.ada.Code(r.t)) }

// wrongCode is no code of the steps around now.
func (r *rig) wrongCode() string { return string(r.ada.CodeAt(r.t, r.Now().AddDate(-1, 0, 0))) }

func request(username, field string) radiuscall.Request {
	return radiuscall.Request{
		Client: "vpn", From: "192.0.2.7", SecretNumber: 1, MessageAuthenticator: true, Method: radiuscall.PAP,
		Username: []byte(username), Password: []byte(field),
	}
}

func attribute(a radiuscall.Answer, number int) string {
	var values []string
	for _, each := range a.Attributes {
		if each.Type == number {
			values = append(values, string(each.Value))
		}
	}
	return strings.Join(values, "|")
}

// want checks a verdict, and a part of its Reply-Message.
func (r *rig) want(q radiuscall.Request, verdict radiuscall.Verdict, saying string) radiuscall.Answer {
	r.t.Helper()
	a, err := r.RADIUS.Decide(r.t.Context(), q)
	if err != nil || a.Verdict != verdict || !strings.Contains(attribute(a, 18), saying) {
		r.t.Fatalf("got %s %q (%v), want %s %q", a.Verdict, attribute(a, 18), err, verdict, saying)
	}
	return a
}

func (r *rig) accepts(q radiuscall.Request) radiuscall.Answer {
	r.t.Helper()
	return r.want(q, radiuscall.Accept, "")
}

func (r *rig) fails(q radiuscall.Request) {
	r.t.Helper()
	r.want(q, radiuscall.Reject, "Login failed.")
}

func (r *rig) unanswered(q radiuscall.Request, code string) {
	r.t.Helper()
	if a, err := r.RADIUS.Decide(r.t.Context(), q); err == nil || refusal.Code(err) != code {
		r.t.Errorf("got %s and %q (%v), want %q", a.Verdict, refusal.Code(err), err, code)
	}
}

// challenged returns the second request of a login.
func (r *rig) challenged(username, first, code string) radiuscall.Request {
	r.t.Helper()
	second := request(username, code)
	second.State = []byte(attribute(r.want(request(username, first), radiuscall.Challenge, "Code"), 24))
	return second
}

func (r *rig) failures(passwords, codes int) {
	r.t.Helper()
	if f := r.account().Failures; f[authenticators.Password] != passwords || f[authenticators.OTP] != codes {
		r.t.Errorf("the failures are %v, want %d passwords and %d codes", f, passwords, codes)
	}
}

func (r *rig) last(kind string) audit.Event {
	r.t.Helper()
	all := r.Events(r.t, kind)
	if len(all) == 0 {
		r.t.Fatalf("there is no %s event", kind)
	}
	return all[len(all)-1]
}
