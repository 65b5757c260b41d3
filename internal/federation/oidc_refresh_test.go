package federation_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

func TestARefreshTokenWorksOnceAndItsReuseEndsTheFamily(t *testing.T) {
	r := newRig(t)
	a, other := r.addApp("app", clientChange{}), r.addApp("other", clientChange{})
	first, unrelated := a.tokens(nil), a.tokens(nil)
	second := got(a.refresh(first, ""))
	third := got(a.refresh(second, ""))
	for _, tokens := range []openid.Tokens{first, third} {
		wantCode(t, failure(other.refresh(tokens, "")), "invalid_grant")
		wantCode(t, failure(a.info(tokens)), "")
	}
	wantCode(t, failure(a.refresh(openid.Tokens{Refresh: third.Access}, "")), "invalid_grant")
	wantCode(t, failure(a.info(openid.Tokens{Access: third.Refresh})), "invalid_token")

	wantCode(t, failure(a.refresh(first, "")), "invalid_grant")
	for _, tokens := range []openid.Tokens{first, second, third} {
		wantCode(t, failure(a.info(tokens)), "invalid_token")
		wantCode(t, failure(a.refresh(tokens, "")), "invalid_grant")
	}
	if events := r.Events(t, "oidc.revoke"); len(events) != 1 || events[0].Cause != "refresh_token_reused" || events[0].Subject != r.ada.ID {
		t.Errorf("%+v", events)
	}

	var racers sync.WaitGroup
	var won atomic.Int32
	for range 8 {
		racers.Go(func() {
			if failure(a.refresh(unrelated, "")) == nil {
				won.Add(1)
			}
		})
	}
	if racers.Wait(); won.Load() != 1 {
		t.Errorf("%d won the race", won.Load())
	}

	code := a.code(nil)
	descendant := got(a.refresh(got(a.redeem(code, "", nil)), ""))
	wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
	wantCode(t, failure(a.refresh(descendant, "")), "invalid_grant")
}

func TestRefreshTokensEndWithWhatTheyRestOn(t *testing.T) {
	r := newRig(t)
	changing := func(c clientChange) func(*app, *logintest.Person) error {
		return func(a *app, _ *logintest.Person) error { return failure(a.change(c)) }
	}
	editing := func(edit func(*accounts.Subscriber, *logintest.Person) error) func(*app, *logintest.Person) error {
		return func(_ *app, p *logintest.Person) error {
			return r.Accounts.Edit(t.Context(), p.ID, audit.Event{}, func(_ *store.Tx, s *accounts.Subscriber) error { return edit(s, p) })
		}
	}
	for name, end := range map[string]func(*app, *logintest.Person) error{
		"idle":      func(*app, *logintest.Person) error { r.Advance(25 * time.Minute); return nil },
		"logout":    func(*app, *logintest.Person) error { return r.Login.Logout(t.Context(), r.session) },
		"staff":     func(_ *app, p *logintest.Person) error { return r.Login.EndAll(t.Context(), p.ID) },
		"suspended": editing(func(s *accounts.Subscriber, _ *logintest.Person) error { return s.Become(accounts.Suspended) }),
		"weakened": editing(func(s *accounts.Subscriber, p *logintest.Person) error {
			return s.Authenticator(p.App).Become(accounts.Suspended)
		}),
		"attribute": func(_ *app, p *logintest.Person) error {
			return r.Accounts.SetAttributes(t.Context(), p.ID, accounts.Attributes{"mail": {"other@example.org"}})
		},
		"duty": editing(func(s *accounts.Subscriber, _ *logintest.Person) error {
			s.Password().Exposure.Compromised = true
			return nil
		}),
		"level": changing(clientChange{Policy: change{MinAAL: new(3)}}),
		"rule":  changing(clientChange{Policy: change{Allow: &[]string{"memberOf=payroll"}}}),
		"sub":   changing(clientChange{Policy: change{Sector: new("library")}}),
		"secret": func(a *app, _ *logintest.Person) (err error) {
			a.secret, err = a.change(clientChange{NewSecret: true})
			return err
		},
	} {
		t.Log(name)
		person, a := r.Enrol(t, name), r.addApp(name, clientChange{Policy: releasing("mail")})
		r.session = person.LogIn(t, 2)
		tokens := a.tokens(fields{"acr_values": aal1}, "mail")
		r.Advance(9 * time.Minute) // a refresh is not the person's doing, and keeps no session from going idle
		if tokens = got(a.refresh(tokens, "")); a.introspect(tokens.Refresh)["active"] != true {
			t.Error("a new refresh token is not active")
		}
		wantCode(t, end(a, person), "")
		if answer := a.introspect(tokens.Refresh); len(answer) != 1 || answer["active"] != false {
			t.Errorf("%v", answer)
		}
		wantCode(t, failure(a.refresh(tokens, "")), "invalid_grant")
	}
	r.session = r.ada.LogIn(t, 1)
	a := r.addApp("app", clientChange{})
	tokens := a.tokens(nil)
	got(a.change(set(settings{Refresh: new(false)})))
	wantCode(t, failure(a.refresh(tokens, "")), "unauthorized_client")
	if len(a.tokens(nil).Refresh) > 0 || a.introspect(tokens.Refresh)["active"] != false {
		t.Error("a client without refresh tokens has one")
	}
}

