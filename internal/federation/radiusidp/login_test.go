package radiusidp_test

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/logintest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

func TestALoginLeavesNoSession(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	before := len(got(r.Login.List(t.Context(), r.ada.ID)))
	r.accepts(r.challenged("ada", password, r.code()))
	if after := len(got(r.Login.List(t.Context(), r.ada.ID))); after != before {
		t.Errorf("there were %d sessions, and now are %d", before, after)
	}
	if e := r.last("radius.answer"); e.Subject != r.ada.ID || e.Details["aal"] != "AAL2" || e.Details["relying_party"] != "vpn" {
		t.Errorf("%+v", e)
	}
}

func TestANameMayDifferOnlyInCase(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	for _, name := range []string{" ada", "ada  ", "ada\u00a0", "\tada", " nobody"} {
		r.want(request(name, r.wrongCode()), radiuscall.Reject, "without spaces")
	}
	r.failures(0, 0)
	r.fails(request("ａｄａ", r.wrongCode()))
	r.fails(request("ｎｏｂｏｄｙ", r.wrongCode()))
	r.accepts(request("ADA", r.code()))
	for stored, others := range map[string][]string{
		"kass": {"ｋａｓｓ", "\u212aass", "ka\u017fs", "kaß"}, "zoë": {"zoe\u0308"}, "ｆａｙ": {"fay"},
	} {
		p := r.Enrol(t, stored)
		for _, name := range others {
			r.want(request(name, string(p.Code(t))), radiuscall.Reject, "exactly")
		}
		r.accepts(request(strings.ToUpper(stored), string(p.Code(t))))
	}
}

func TestAChallengeTellsNothing(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	right, wrong, unknown := r.challenged("ada", password, r.code()), r.challenged("ada", "x", r.code()), r.challenged("eve", "x", "123456")
	if len(wrong.State) != len(right.State) || len(unknown.State) != len(right.State) || strings.Contains(string(right.State), password) {
		t.Error("a State shows what it holds")
	}
	r.failures(0, 0)
	r.fails(unknown)
	r.fails(wrong)
	r.failures(1, 0)
	right.Password = wrong.Password // which the wrong password did not spend
	r.accepts(right)
}

func TestAStateStandsForThePasswordOnce(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	bob := r.Enrol(t, "bob")
	_, _, err := r.RADIUS.Add(t.Context(), "other", change{Networks: &[]string{"192.0.2.7"}})
	appliancetest.Must(t, err)

	q := r.challenged("ada", password, r.code())
	for name, alter := range map[string]func(*radiuscall.Request){
		"another name":   func(q *radiuscall.Request) { q.Username, q.Password = []byte("bob"), bob.CodeAt(t, r.Now()) },
		"another client": func(q *radiuscall.Request) { q.Client = "other" },
		"cut short":      func(q *radiuscall.Request) { q.State = q.State[:3] },
		"a later expiry": func(q *radiuscall.Request) { q.State = slices.Clone(q.State); q.State[20]++ },
	} {
		t.Log(name)
		altered := q
		alter(&altered)
		r.want(altered, radiuscall.Reject, "Start again")
	}
	r.accepts(q)
	q.Password = []byte(r.code())
	r.want(q, radiuscall.Reject, "Start again")

	late := r.challenged("ada", password, "")
	r.Advance(3 * time.Minute)
	late.Password = []byte(r.code())
	r.want(late, radiuscall.Reject, "Start again")
	r.failures(0, 0)
}

func TestOneFieldIsOneGuess(t *testing.T) {
	r := newRig(t, radiusidp.Combined)
	code := r.code()
	r.want(request("ada", password), radiuscall.Reject, "right after it the code")
	r.want(request("ada", code), radiuscall.Reject, "right after it the code")
	r.failures(0, 0)
	r.fails(request("ada", "wrong"+r.wrongCode()))
	r.failures(0, 1)
	r.fails(request("ada", "wrong"+code))
	r.failures(1, 1)
	r.accepts(request("ada", password+code))
	r.fails(request("ada", password+code))
	r.fails(request("eve", password+code))
	r.failures(0, 0)
}

