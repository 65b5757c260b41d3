package importer_test

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/securitykeys"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/store"
)

const (
	origin = "https://login.example.org"
	appID  = origin + "/appid.json"
	// oldHash is from `openssl passwd -5 -salt one old`, and otherHash from `-salt two other`.
	oldHash   = "$5$one$UR3NGpB3QOVYgKMqVnTCKtqqjDZq0QCVk9PrHre/Wh/"
	otherHash = "$5$two$oBXqFHOa3jHC0PIkjqms9zeaiK3BxYQczTv1oSc9ZlC"
	// hotp has the seed of RFC 4226, whose code for counter 3 is 969429.
	hotp = "otpauth://hotp/x?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ&counter=3"
)

type (
	person  = importer.Person
	nameIDs = map[string]string
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type rig struct {
	*logintest.Rig
	t        *testing.T
	keys     *securitykeys.Keys
	importer *importer.Importer
}

func newRig(t *testing.T) *rig {
	r := &rig{Rig: logintest.New(t), t: t}
	r.keys = must(securitykeys.Accept(r.Core, r.Accounts, r.Login, r.Binder, webauthn.Site{ID: "example.org", Origins: []string{origin}, AppID: appID}))
	r.importer = importer.New(r.Core, r.Accounts, r.Passwords, r.keys, federation.SameAttribute)
	return r
}

// expect imports a person after a dry run. Want is an outcome, or part of a reason for skipping.
func (r *rig) expect(p person, want string) string {
	r.t.Helper()
	dry := must(r.importer.Import(r.t.Context(), []person{p}, importer.Options{DryRun: true}))[0]
	got := must(r.importer.Import(r.t.Context(), []person{p}, importer.Options{}))[0]
	if dry.ID = got.ID; dry != got || string(got.Outcome) != want && !strings.Contains(got.Reason, want) {
		r.t.Fatalf("got %+v after the dry run's %+v, want %q", got, dry, want)
	}
	return got.ID
}

func (r *rig) try(username string, evidence logintest.Evidence) (*login.Session, error) {
	_, session, err := r.Login.Authenticate(r.t.Context(), login.Claim{Username: username, Evidence: evidence})
	return session, err
}

func byPassword(password string) logintest.Evidence {
	return logintest.Evidence{authenticators.Password: hsm.Secret(password)}
}

func (r *rig) subscriber(id string) *accounts.Subscriber {
	return must(r.Accounts.Show(r.t.Context(), id))
}

func newKey(u2f bool) (*webauthntest.Authenticator, securitykeys.Exported) {
	device := webauthntest.NewMaker().New(origin, webauthntest.None, webauthntest.ES256)
	point := device.U2FPublicKey()
	if u2f {
		device.Scope = appID
		return device, securitykeys.Exported{ID: hex.EncodeToString(device.ID), PublicKey: hex.EncodeToString(point), U2F: true}
	}
	device.Scope, device.UserHandle = "example.org", []byte("the old server's handle")
	cose := must(webauthncbor.Marshal(map[int]any{1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]}))
	return device, securitykeys.Exported{ID: base64.StdEncoding.EncodeToString(device.ID), PublicKey: base64.RawURLEncoding.EncodeToString(cose)}
}

func TestAnImportedPersonLogsInAndIsRehashed(t *testing.T) {
	r := newRig(t)
	zoe := person{Username: "Zo\u00eb", PasswordHash: oldHash, OTP: []string{hotp}}
	id := r.expect(zoe, "imported")
	if len(r.Outbox(t)) != 0 {
		t.Errorf("the import sent %+v", r.Outbox(t))
	}
	if _, err := r.try("zo\u00eb", byPassword("other")); err == nil || r.subscriber(id).Authenticators[0].Password.Legacy == nil {
		t.Fatal("a wrong password was accepted, or rehashed")
	}
	both := logintest.Evidence{authenticators.Password: hsm.Secret("old"), authenticators.OTP: hsm.Secret("969429")}
	if session := must(r.try("ZOE\u0308", both)); session.Subscriber.ID != id || r.subscriber(id).Authenticators[0].Password.Legacy != nil {
		t.Fatal("the password was not rehashed")
	}
	zoe.Username = "ZOE\u0308"
	r.expect(zoe, "present")
	must(r.try("zo\u00eb", byPassword("old")))
	if _, err := r.try("zo\u00eb", both); err == nil {
		t.Error("the second import wound the counter back")
	}
	if events := r.Events(t, "subscriber.import"); len(events) != 1 || events[0].Subject != id {
		t.Errorf("got %+v", events)
	}
}