func TestAClientRevokesAndIntrospectsOnlyItsOwnTokens(t *testing.T) {
	r := newRig(t)
	a, other, public := r.addApp("app", clientChange{}), r.addApp("other", clientChange{}), r.addApp("public", set(settings{Public: true}))
	first := a.tokens(nil)
	second := got(a.refresh(first, ""))
	answer := a.introspect(second.Access)
	if answer["active"] != true || answer["sub"] != payloadOf(first)["sub"] || answer["token_type"] != "Bearer" || answer["client_id"] != "app" ||
		answer["exp"] != float64(r.Now().Add(10*time.Minute).Unix()) || a.introspect(first.Refresh)["active"] != false {
		t.Errorf("%v", answer)
	}
	for _, token := range [][]byte{second.Access, second.Refresh, []byte("unknown")} {
		wantCode(t, other.revoke(token), "")
		wantCode(t, (&app{r, "app", strings.Repeat("x", 52)}).revoke(token), "invalid_client")
		wantCode(t, failure(r.OIDC.Introspect(t.Context(), public.call("", fields{"token": string(token)}))), "invalid_client")
		if answer := other.introspect(token); len(answer) != 1 {
			t.Errorf("another client was told %v", answer)
		}
	}
	wantCode(t, failure(a.info(second)), "")
	wantCode(t, a.revoke(nil), "invalid_request")
	wantCode(t, a.revoke(second.Access), "")
	wantCode(t, failure(a.info(second)), "invalid_token")
	third := got(a.refresh(second, ""))
	wantCode(t, a.revoke(third.Refresh), "")
	wantCode(t, failure(a.refresh(third, "")), "invalid_grant")
	wantCode(t, failure(a.info(first)), "invalid_token")

	tokens := a.tokens(nil)
	got(a.change(clientChange{Policy: change{Allow: &[]string{"memberOf=payroll"}}}))
	if a.introspect(tokens.Access)["active"] != false {
		t.Error("the access token of someone whom the rule leaves out is active")
	}
	if events := r.Events(t, "oidc.introspect"); events[len(events)-1].Cause != "not_allowed" {
		t.Errorf("%+v", events[len(events)-1])
	}
}

// The other cases of the OpenID Foundation's Basic OP plan are in TestBasicOP, in softhsm-test/e2e.
func TestBasicOPOverTime(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{})
	t.Run("oidcc-codereuse-30seconds", func(t *testing.T) {
		code := a.code(noPKCE())
		tokens := got(a.redeem(code, "", fields{"code_verifier": ""}))
		a.Advance(30 * time.Second)
		wantCode(t, failure(a.redeem(code, "", fields{"code_verifier": ""})), "invalid_grant")
		wantCode(t, failure(a.info(tokens)), "invalid_token")
	})
	t.Run("oidcc-max-age-1", func(t *testing.T) {
		a.Advance(2 * time.Second)
		handle := got(a.request(fields{"max_age": "1"})).Handle
		wantCode(t, failure(a.answer(handle, choice{})), "step_up_required")
		a.session = a.ada.LogIn(t, 1)
		if c := payloadOf(got(a.redeem(got(a.answer(handle, choice{})).Get("code"), "", nil))); c["auth_time"] != float64(a.Now().Unix()) {
			t.Errorf("%v", c)
		}
	})
}