func TestOneFieldWithCodesOfTwoLengths(t *testing.T) {
	r := newRig(t, radiusidp.Combined)
	session := r.ada.LogIn(t, 2)
	id, uri, err := r.OTPs.Begin(t.Context(), session, "long", otp.Params{Digits: 8})
	appliancetest.Must(t, err)
	long := func() string {
		r.Advance(30 * time.Second)
		cmd := exec.Command(testenv.Tool(t, "oathtool"), "--totp", "-b", "-d8", fmt.Sprint("--now=@", r.Now().Unix()), "-")
		cmd.Stdin = strings.NewReader(got(url.Parse(string(uri))).Query().Get("secret"))
		return strings.TrimSpace(string(got(cmd.Output())))
	}
	got(r.Binder.Confirm(t.Context(), session, id, logintest.Evidence{authenticators.OTP: hsm.Secret(long())}))
	got(r.Binder.SetPassword(t.Context(), session, hsm.Secret(password+"42")))

	r.accepts(request("ada", password+"42"+r.code()))
	r.accepts(request("ada", password+"42"+long()))
	r.fails(request("ada", password+"42"+r.wrongCode()))
	r.failures(0, 1)
}

func TestACodeAloneIsAAL1(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	r.fails(request("ada", r.wrongCode()))
	r.accepts(request("ada", r.code()))
	if e := r.last("radius.answer"); e.Details["aal"] != "AAL1" || e.Details["login"] != "code" {
		t.Errorf("%+v", e)
	}
	r.set(change{Policy: federation.PolicyChange{MinAAL: new(2)}})
	r.want(request("ada", r.code()), radiuscall.Reject, "stronger login")
}

func TestAtAAL1APasswordIsEnoughUnlessTheAccountNeedsMore(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	r.set(change{Policy: federation.PolicyChange{MinAAL: new(1)}})
	r.fails(request("ada", "wrong"))
	r.accepts(request("ada", password))
	r.Profile().Passwords.MinLengthAlone = len(password) + 1
	r.accepts(r.challenged("ada", password, r.code()))
}

func TestTheAccessRuleAndDutiesHold(t *testing.T) {
	r := newRig(t, radiusidp.Combined)
	r.set(change{Policy: federation.PolicyChange{Allow: &[]string{"memberOf=staff"}}})
	r.fails(request("ada", "wrong"+r.code())) // a stranger learns nothing of the groups
	refused := request("ada", password+r.code())
	r.want(refused, radiuscall.Reject, "not among those")
	if e := r.last("radius.answer"); e.Cause != "not_allowed" || e.Subject != r.ada.ID || !strings.Contains(e.Details["allow"], "staff") {
		t.Errorf("%+v", e)
	}
	r.edit(func(s *accounts.Subscriber) { s.Attributes["memberOf"] = []string{"cn=staff,dc=example"} })
	r.fails(refused) // its code is spent
	r.accepts(request("ada", password+r.code()))

	r.edit(func(s *accounts.Subscriber) { s.Password().Exposure.Compromised = true })
	r.want(request("ada", password+r.code()), radiuscall.Reject, "change your password at "+r.Issuer)
}

func from(station string, q radiuscall.Request) radiuscall.Request {
	q.Station = []byte(station)
	return q
}

func TestAStrangerAtTheVPNWaitsAndLocksNobodyOut(t *testing.T) {
	for _, stranger := range []string{"", "203.0.113.9", "02-00-00-00-00-01", "198.51.100.2"} {
		t.Run("from "+stranger, func(t *testing.T) {
			r := newRig(t, radiusidp.Combined)
			for _, own := range []string{"", "02-00-00-00-00-01", "198.51.100.1", "198.51.100.2"} {
				r.accepts(from(own, request("ada", password+r.code())))
			}
			guess := from(stranger, request("ada", "guess"+r.wrongCode()))
			for range 12 {
				r.fails(guess)
			}
			r.failures(0, 5)
			right := password + string(r.ada.CodeAt(t, r.Now().Add(30*time.Second)))
			r.fails(from(stranger, request("ada", right)))
			r.accepts(from("198.51.100.1", request("ada", right)))
		})
	}
}

