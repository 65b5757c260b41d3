package daemon_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/signer/client"
)

const totpStep = 30 * time.Second

// hotp is RFC 4226 with eight digits, which a fixed wrong guess will not hit.
func hotp(seed []byte, counter uint64) string {
	mac := hmac.New(sha1.New, seed)
	mac.Write(binary.BigEndian.AppendUint64(nil, counter))
	sum := mac.Sum(nil)
	return fmt.Sprintf("%08d", binary.BigEndian.Uint32(sum[sum[len(sum)-1]&0xf:])&0x7fffffff%100_000_000)
}

// nextOTP returns a code that the app has not given yet.
func (w *walk) nextOTP(a *authenticator) string {
	if a.kind == clockApp {
		w.Advance(totpStep)
		return hotp(a.seed, uint64(w.Now().UnixNano()/int64(totpStep)))
	}
	return hotp(a.seed, a.used)
}

// askForCode returns the code that a telephone got, or nothing.
func (w *walk) askForCode(phone *authenticator, token string) string {
	w.beforeCode()
	send(w.rig, signer("POST /v1/oob/challenges", token), client.CodeRequest{Username: w.username, Authenticator: phone.id})
	to, code := w.delivered()
	if code != "" {
		require(to == phone.secret, "a login code went to "+to)
		w.phoneCodeExpires = w.Now().Add(10 * time.Minute)
	}
	return code
}

// present puts an authenticator's evidence into a claim, if it has some to give.
func (w *walk) present(a *authenticator, claim *client.Claim, token string) bool {
	switch a.kind {
	case password:
		claim.Password = a.secret
	case counterApp, clockApp:
		claim.OTP = w.nextOTP(a)
	case codeList:
		if a.used == uint64(len(a.codes)) {
			return false
		}
		claim.LookupCode = a.codes[a.used]
	case texts, calls:
		claim.OOBCode = w.askForCode(a, token)
		return claim.OOBCode != ""
	case pinKey, touchKey, plainKey:
		claimant := client.WebAuthnClaimant{}
		if token == "" {
			claimant.Username = w.username
		}
		challenge, refused := call[client.WebAuthnChallenge](w.rig, signer("POST /v1/webauthn/challenges", token), claimant)
		if refused != "" {
			return false
		}
		var err error
		claim.WebAuthn, err = a.key.Get(challenge.PublicKey)
		appliancetest.Must(w.t, err)
	}
	return true
}

// claim shows authenticators of different methods in one request, on top of an earlier session
// or of an empty one. It returns those that had evidence to give, and whether they were let in.
func (w *walk) claim(p *person, earlier *session, offer ...*authenticator) (shown []*authenticator, admitted bool) {
	claim := client.Claim{Username: w.username, Browser: client.Browser{ID: p.browser}}
	for _, a := range offer {
		w.say(fmt.Sprintf("  the %s shows the %s (%s)", p.name, a.kind, a.state))
		if w.present(a, &claim, earlier.token) {
			shown = append(shown, a)
		}
	}
	if len(shown) == 0 {
		return nil, false
	}
	if things(shown) > 0 {
		w.offered()
	}
	answer, refused := call[client.Session](w.rig, signer("POST /v1/authenticate", earlier.token), claim)
	if refused != "" {
		require(refused == failed, "a failed login was told why: "+string(refused))
		for _, a := range shown {
			// What is out of use is a wrong guess at whatever has taken its place.
			if a.kind.method() != authenticators.WebAuthn && (!inUse(a) || a.mayBeLocked) {
				w.guessed(a.kind.method(), false)
			}
		}
		if claim.Password != "" && w.passwordMustBeLocked() {
			w.reach(limitHeld)
		}
		return shown, false
	}
	w.admit(p, earlier, shown, answer)
	return shown, true
}

