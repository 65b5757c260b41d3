package daemon_test

import (
	"slices"
	"time"

	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/signer/client"
)

// This file follows docs/rollout.md.

// An invitation is the account's latest. Its code is empty once it is spent or void.
type invitation struct {
	code    string
	expires time.Time
	// heldBy is the session that last gave the code.
	heldBy *session
	// stolen is the last code that the player has seen, and due is when one factor stops opening services.
	stolen string
	due    time.Time
}

func (w *walk) neverHadTwo() bool {
	return w.level < 2 && (!slices.ContainsFunc(w.authenticators, func(a *authenticator) bool { return a.kind == password }) ||
		!slices.ContainsFunc(w.authenticators, func(a *authenticator) bool { return a.kind != password && !bound(a) }))
}

func (w *walk) holdsInvitation() bool {
	i := w.invitation
	return i.code != "" && i.stolen == i.code && w.Now().Before(i.expires) && w.neverHadTwo()
}

func (w *walk) invited(s *session) bool { return w.holdsInvitation() && w.invitation.heldBy == s }

func (w *walk) owesSecondFactor() bool {
	return !w.invitation.due.IsZero() && !w.Now().Before(w.invitation.due)
}

func (w *walk) sendLetter() {
	q := rollout.Request{Subscribers: []string{w.id}, By: rollout.Letter, Again: true}
	for _, invited := range insist[admin.RolloutInvitations](w.rig, staff("POST /v1/rollout/invitations"), q).Invited {
		require(w.neverHadTwo(), "an account that has had a second factor was invited")
		w.invitation.code, w.invitation.heldBy = invited.Text.Code, nil
		w.invitation.expires = w.Now().Add(w.Policy.Enrolment.InvitationLifetime.Duration)
	}
}

func (w *walk) stealLetter() {
	w.say("  the player reads the letter")
	w.invitation.stolen = w.invitation.code
}

func (w *walk) withdrawLetter() {
	insist[none](w.rig, staff("POST /v1/rollout/withdrawals"), admin.RolloutBatch{Subscribers: []string{w.id}})
	w.invitation.code = ""
}

func (w *walk) requireSecondFactor() {
	if w.invitation.due.IsZero() {
		w.invitation.due = w.Now().Truncate(time.Second)
		insist[none](w.rig, staff("POST /v1/rollout/requirements"), rollout.Requirement{Subscribers: []string{w.id}, From: w.invitation.due})
	}
}

func (w *walk) giveInvitation() {
	s := w.player.session
	if w.judge(w.player, acceptInvitation, send(w.rig, signer("POST /v1/account/invitation", s.token), client.Invitation{Code: w.invitation.stolen})) {
		w.invitation.heldBy = s
	}
}

// rolloutPlots are played where binding needs AAL2.
func rolloutPlots() []plot {
	type w = walk
	addKey := func(w *walk) { w.bind(w.player, plainKey, nil) }
	try := []move{(*w).logIn, (*w).giveInvitation, addKey}
	sent := []move{(*w).sendLetter, (*w).stealLetter}
	return []plot{
		// The password alone, and the letter alone.
		{account: of(password), hand: of(password), opening: slices.Concat([]move{(*w).ownerLogsIn, (*w).sendLetter}, try)},
		{account: of(password), opening: slices.Concat(sent, try)},
		// Both, but too late.
		{account: of(password), hand: of(password), opening: slices.Concat(sent, []move{(*w).logIn, (*w).giveInvitation, (*w).withdrawLetter, addKey})},
		{account: of(password), hand: of(password), opening: slices.Concat(sent, []move{wait(31 * day)}, try)},
		{account: of(password), hand: of(password), opening: slices.Concat(sent, []move{(*w).compromise}, try)},
		{account: of(password, plainKey), hand: of(password), opening: slices.Concat([]move{(*w).revokeOne}, sent, try)},
		// Both, once, around the date.
		{account: of(touchKey), hand: of(touchKey), opening: slices.Concat(sent, try, try, []move{(*w).choosePassword})},
		{account: of(password), hand: of(password), opening: slices.Concat(
			[]move{(*w).ownerLogsIn, (*w).ownerSignsOn, (*w).requireSecondFactor, (*w).askStatus, (*w).ownerSignsOn}, sent,
			[]move{(*w).logIn, (*w).giveInvitation, (*w).logIn, addKey}, try, []move{(*w).playerSignsOn, (*w).logIn, (*w).playerSignsOn},
		)},
	}
}
