package otptokens_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/otptokens"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/store"
)

// rfcCode is the code of a counter in RFC 4226 appendix D.
func rfcCode(counter int) hsm.Secret {
	return hsm.Secret(strings.Fields("755224 287082 359152 969429 338314 254676 287922 162583 399871 520489")[counter])
}

func rfcToken(serial string) otpseed.Token {
	return otpseed.Token{Serial: serial, Params: otp.Params{Kind: otp.HOTP}.WithDefaults(), Seed: hsm.Secret("12345678901234567890")}
}

type rig struct {
	*logintest.Rig
	*otptokens.Inventory
	t *testing.T
}

func newRig(t *testing.T) rig {
	r := logintest.New(t)
	return rig{r, otptokens.New(r.Core, r.Accounts, r.Binder, r.OTPs), t}
}

func (r rig) imports(batch otptokens.Batch, want string) {
	r.t.Helper()
	results, err := r.Import(r.t.Context(), batch)
	if got := fmt.Sprint(results); err != nil || !strings.Contains(got, want) {
		r.t.Fatalf("%s, %v; want %q", got, err, want)
	}
}

func batch(all ...otpseed.Token) otptokens.Batch { return otptokens.Batch{Tokens: all} }

// ends returns a check of an operation's resulting state, or of its refusal's text.
func (r rig) ends(want string) func(otptokens.Token, error) {
	return func(token otptokens.Token, err error) {
		r.t.Helper()
		if err == nil && string(token.State) != want || err != nil && (refusal.Code(err) == "" || !strings.Contains(err.Error(), want)) {
			r.t.Fatalf("%q, %v; want %q", token.State, err, want)
		}
	}
}

func (r rig) reaches(p *logintest.Person, code hsm.Secret, want authenticators.Level) {
	r.t.Helper()
	got := authenticators.None
	_, session, err := p.Try(r.t, logintest.Evidence{authenticators.OTP: code, authenticators.Password: hsm.Secret(logintest.Password)})
	if err == nil {
		got = session.Level
	}
	if got != want || err != nil && refusal.Code(err) == "" {
		r.t.Fatalf("%s reached %v, want %v: %v", p.Username, got, want, err)
	}
}

func TestImportingTwiceChangesNothing(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	ann, eight, other := r.Enrol(t, "ann"), rfcToken("K1"), rfcToken("K1")
	eight.Params.Digits, other.Seed = 8, hsm.Secret("another seed entirely")

	r.imports(otptokens.Batch{Tokens: []otpseed.Token{eight}, DryRun: true}, "K1 imported")
	r.ends("no token in the inventory")(r.Show(ctx, "K1"))
	r.imports(batch(eight, rfcToken("k 1"), rfcToken("")), "{K1 imported  false false} {k 1 skipped an earlier entry has the same serial false false} { skipped it has no serial")
	r.imports(batch(rfcToken("K1")), "imported its parameters replace those of an earlier import: hotp, SHA1, 8 digits") // a correction, while it is unused
	r.imports(batch(other), "another seed")
	r.ends("assigned")(r.Assign(ctx, "k1", ann.ID))
	r.imports(batch(eight), "other parameters")
	r.reaches(ann, rfcCode(0), authenticators.AAL2)
	r.ends("available")(r.Unassign(ctx, "K1"))
	r.imports(batch(eight), "other parameters")
	r.imports(batch(rfcToken("K1")), "present")
	r.ends("assigned")(r.Assign(ctx, "K1", ann.ID))
	r.reaches(ann, rfcCode(0), authenticators.None)

	r.ends("retired")(r.Retire(ctx, "K1", "lost"))
	r.reaches(ann, rfcCode(1), authenticators.None)
	r.imports(batch(rfcToken("K1")), "it was retired")
	r.ends("is retired")(r.Assign(ctx, "K1", ann.ID))
	r.imports(batch(other), "imported")
}

