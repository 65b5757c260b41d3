package daemon_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/signer/client"
)

// check follows every step. It compares what staff and the owner see with the model,
// so a route that does more than it says is caught as well.
func (w *walk) check() {
	if !w.closesAt.IsZero() && !w.Now().Before(w.closesAt) {
		w.closed = true
	}
	w.rise()
	w.climbs = w.climbs || w.mayClimb()

	seen := insist[admin.Subscriber](w.rig, staff("GET /v1/subscribers/{id}", w.id), none{})
	require(w.closed == (state(seen.State) == revoked), fmt.Sprintf("the account is %s, and closed for good is %t", seen.State, w.closed))
	if w.closed {
		return
	}
	require(w.open() == (state(seen.State) != suspended), fmt.Sprintf("the account is %s, and open is %t", seen.State, w.open()))
	require(seen.Email == w.address, "notices go to "+seen.Email+", not "+w.address)
	w.checkAuthenticators(seen)
	w.checkLocks(seen)
	w.checkOwnersSession()
}

func (w *walk) checkAuthenticators(seen admin.Subscriber) {
	states := map[string]state{}
	for _, a := range seen.Authenticators {
		states[a.ID] = state(a.State)
	}
	for _, a := range w.authenticators {
		got, listed := states[a.id]
		asExpected := got == a.state || !listed && a.state == revoked || got == locked && inUse(a) && a.mayBeLocked
		require(asExpected, fmt.Sprintf("the %s is %s, and should be %s", a.kind, got, a.state))
		delete(states, a.id)
	}
	for _, got := range states {
		require(got != active, "the account has an authenticator that nobody was allowed to bind")
	}
}

func (w *walk) checkLocks(seen admin.Subscriber) {
	require(state(seen.State) != locked || w.accountMayLock, "the account is locked before its limit, or sooner than the waits allow")
	for method, n := range seen.Failures {
		require(n <= w.atMost[method], fmt.Sprintf("%d failures of %s count, and only %d should", n, method, w.atMost[method]))
	}
	w.seenLocked = state(seen.State) == locked ||
		slices.ContainsFunc(seen.Authenticators, func(a client.Authenticator) bool { return state(a.State) == locked })
	if w.seenLocked && !w.alerted {
		open := insist[admin.AlertList](w.rig, staff("GET /v1/alerts"), none{})
		w.alerted = slices.ContainsFunc(open.Alerts, func(a alerts.Alert) bool { return a.Kind == "account_locked" && a.Subject == w.id })
		require(w.alerted, "a lock raised no alert")
	}
}

// surelyAwake is under the shortest idle limit of any profile.
const surelyAwake = 14 * time.Minute

// checkOwnersSession demands that it keeps its level, unless the model knows who was entitled to end it.
func (w *walk) checkOwnersSession() {
	s := w.owner.session
	judge := account{rooted: w.rooted && !s.untrusted, marked: w.marked}
	due := min(s.shown, judge.gives(w.proved(s, w.Now().Add(-w.Policy.Sessions.AAL1.Lifetime.Duration))))
	if due == 0 || w.Now().Sub(s.opened) > surelyAwake {
		return
	}
	seen, refused := call[client.Account](w.rig, signer("GET /v1/account", s.token), none{})
	require(refused == "" && seen.Session.AAL >= due, fmt.Sprintf("the owner's session at %s fell to %s %s", due, seen.Session.AAL, refused))
	if w.seenLocked {
		w.reach(sessionOutlivedLock)
	}
}

// endSessions ends them all, but for one that may be spared.
func (w *walk) endSessions(spared *session) {
	for _, s := range w.sessions {
		s.ended = s.ended || s != spared
	}
}