func TestTravelCostsNoKnownBrowser(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	r.set(change{Policy: federation.PolicyChange{MinAAL: new(1)}})
	browser := hsm.Secret("a browser of Ada's own")
	_, _, err := r.Login.Authenticate(t.Context(), login.Claim{
		Username: "ada", Browser: browser, Evidence: logintest.Evidence{authenticators.Password: hsm.Secret(password)},
	})
	appliancetest.Must(t, err)
	for i := range 12 {
		r.accepts(from(fmt.Sprint("198.51.100.", i+1), request("ada", password)))
	}
	if s := r.account(); !s.Knows(browser) || len(s.Browsers) != 11 {
		t.Errorf("the account knows %q", s.Browsers)
	}
}

// An outage is a simulation of a directory that cannot be reached.
type outage struct{ login.Verifier }

func (outage) Check(context.Context, login.Attempt) (login.Finding, error) {
	return login.Finding{}, errors.New("the directory is down")
}

func TestAnOutageIsNoVerdict(t *testing.T) {
	r := newRig(t, radiusidp.Combined)
	q := request("ada", password+r.code())
	r.Login.Accept(authenticators.Password, outage{r.Passwords})
	r.unanswered(q, "")
	r.failures(0, 0)
	r.Login.Accept(authenticators.Password, r.Passwords)
	r.accepts(q)
}

func TestWhatCannotBeCheckedIsRejectedWithItsCause(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	for method, cause := range map[radiuscall.Method]string{
		radiuscall.CHAP: "unsupported_chap", radiuscall.MSCHAP: "unsupported_ms_chap", radiuscall.EAP: "unsupported_eap",
	} {
		q := request("ada", "")
		q.Method = method
		r.want(q, radiuscall.Reject, "Set the RADIUS client to PAP")
		if e := r.last("radius.answer"); e.Cause != cause || e.Details["relying_party"] != "vpn" {
			t.Errorf("%+v", e)
		}
	}
	r.want(request("ada", ""), radiuscall.Reject, "empty")
	r.want(request("", password), radiuscall.Reject, "empty")
	r.want(request("ada", "caf\xe9"), radiuscall.Reject, "UTF-8")
	r.unanswered(request("ada", strings.Repeat("x", 129)), "invalid_request")
	r.failures(0, 0)
}

func TestFromItsDateAPasswordAloneIsNotEnough(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	r.edit(func(s *accounts.Subscriber) { s.SecondFactorDue = r.Now() })
	r.accepts(request("ada", r.code())) // it is that second factor
	if p := got(r.Preview(t.Context(), "vpn", "ada")); len(p.Refusals) > 0 {
		t.Errorf("%+v", p)
	}
	r.set(change{Login: new("challenge")})
	r.accepts(r.challenged("ada", password, r.code()))

	r.ada = r.Invite(t, "bob")
	got(r.Binder.SetPassword(t.Context(), r.ada.Enrolment, hsm.Secret(password)))
	r.edit(func(s *accounts.Subscriber) { s.SecondFactorDue = r.Now() })
	r.want(request("bob", password), radiuscall.Reject, "add a second factor at")
}

func TestLapsedTermsRejectALogin(t *testing.T) {
	r := newRig(t, radiusidp.Combined)
	r.Profile().Terms.Version = "2"
	r.want(request("ada", password+r.code()), radiuscall.Reject, "accept the terms at")
}

func TestARecoveryCodeGetsPastAWait(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	_, codes, err := r.LookupCodes.Bind(t.Context(), r.ada.LogIn(t, 2))
	appliancetest.Must(t, err)
	guess := r.challenged("ada", "guess", r.wrongCode())
	for range 6 {
		r.fails(guess)
	}
	r.failures(0, 5)
	r.accepts(r.challenged("ada", password, string(codes[0])))
}