func TestImportedKeysLogIn(t *testing.T) {
	r := newRig(t)
	passkey, exported := newKey(false)
	u2f, registration := newKey(true)
	id := r.expect(person{Username: "ann", Keys: []securitykeys.Exported{exported, registration}}, "imported")
	r.expect(person{Username: "bo", PasswordHash: oldHash}, "imported")
	for _, c := range []struct {
		username string
		device   *webauthntest.Authenticator
	}{{"ann", passkey}, {"", passkey}, {"ann", u2f}, {"bo", passkey}} {
		assertion := must(c.device.Get(must(r.keys.RequestOptions(t.Context(), c.username, nil))))
		session, err := r.try(c.username, logintest.Evidence{authenticators.WebAuthn: hsm.Secret(assertion)})
		if (err != nil) != (c.username == "bo") || err == nil && session.Subscriber.ID != id {
			t.Errorf("as %q: %v", c.username, err)
		}
	}
	r.expect(person{Username: "cy", Keys: []securitykeys.Exported{exported}}, "another subscriber")
}

func TestAnImportOnlyAddsAndOnlyToUnusedAccounts(t *testing.T) {
	r := newRig(t)
	r.Enrol(t, "native")
	r.expect(person{Username: "NATIVE", OTP: []string{hotp}}, "was not imported")

	id := r.expect(person{Username: "ann", NameIDs: nameIDs{"a": "One"}}, "imported")
	r.expect(person{Username: "ann", PasswordHash: oldHash, NameIDs: nameIDs{"b": "One"}}, "extended")
	r.expect(person{Username: "ann", PasswordHash: otherHash}, "another password")
	r.expect(person{Username: "ann", NameIDs: nameIDs{"a": "Two"}}, "another NameID")
	r.expect(person{Username: "Ann", OTP: []string{hotp}}, "another spelling")
	must(r.try("ann", byPassword("old")))
	r.expect(person{Username: "ann", OTP: []string{hotp}}, "has logged in")
	if s := r.subscriber(id); len(s.Authenticators) != 1 || len(s.NameIDs) != 2 {
		t.Errorf("got %+v", s)
	}

	r.expect(person{Username: "bo", PasswordHash: oldHash, NameIDs: nameIDs{"a": "ONE"}}, "another subscriber's")
	bo := r.expect(person{Username: "bo", PasswordHash: oldHash}, "imported") // the skipped row left nothing
	appliancetest.Must(t, r.Store.Update(t.Context(), func(tx *store.Tx) error {
		s := must(r.Accounts.Get(tx, bo))
		s.State = accounts.Suspended
		return r.Accounts.Put(tx, s)
	}))
	r.expect(person{Username: "bo", OTP: []string{hotp}}, "is suspended")

	_, _, err := r.Accounts.ReissueCode(t.Context(), r.expect(person{Username: "cy"}, "imported"))
	appliancetest.Must(t, err)
	r.expect(person{Username: "cy", PasswordHash: oldHash}, "been invited")
}

func TestLimits(t *testing.T) {
	r := newRig(t)
	r.expect(person{Username: "a\nb"}, "U+000A")
	r.expect(person{Username: "a", PasswordHash: "in the clear"}, "password hash cannot be used")
	r.expect(person{Username: "a", OTP: []string{"otpauth://totp/?secret=GEZA"}}, "seed has 2 bytes")
	r.expect(person{Username: "a", Keys: []securitykeys.Exported{{ID: "00", PublicKey: "00"}}}, "public key")
	r.expect(person{Username: "a", NameIDs: nameIDs{"a": strings.Repeat("x", 257)}}, "over the limit")

	largest := person{Username: "a", NameIDs: nameIDs{}}
	for range accounts.MaxAuthenticators {
		_, key := newKey(true)
		largest.Keys = append(largest.Keys, key)
	}
	for i := range importer.MaxNameIDs {
		largest.NameIDs[fmt.Sprint(i)] = "x"
	}
	r.expect(largest, "imported")
	largest.NameIDs["more"] = "x"
	r.expect(largest, "import at most")
}

func TestASeedWithoutItsPasswordOpensNothing(t *testing.T) {
	r := newRig(t)
	id := r.expect(person{Username: "ann", OTP: []string{hotp}}, "imported")
	token, _, err := r.Login.Authenticate(t.Context(), login.Claim{Username: "ann", Evidence: logintest.Evidence{authenticators.OTP: hsm.Secret("969429")}})
	appliancetest.Must(t, err)
	if _, err := r.Binder.SetPassword(t.Context(), token, hsm.Secret(logintest.Password)); err == nil || r.subscriber(id).SecondFactorDue.IsZero() {
		t.Fatal("the code alone chose a password, or would open a service")
	}
	_, key := newKey(false)
	r.expect(person{Username: "ann", PasswordHash: oldHash, Keys: []securitykeys.Exported{key}}, "has logged in")
	r.expect(person{Username: "ann", PasswordHash: oldHash}, "extended")
	if r.subscriber(r.expect(person{Username: "bo", Keys: []securitykeys.Exported{key}}, "imported")).Floor != authenticators.None {
		t.Error("a passkey was taken for a second factor")
	}
}
