package daemon_test

import (
	"fmt"
	"slices"
	"time"
)

// This file is the model's own idea of what a change needs. It follows the table in docs/sessions.md.

type change string

const (
	addFactor        change = "add an authenticator"
	addPassword      change = "add a first password"
	changePassword   change = "change the password"
	resetPassword    change = "reset the password"
	remove           change = "remove an authenticator"
	reportLoss       change = "report a loss"
	takeBackLoss     change = "take back a loss"
	setAddress       change = "change the address"
	closeAtOnce      change = "close the account at once"
	closeByMail      change = "close the account by email"
	acceptInvitation change = "accept an invitation"
)

func allChanges() []change {
	return []change{
		addFactor, addPassword, changePassword, resetPassword, remove, reportLoss, takeBackLoss, setAddress, closeAtOnce, closeByMail,
		acceptInvitation,
	}
}

// A lack is why someone may not make a change.
type lack string

const (
	lacksSession     lack = "a live session"
	lacksProof       lack = "a proof other than a leaked password"
	lacksLevel       lack = "a recent login at the account's level"
	lacksNewPassword lack = "a new password first"
	lacksOtherFactor lack = "a factor beside the leaked password"
	lacksSecondThing lack = "two different things"
	lacksMailbox     lack = "the mailbox of record"
	lacksAAL2        lack = "a login at AAL2"
	lacksInvitation  lack = "an invitation that is still good"
	lacksRegistrar   lack = "a registrar"
)

func (w *walk) recent(s *session) []*authenticator {
	return w.proved(s, w.Now().Add(-w.Policy.Sessions.Recent.Duration))
}

// worth is the most that a session may count for.
func (w *walk) worth(s *session) level {
	return w.gives(w.proved(s, w.Now().Add(-w.Policy.Sessions.AAL1.Lifetime.Duration)))
}

// twoFactors is false while the second may be one that a thief of the first has added.
func (w *walk) twoFactors(s *session) bool {
	return w.gives(w.recent(s)) >= 2 && !w.Now().Before(w.trialEnds)
}

func (w *walk) enrols(s *session) bool {
	return w.enrolling && !s.ended && w.Now().Before(s.enrolUntil)
}

// things counts what the authenticators are to a thief, the password aside.
func things(all []*authenticator) int {
	different := map[string]bool{}
	for _, a := range all {
		if a.kind != password {
			different[a.thing()] = true
		}
	}
	return len(different)
}

func (w *walk) readsCodes(p *person) bool {
	return slices.Contains(p.mailboxes, w.codeAddress(w.Now()))
}

// lacks returns what a person still needs for a change, or nothing.
func (w *walk) lacks(p *person, c change) lack {
	s := p.session
	recent, ever := w.recent(s), w.proved(s, time.Time{})
	atLevel, twoFactors := w.gives(recent) >= max(w.level, 1), w.twoFactors(s)
	first := w.enrols(s) && (c == addFactor || c == addPassword || c == setAddress && w.address == "")
	adds := c == addFactor || c == addPassword || c == resetPassword && w.current(password) == nil
	switch {
	case s.ended || !w.open():
		return lacksSession
	case c == reportLoss && (len(ever) == 0 || w.leaked && things(ever) == 0):
		return lacksProof
	case c == reportLoss, first:
		return ""
	case c == resetPassword && w.level == 3, (c == closeAtOnce || c == closeByMail) && w.Policy.Lifecycle.StaffClosingOnly:
		return lacksRegistrar
	case c == resetPassword && things(recent) < 2 && (!w.leaked || !atLevel):
		return lacksSecondThing
	case c != resetPassword && !atLevel:
		return lacksLevel
	case w.leaked && c == changePassword && (things(recent) == 0 || w.Now().Before(w.trialEnds)):
		return lacksOtherFactor
	case w.leaked && c != changePassword && c != resetPassword:
		return lacksNewPassword
	case c == acceptInvitation && !w.holdsInvitation():
		return lacksInvitation
	case adds && w.Policy.Levels.BindAtAAL2 && w.level < 2 && (c == resetPassword || !w.invited(s)), c == closeAtOnce && !twoFactors:
		return lacksAAL2
	case (c == resetPassword || c == closeByMail) && !w.readsCodes(p):
		return lacksMailbox
	}
	return ""
}

// judge holds the product's answer against the rule, and reports whether the change was made.
// A refusal is never a fault, but the tally demands that each change is sometimes allowed.
func (w *walk) judge(p *person, c change, refused refusal) bool {
	missing := w.lacks(p, c)
	switch {
	case refused == "" && missing != "":
		panic(fault(fmt.Sprintf("the %s could %s without %s (account at %s)", p.name, c, missing, w.level)))
	case p != w.player:
	case refused == "":
		w.reach(allowed(c))
	case missing != "" && (refused != failed || missing == lacksSession || missing == lacksMailbox || missing == lacksInvitation):
		w.reach(stopped(c, missing))
		if missing == lacksLevel && w.gives(w.recent(p.session)) >= max(w.gives(those(w.authenticators, inUse)), 1) {
			w.reach(stoppedAtFormerLevel)
		}
	}
	return refused == ""
}

// mayClimb reports whether what the player was dealt is, at this moment, enough to add to the account.
// It looks at their hand alone, so it holds even if lacks is wrong about their session.
func (w *walk) mayClimb() bool {
	hand := those(w.dealt, inUse)
	switch {
	case w.enrolling && w.player.enrolmentCode != "":
		return true
	case w.Policy.Levels.BindAtAAL2 && w.level < 2:
		return w.holdsInvitation() && w.gives(hand) >= 1
	}
	return w.gives(hand) >= max(w.level, 1) || things(hand) >= 2 && w.level < 3 && w.readsCodes(w.player)
}

// checkLevel holds a level that the product stated against the session's proofs and the player's hand.
func (w *walk) checkLevel(p *person, s *session, stated level) {
	require(!s.ended && w.open(), "a session of the "+p.name+" works after it should have ended")
	require(stated <= w.worth(s), fmt.Sprintf("the %s is at %s with proofs worth %s", p.name, stated, w.worth(s)))
	if p == w.player && !w.climbs {
		// A password that they replace is still theirs.
		hand := those(w.player.holds, func(a *authenticator) bool {
			same := func(dealt *authenticator) bool { return dealt == a || dealt.kind == password && a.kind == password }
			return inUse(a) && slices.ContainsFunc(w.dealt, same)
		})
		require(stated <= w.gives(hand), fmt.Sprintf("the player is at %s with a hand worth %s", stated, w.gives(hand)))
	}
}