func TestATokenChangesHands(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	ann, bob := r.Enrol(t, "ann"), r.Enrol(t, "bob")
	r.imports(batch(rfcToken("K1")), "imported")
	r.ends("is not assigned")(r.Unassign(ctx, "K1"))
	r.ends("no subscriber")(r.Assign(ctx, "K1", "nobody"))
	r.ends("assigned")(r.Assign(ctx, "K1", ann.ID))
	r.ends("unassign it first")(r.Assign(ctx, "K1", bob.ID))
	r.reaches(ann, rfcCode(2), authenticators.AAL2)

	appliancetest.Must(t, r.Accounts.Revoke(ctx, ann.ID, "left"))
	r.ends("revoked")(r.Show(ctx, "K1"))
	r.ends("unassign it first")(r.Assign(ctx, "K1", bob.ID))
	r.ends("available")(r.Unassign(ctx, "K1"))
	r.ends("the subscriber is revoked")(r.Assign(ctx, "K1", ann.ID))
	r.ends("assigned")(r.Assign(ctx, "K1", bob.ID))
	r.reaches(bob, rfcCode(2), authenticators.None)

	if err := r.Resynchronise(ctx, "K1", rfcCode(5), rfcCode(7)); refusal.Code(err) != "wrong_codes" {
		t.Errorf("codes that are not consecutive: %v", err)
	}
	appliancetest.Must(t, r.Resynchronise(ctx, "K1", rfcCode(5), rfcCode(6)))
	r.reaches(bob, rfcCode(6), authenticators.None)
	r.reaches(bob, rfcCode(7), authenticators.AAL2)
}

func TestOneSeedDoesNotReachASubscriberUnderTwoSerials(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	ann, other := r.Enrol(t, "ann"), rfcToken("K3")
	other.Seed = hsm.Secret("another seed entirely")
	r.imports(batch(rfcToken("K1"), rfcToken("K2"), other), "imported")
	r.ends("assigned")(r.Assign(ctx, "K1", ann.ID))
	r.ends("same seed as K1")(r.Assign(ctx, "K2", ann.ID))
	r.reaches(ann, rfcCode(0), authenticators.AAL2)
	r.ends("retired")(r.Retire(ctx, "K1", "broken"))
	r.ends("same seed as K1")(r.Assign(ctx, "K2", ann.ID))
	r.ends("assigned")(r.Assign(ctx, "K3", ann.ID))
	r.reaches(ann, rfcCode(0), authenticators.None)
}

func TestValidityDatesHold(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	ann, token := r.Enrol(t, "ann"), rfcToken("K1")
	token.NotBefore, token.NotAfter = r.Now().Add(time.Hour), r.Now().Add(2*time.Hour)
	r.imports(batch(token), "imported")
	r.ends("assigned")(r.Assign(ctx, "K1", ann.ID))
	for counter, want := range []authenticators.Level{authenticators.None, authenticators.AAL2, authenticators.None} {
		r.reaches(ann, rfcCode(counter), want)
		r.Advance(time.Hour)
	}
	r.ends("expired")(r.Unassign(ctx, "K1"))
	r.ends("is expired")(r.Assign(ctx, "K1", ann.ID))
}

func TestTheProfileDecidesWhatAShortSeedCountsFor(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	ann, short, enough := r.Enrol(t, "ann"), rfcToken("S"), rfcToken("E")
	// HMAC pads a key with zeros, so both give the codes of the seed "1234567890".
	short.Seed, enough.Seed = hsm.Secret("1234567890\x00\x00\x00"), hsm.Secret("1234567890\x00\x00\x00\x00")
	r.imports(batch(short, enough), "{S imported  true false} {E imported  false false}")
	r.Policy.Levels.ShortSeedAAL = authenticators.None
	r.ends("under 112 bits")(r.Assign(ctx, "S", ann.ID))
	r.Policy.Levels.ShortSeedAAL = authenticators.AAL1
	r.ends("assigned")(r.Assign(ctx, "S", ann.ID))
	r.reaches(ann, hsm.Secret("891490"), authenticators.AAL1)
	r.Policy.Levels.ShortSeedAAL = authenticators.AAL2
	r.reaches(ann, hsm.Secret("263420"), authenticators.AAL2)
}

