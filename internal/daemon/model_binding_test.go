package daemon_test

import (
	"encoding/base32"
	"fmt"
	"net/url"

	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/signer/client"
)

func (w *walk) newKey(k kind) *webauthntest.Authenticator {
	key := w.maker.New(w.Issuer, webauthntest.Packed, webauthntest.ES256)
	if k == touchKey {
		key.Flags = webauthntest.UserPresent
	}
	if k == plainKey {
		key.Format = webauthntest.None
	}
	return key
}

// newPassword is long enough to stand alone under every profile.
func (w *walk) newPassword() *authenticator {
	return &authenticator{kind: password, secret: fmt.Sprintf("mauve ladder under glass %d", len(w.authenticators))}
}

// bind has a person add an authenticator of their own. Meanwhile comes between its beginning and its confirmation.
func (w *walk) bind(p *person, k kind, meanwhile move) {
	w.say(fmt.Sprintf("  the %s binds a %s", p.name, k))
	if k == password {
		w.setPassword(p)
		return
	}
	a := &authenticator{kind: k}
	confirmation, refused := w.begin(p, a)
	if !w.judge(p, addFactor, refused) {
		return
	}
	if k == codeList {
		w.putOnTrial(p)
		if old := w.current(codeList); old != nil {
			w.judge(p, remove, "")
			if _, proved := p.session.proofs[old]; proved {
				w.inherit(p.session, old, a)
			}
			w.revoke(old)
		}
		w.add(p, a)
		return
	}
	if meanwhile != nil {
		meanwhile(w)
	}
	if w.judge(p, addFactor, send(w.rig, signer("POST /v1/authenticators/{id}/confirm", p.session.token, a.id), confirmation)) {
		w.putOnTrial(p)
		w.add(p, a)
	}
}

// begin fills in what the product hands out for a new authenticator, and returns what would confirm it.
func (w *walk) begin(p *person, a *authenticator) (c client.Confirmation, refused refusal) {
	token := p.session.token
	switch a.kind {
	case password:
		panic("a password is set in one request")
	case codeList:
		list, refused := call[client.LookupCodes](w.rig, signer("POST /v1/authenticators/lookup", token), none{})
		a.id, a.codes = list.ID, list.Codes
		return c, refused
	case counterApp, clockApp:
		route := map[kind]string{counterApp: "POST /v1/authenticators/hotp", clockApp: "POST /v1/authenticators/totp"}[a.kind]
		begun, refused := call[client.OTPEnrolment](w.rig, signer(route, token), client.OTPOptions{Digits: 8})
		if refused != "" {
			return c, refused
		}
		uri, err := url.Parse(begun.URI)
		appliancetest.Must(w.t, err)
		a.seed, err = base32.StdEncoding.WithPadding(base32.NoPadding).DecodeString(uri.Query().Get("secret"))
		appliancetest.Must(w.t, err)
		a.id, c.OTP = begun.ID, w.nextOTP(a)
		a.used++
	case texts, calls:
		w.beforeCode()
		phone := client.Phone{Number: p.number, Channel: map[kind]string{texts: "sms", calls: "voice"}[a.kind]}
		begun, refused := call[client.PhoneEnrolment](w.rig, signer("POST /v1/authenticators/oob", token), phone)
		if refused != "" {
			return c, refused
		}
		a.id = begun.ID
		a.secret, c.OOBCode = w.delivered()
	case pinKey, touchKey, plainKey:
		begun, refused := call[client.WebAuthnEnrolment](w.rig, signer("POST /v1/authenticators/webauthn", token), client.WebAuthnOptions{})
		if refused != "" {
			return c, refused
		}
		var err error
		a.id, a.key = begun.ID, w.newKey(a.kind)
		c.WebAuthn, err = a.key.Create(begun.PublicKey)
		appliancetest.Must(w.t, err)
	}
	return c, ""
}

// putOnTrial comes before a person adds an authenticator.
func (w *walk) putOnTrial(p *person) {
	if !w.enrols(p.session) && w.gives(w.recent(p.session)) < 2 {
		w.trialEnds, w.invitation.code = w.Now().Add(7*day), ""
	}
}

func (w *walk) add(p *person, a *authenticator) {
	a.state = active
	w.authenticators, p.holds = append(w.authenticators, a), append(p.holds, a)
	if w.recovering && w.enrols(p.session) {
		w.recovering = false
		w.startOver()
	}
	w.rise()
}

func (w *walk) setPassword(p *person) {
	a, old, c := w.newPassword(), w.current(password), addPassword
	if old != nil {
		c = changePassword
	}
	chosen := client.NewPassword{Password: a.secret}
	set, refused := call[client.Authenticator](w.rig, signer("POST /v1/authenticators/password", p.session.token), chosen)
	if !w.judge(p, c, refused) {
		return
	}
	a.id = set.ID
	if old != nil {
		w.inherit(p.session, old, a)
	}
	w.replacePassword(p, a)
}

// inherit lets a session keep its proof of a password or a list that it has replaced, and ends the others.
func (w *walk) inherit(s *session, old, replacement *authenticator) {
	w.endSessions(s)
	if at, proved := s.proofs[old]; proved {
		s.proofs[replacement] = at
	}
}

func (w *walk) replacePassword(p *person, a *authenticator) {
	if old := w.current(password); old != nil {
		w.revoke(old)
	} else {
		w.putOnTrial(p)
	}
	w.add(p, a)
}

func (w *walk) revoke(a *authenticator) {
	a.state = revoked
	if a.kind == password {
		w.leaked = false
		w.doubtLock()
	}
}

func (w *walk) choosePassword() { w.bind(w.player, password, nil) }

// bindFactor now and then lets the world move on before the confirmation.
func (w *walk) bindFactor() {
	var meanwhile move
	if w.chance(4) {
		meanwhile = pick(w, []move{wait(justOverRecent), (*walk).compromise, (*walk).trustMaker})
	}
	w.bind(w.player, pick(w, allKinds()[1:]), meanwhile)
}
