package daemon_test

import (
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/api/admin"
)

// These are the moves of officers, registrars and time. One that the product refuses changes nothing in the model.

const justOverRecent = 11 * time.Minute

func wait(d time.Duration) move {
	return func(w *walk) {
		w.say("  time passes: " + d.String())
		w.Advance(d)
		if !w.Policy.Failures.LockFor.Never() {
			w.doubtLock()
		}
	}
}

func (w *walk) waitAWhile() {
	wait(pick(w, []time.Duration{time.Minute, justOverRecent, justOverRecent, 40 * time.Minute, 25 * time.Hour, 8 * day, 15 * day}))(w)
}

func because() admin.Reason { return admin.Reason{Reason: "a reason"} }

func (w *walk) trustMaker() {
	if w.marked {
		insist[none](w.rig, staff("DELETE /v1/compromised-models/{model}", webauthn.AAGUID(w.maker.AAGUID).String()), none{})
	}
	if !w.rooted {
		root := admin.NewAttestationRoot{PEM: w.maker.RootPEM(), AAL: 3}
		w.root = insist[admin.AttestationRoot](w.rig, staff("POST /v1/attestation-roots"), root).ID
	}
	w.rooted, w.marked = true, false
	w.rise()
}

func (w *walk) markModel() {
	mark := admin.NewCompromisedModel{Model: webauthn.AAGUID(w.maker.AAGUID).String(), Reason: "a reason"}
	insist[none](w.rig, staff("POST /v1/compromised-models"), mark)
	w.marked = true
}

func (w *walk) removeRoot() {
	if w.rooted {
		insist[none](w.rig, staff("DELETE /v1/attestation-roots/{id}", w.root), none{})
		w.rooted = false
	}
}

func (w *walk) compromise() {
	if send(w.rig, staff("POST /v1/subscribers/{id}/compromise", w.id), because()) == "" {
		w.leak(w.Now())
		w.ownerMayWait = true
		w.endSessions(nil)
	}
}

func (w *walk) unlock() {
	if send(w.rig, staff("POST /v1/subscribers/{id}/unlock", w.id), none{}) == "" {
		w.forgive()
	}
}

func (w *walk) logEverybodyOut() {
	insist[none](w.rig, staff("DELETE /v1/subscribers/{id}/sessions", w.id), none{})
	w.endSessions(nil)
}

func (w *walk) suspendAccount() {
	if w.open() && send(w.rig, staff("POST /v1/subscribers/{id}/suspend", w.id), because()) == "" {
		w.suspended, w.unusedCode, w.invitation.code = true, "", ""
		w.endSessions(nil)
		w.doubtLock()
	}
}

// reopen lifts a suspension, or undoes a closing, which must be possible until it is due.
func (w *walk) reopen() {
	switch {
	case w.suspended:
		insist[none](w.rig, staff("POST /v1/subscribers/{id}/resume", w.id), because())
	case !w.closesAt.IsZero():
		insist[none](w.rig, staff("POST /v1/subscribers/{id}/revoke", w.id), admin.Revocation{Reason: "a reason", Decision: accounts.Denied})
		w.reach(closingUndone)
	}
	w.suspended, w.closesAt = false, time.Time{}
}

// staffOn does something to an authenticator, which ends every session.
func staffOn[In any](w *walk, a *authenticator, verb string, in In) bool {
	if a == nil || send(w.rig, staff("POST /v1/subscribers/{id}/authenticators/{authenticator}/"+verb, w.id, a.id), in) != "" {
		return false
	}
	w.doubtLock()
	if verb != "expiry" {
		w.endSessions(nil)
	}
	return true
}

func (w *walk) suspendOne() {
	if a := w.target(inUse); staffOn(w, a, "suspend", because()) {
		w.suspend(a, true)
	}
}

func (w *walk) resumeOne() {
	if a := w.target(isSuspended); staffOn(w, a, "resume", because()) {
		a.state = active
	}
}

func (w *walk) revokeOne() {
	if a := w.target(bound); staffOn(w, a, "revoke", because()) {
		w.revoke(a)
	}
}

func (w *walk) expireOne() {
	if a := w.target(inUse); staffOn(w, a, "expiry", admin.Expiry{ExpiresAt: w.Now()}) {
		a.state = expired
	}
}

// recoverAccount keeps some authenticators. Now and then it is the player who is handed the code.
func (w *walk) recoverAccount() {
	recovery := admin.NewRecovery{Reason: "a reason", Proofing: admin.NewProofing{
		Level: 3, Method: "in_person", Evidence: []string{"passport"}, GivenName: "Ann", FamilyName: "Example",
	}}
	kept := those(w.authenticators, func(a *authenticator) bool { return inUse(a) && (w.player.has(a) || w.chance(3)) })
	for _, a := range kept {
		recovery.Keep = append(recovery.Keep, a.id)
	}
	out, refused := call[admin.Recovered](w.rig, staff("POST /v1/subscribers/{id}/recovery", w.id), recovery)
	if refused != "" {
		return
	}
	for _, a := range w.authenticators {
		if !slices.Contains(kept, a) {
			w.revoke(a)
		}
	}
	w.endSessions(nil)
	w.doubtLock()
	w.invitation.code = ""
	w.enrolling, w.recovering, w.ownerMayWait, w.unusedCode, w.player.enrolmentCode = true, true, true, out.EnrolmentCode, ""
	if w.chance(3) {
		w.say("  the player gets the code")
		w.player.enrolmentCode = out.EnrolmentCode
	}
	w.reach(recoveryBegun)
}
