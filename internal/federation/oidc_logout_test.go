package federation_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/store"
)

const (
	goodbye     = "https://app.example.org/goodbye"
	backChannel = "https://app.example.org/logout"
)

func TestAClientsLogoutIsUnaskedOnlyWithAnIDTokenOfTheSession(t *testing.T) {
	r := newRig(t)
	a, other := r.addApp("app", set(settings{PostLogoutURIs: &[]string{goodbye}})), r.addApp("other", clientChange{})
	earlier := a.tokens(nil).IDToken
	r.session = r.Enrol(t, "bob").LogIn(t, 1)
	strangers := a.tokens(nil).IDToken
	r.session = r.ada.LogIn(t, 2)
	own := a.tokens(nil)
	if payloadOf(own)["sid"] == payloadOf(other.tokens(nil))["sid"] {
		t.Error("two clients see one sid")
	}
	check := func(f fields) (openid.Logout, error) {
		return r.OIDC.CheckLogout(t.Context(), r.session, form(fields{"post_logout_redirect_uri": goodbye, "client_id": "app", "state": "a&b"}, f))
	}
	for _, wait := range []time.Duration{0, time.Hour} { // by then the hint has expired, and the session is idle
		r.Advance(wait)
		for hint, confirm := range map[string]bool{own.IDToken: false, earlier: true, strangers: true, "": true} {
			if logout := got(check(fields{"id_token_hint": hint})); logout.Confirm != confirm || logout.Onward != goodbye+"?state=a%26b" {
				t.Errorf("%+v", logout)
			}
		}
	}
	for _, wrong := range []fields{
		{"post_logout_redirect_uri": callback}, {"post_logout_redirect_uri": goodbye + "/"},
		{"state": strings.Repeat("s", 1025)},
		{"id_token_hint": other.tokensLater(t).IDToken}, {"id_token_hint": signJWT(newKey(), nil, payloadOf(own), nil)},
	} {
		wantCode(t, failure(check(wrong)), "invalid_request")
	}
	if events := r.Events(t, "session.end"); len(events) > 0 {
		t.Errorf("a request alone ended a session: %+v", events)
	}
}

func TestAClientWithNoPostLogoutURIIsRefusedNoLogout(t *testing.T) {
	r := newRig(t)
	r.addApp("old", clientChange{})
	hint := r.addApp("new", clientChange{}).tokens(nil).IDToken
	wantCode(t, r.Store.Update(t.Context(), func(tx *store.Tx) error {
		released := &openid.Client{RedirectURIs: []string{callback, "http://127.0.0.1:8080/cb"}, Secrets: 1, Algorithm: federation.Auto}
		return r.Register(t.Context(), tx, federation.RelyingParty{ID: "old", Registration: released}, change{}, nil)
	}), "")
	check := func(f fields, onward string) {
		t.Helper()
		logout, err := r.OIDC.CheckLogout(t.Context(), r.session, form(fields{"client_id": "old", "post_logout_redirect_uri": goodbye}, f))
		if err != nil || !logout.Confirm || logout.Onward != onward || logout.EitherWay != (onward != "") {
			t.Errorf("%v: %+v, %v", f, logout, err)
		}
	}
	check(fields{"client_id": "", "id_token_hint": hint}, "")
	check(fields{"client_id": ""}, "")
	check(fields{"client_id": "", "id_token_hint": "unreadable"}, "")
	check(fields{"id_token_hint": "unreadable", "state": "a&b"}, goodbye+"?state=a%26b")
	check(fields{"id_token_hint": hint, "state": strings.Repeat("s", 1025)}, goodbye)
	for _, uri := range []string{"https://app.example.org", "https://APP.example.org:443/?a=b", "http://127.0.0.1:8080/"} {
		check(fields{"post_logout_redirect_uri": uri}, uri)
	}
	for _, uri := range []string{
		"", "/", "//app.example.org/", "http://app.example.org/", "https://app.example.org:8443/", "http://127.0.0.1:8081/",
		"https://app.example.org.example.net/", "https://sub.app.example.org/", "https://app.example.org@example.net/",
		`https://example.net\@app.example.org/`, "https://user@app.example.org/", "javascript://app.example.org/%0Aalert(1)",
	} {
		check(fields{"post_logout_redirect_uri": uri}, "")
	}
}

func (a *app) tokensLater(t *testing.T) openid.Tokens {
	a.session = a.ada.LogIn(t, 1)
	return a.tokens(nil)
}