func (w *walk) admit(p *person, earlier *session, shown []*authenticator, answer client.Session) {
	s := earlier
	if earlier.token == "" {
		s = w.newSession(p)
	}
	s.token, s.shown, s.opened = answer.Token, answer.AAL, w.Now()
	for _, a := range shown {
		require(inUse(a), fmt.Sprintf("the %s let the %s in while it is %s", a.kind, p.name, a.state))
		s.proofs[a], s.untrusted = w.Now(), s.untrusted || !w.rooted || w.marked
		a.used++
		if a.kind == password {
			require(!w.passwordMustBeLocked(), "the password works after the limit's worth of wrong ones")
			w.atLeast = 0
		}
	}
	w.checkLevel(p, s, answer.AAL)
	if answer.AAL >= 2 {
		w.enrolling = false
	}
	if w.gives(w.recent(s)) >= w.level {
		w.doubtLock()
	}
	if w.gives(shown) >= w.level {
		if len(w.atMost) > 0 {
			w.reach(failuresForgiven)
		}
		w.forgive()
		w.liftMayBeSpent = false
	}
}

func (w *walk) newSession(p *person) *session {
	p.session = &session{proofs: map[*authenticator]time.Time{}}
	w.sessions = append(w.sessions, p.session)
	return p.session
}

func (w *walk) useEnrolmentCode(p *person) bool {
	claim := client.Claim{Username: w.username, EnrolmentCode: p.enrolmentCode}
	answer, refused := call[client.Session](w.rig, signer("POST /v1/authenticate", ""), claim)
	if refused != "" {
		return false
	}
	require(p.enrolmentCode == w.unusedCode && w.enrolling, "an enrolment code that is spent or void opened a session")
	s := w.newSession(p)
	s.token, s.enrolUntil, w.unusedCode = answer.Token, w.Now().Add(w.Policy.Enrolment.SessionLifetime.Duration), ""
	w.checkLevel(p, s, answer.AAL)
	return true
}

// logIn has the player show all that they hold, one thing after another, whatever its state.
func (w *walk) logIn() {
	p, s := w.player, &session{}
	if p.enrolmentCode != "" && w.useEnrolmentCode(p) {
		s = p.session
	}
	for _, i := range w.random.Perm(len(p.holds)) {
		if _, admitted := w.claim(p, s, p.holds[i]); admitted {
			s = p.session
		}
	}
}

// keepLoggedIn is logIn, unless the player's session already shows all that they can use.
func (w *walk) keepLoggedIn() {
	if p := w.player; p.session.ended || len(w.recent(p.session)) < len(those(p.holds, inUse)) {
		w.logIn()
	}
}

// stepUp adds one proof to the player's session, whose others may have grown old.
func (w *walk) stepUp() {
	if p := w.player; len(p.holds) > 0 {
		w.claim(p, p.session, pick(w, p.holds))
	}
}

// ownerLogsIn has the owner show the best that they have, from their own browser. That must work
// unless a lock may stand in its way.
func (w *walk) ownerLogsIn() {
	usable := those(w.owner.holds, inUse)
	keys := those(usable, func(a *authenticator) bool { return a.kind.method() == authenticators.WebAuthn })
	if len(keys) == 0 || !w.mustLift() {
		usable = slices.DeleteFunc(usable, w.mayBeBarred)
	}
	var best []*authenticator
	known := those(usable, func(a *authenticator) bool { return a.kind == password })
	for _, a := range slices.Concat(keys, usable) {
		offer := known
		if a.kind != password {
			offer = append([]*authenticator{a}, known...)
		}
		if w.gives(offer) > w.gives(best) {
			best = offer
		}
	}
	mayWait, wasLocked, guessedAt := w.ownerMayWait && len(keys) == 0 && w.ever > 0, w.seenLocked, len(w.atMost) > 0
	shown, admitted := w.claim(w.owner, &session{}, best...)
	require(admitted || len(shown) == 0 || !w.open() || mayWait, "the owner was kept out")
	if !admitted {
		return
	}
	w.ownerMayWait = false
	require(w.owner.session.shown == w.gives(shown), fmt.Sprintf("the owner got %s for proofs worth %s", w.owner.session.shown, w.gives(shown)))
	switch {
	case wasLocked && len(keys) > 0:
		w.reach(keyPassedLock)
	case guessedAt && len(keys) == 0:
		w.reach(ownBrowserPassed)
	}
}