func TestAMultiFactorTokenReachesAAL2Alone(t *testing.T) {
	r := newRig(t)
	for serial, want := range map[string]authenticators.Level{"plain": authenticators.AAL1, "pinpad": authenticators.AAL2} {
		p := r.Invite(t, serial)
		r.imports(otptokens.Batch{Tokens: []otpseed.Token{rfcToken(serial)}, MultiFactor: serial == "pinpad"}, "imported")
		r.ends("assigned")(r.Assign(t.Context(), serial, p.ID))
		if _, session, err := p.Try(t, logintest.Evidence{authenticators.OTP: rfcCode(0)}); err != nil || session.Level != want {
			t.Errorf("%s: %+v, %v", serial, session, err)
		}
	}
}

func TestAFullBatchFitsAndIsListedInPages(t *testing.T) {
	r := newRig(t)
	var all []otpseed.Token
	for i := range otptokens.MaxBatch + 1 {
		all = append(all, rfcToken(fmt.Sprint(i)))
	}
	if _, err := r.Import(t.Context(), batch(all...)); refusal.Code(err) != "invalid_request" {
		t.Errorf("one too many: %v", err)
	}
	r.imports(batch(all[1:]...), "imported")
	first, cursor, err := r.List(t.Context(), "", 30)
	appliancetest.Must(t, err)
	if rest, end, err := r.List(t.Context(), cursor, 30); err != nil || len(first) != 30 || len(rest) != 10 || end != "" {
		t.Errorf("pages of %d and %d, then %q: %v", len(first), len(rest), end, err)
	}
}

func TestATokenAssignedEarlyLeavesEnrolmentOpenUntilTheFirstLogin(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	s, _, err := r.Accounts.Create(ctx, "ann", nil)
	appliancetest.Must(t, err)
	r.imports(batch(rfcToken("K1")), "imported")
	r.ends("assigned")(r.Assign(ctx, "K1", s.ID))
	code, _, err := r.Accounts.ReissueCode(ctx, s.ID)
	appliancetest.Must(t, err)
	_, _, err = r.Login.Authenticate(ctx, login.Claim{Username: "ann", EnrolmentCode: code})
	appliancetest.Must(t, err)
	if _, _, err := r.Accounts.ReissueCode(ctx, s.ID); refusal.Code(err) != "wrong_state" {
		t.Errorf("after a login: %v", err)
	}
}

func TestAnUnusedEnrolmentCodeEndsAtTheFirstMultiFactorLogin(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	s, code, err := r.Accounts.Create(ctx, "ann", nil)
	appliancetest.Must(t, err)
	r.imports(otptokens.Batch{Tokens: []otpseed.Token{rfcToken("K1")}, MultiFactor: true}, "imported")
	r.ends("assigned")(r.Assign(ctx, "K1", s.ID))
	_, _, err = r.Login.Authenticate(ctx, login.Claim{Username: "ann", Evidence: logintest.Evidence{authenticators.OTP: rfcCode(0)}})
	appliancetest.Must(t, err)
	if _, _, err = r.Login.Authenticate(ctx, login.Claim{Username: "ann", EnrolmentCode: code}); refusal.Code(err) != "authentication_failed" {
		t.Errorf("the code after a login at AAL2: %v", err)
	}
}

func TestATokenIsNoWayRoundTheSecondRegistrar(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	r.Policy.Lifecycle.SecondRegistrar = true
	p := r.Enrol(t, "ann")
	r.imports(batch(rfcToken("K1")), "imported")
	if _, err := r.Assign(ctx, "K1", p.ID); refusal.Code(err) != "second_registrar_required" {
		t.Errorf("with no recovery: %v", err)
	}
	appliancetest.Must(t, r.Accounts.Update(ctx, p.ID, func(_ *store.Tx, s *accounts.Subscriber) error {
		r.Accounts.NewEnrolmentCode(s) // as an approved recovery does
		return nil
	}))
	r.ends("assigned")(r.Assign(ctx, "K1", p.ID))
}