func TestEveryEndOfASessionReachesTheBackChannel(t *testing.T) {
	r := newRig(t)
	a := r.addApp("app", set(settings{BackChannelURI: new(backChannel), PostLogoutURIs: &[]string{goodbye}}))
	deaf := r.addApp("deaf", clientChange{})
	watch := r.OIDC.WatchLogouts()
	told := func() []outbox.Message {
		wantCode(t, watch.Look(t.Context()), "")
		claimed := got(outbox.Claim(t.Context(), r.Core, outbox.Logout, outbox.MaxClaim))
		for _, m := range claimed {
			wantCode(t, outbox.Report(t.Context(), r.Core, m.Receipt(), outbox.Delivered, nil), "")
		}
		return claimed
	}
	for name, end := range map[string]func(subscriber string) error{
		"logout":   func(string) error { return r.Login.Logout(t.Context(), r.session) },
		"saml":     func(string) error { return failure(r.SAML.StartLogout(t.Context(), r.session)) },
		"staff":    func(id string) error { return r.Login.EndAll(t.Context(), id) },
		"revoked":  func(id string) error { return r.Accounts.Revoke(t.Context(), id, "left") },
		"expired":  func(id string) error { return r.Accounts.SetExpiry(t.Context(), id, "", r.Now()) },
		"lifetime": func(string) error { r.Advance(12 * time.Hour); return nil },
		"suspended": func(id string) error {
			return r.Accounts.Edit(t.Context(), id, audit.Event{Kind: "subscriber.suspend"}, func(_ *store.Tx, s *accounts.Subscriber) error {
				return s.Become(accounts.Suspended)
			})
		},
		"idle": func(string) error {
			if r.Advance(time.Hour); len(told()) > 0 {
				t.Error("idleness here ended a session at a client")
			}
			wantCode(t, r.Login.Logout(t.Context(), r.session), "authentication_failed")
			return nil
		},
	} {
		person := r.Enrol(t, name)
		r.session = person.LogIn(t, 2)
		id := payloadOf(got(a.refresh(a.tokens(nil), "")))
		if deaf.tokens(nil); len(told()) > 0 {
			t.Errorf("%s: a client was told of a live session", name)
		}
		wantCode(t, end(person.ID), "")
		messages := told()
		if len(messages) != 1 {
			t.Fatalf("%s: %+v", name, messages)
		}
		m := got(r.OIDC.SignLogout(t.Context(), messages[0]))
		c, events := payloadOf(openid.Tokens{IDToken: m.Body}), r.Events(t, "oidc.logout_token")
		if m.To != backChannel || c["sid"] != id["sid"] || c["sub"] != id["sub"] || c["aud"] != "app" || c["events"] == nil || c["nonce"] != nil ||
			events[len(events)-1].Details["sha256"] != federation.Fingerprint([]byte(m.Body)) {
			t.Errorf("%s: %v", name, c)
		}
		wantCode(t, failure(r.OIDC.CheckLogout(t.Context(), nil, "client_id=app&id_token_hint="+m.Body)), "invalid_request")
	}

	// What ended while no daemon ran is found at the start, and a client that is removed gets no token.
	a.tokensLater(t)
	wantCode(t, r.Login.Logout(t.Context(), r.session), "")
	watch = r.OIDC.WatchLogouts()
	waiting := told()
	wantCode(t, r.Remove(t.Context(), "app"), "")
	if m := got(r.OIDC.SignLogout(t.Context(), waiting[0])); m.To+m.Body != "" {
		t.Errorf("%+v", m)
	}
}

func TestANewPasswordEndsOnlyTheOtherSessionsAtAClient(t *testing.T) {
	a := newRig(t).addApp("app", set(settings{BackChannelURI: new(backChannel)}))
	other := payloadOf(a.tokens(nil))["sid"]
	a.session = a.ada.LogIn(t, 2)
	a.tokens(nil)
	wantCode(t, a.Store.Update(t.Context(), func(tx *store.Tx) error {
		session := got(a.Login.Session(tx, a.session))
		return errors.Join(session.Supersede(tx, "", ""), a.Accounts.Put(tx, session.Subscriber))
	}), "")
	wantCode(t, a.OIDC.WatchLogouts().Look(t.Context()), "")
	told := got(outbox.Claim(t.Context(), a.Core, outbox.Logout, outbox.MaxClaim))
	if len(told) != 1 || payloadOf(openid.Tokens{IDToken: got(a.OIDC.SignLogout(t.Context(), told[0])).Body})["sid"] != other {
		t.Errorf("%+v", told)
	}
}

// BenchmarkLogoutSweep looks at 1,000 participants whose sessions are live.
func BenchmarkLogoutSweep(b *testing.B) {
	r := newRig(b)
	var apps []*app
	for i := range 20 {
		apps = append(apps, r.addApp(fmt.Sprint("app", i), set(settings{BackChannelURI: new(backChannel)})))
	}
	for i := range 50 {
		r.session = r.Enrol(b, fmt.Sprint("person", i)).LogIn(b, 1)
		for _, a := range apps {
			a.tokens(nil)
		}
	}
	for b.Loop() {
		wantCode(b, r.OIDC.WatchLogouts().Look(b.Context()), "")
	}
}
