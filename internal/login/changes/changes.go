// Package changes is the rule for what a subscriber's change to their own account
// needs. It reads no record and no clock: package login gathers the facts.
package changes

import (
	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/appliance/policy"
)

// A Change is something that a session can do to its account.
type Change string

// The changes.
const (
	// AddFactor binds something that the subscriber has.
	AddFactor Change = "add a factor"
	// Abandon drops an authenticator that is still pending.
	Abandon Change = "abandon a binding"
	// Remove revokes an authenticator, alone or for another to replace it.
	Remove       Change = "remove an authenticator"
	ReportLoss   Change = "report a loss"
	TakeBackLoss Change = "take back a report of loss"
	EndSession   Change = "end another session"
	SetPassword  Change = "set a password"
	SetAddress   Change = "set the email address"
	AcceptTerms  Change = "accept the terms"
	// AcceptInvitation gives the code with which the session may add a first second factor.
	AcceptInvitation Change = "accept an invitation"
	// Close revokes the account at once.
	Close Change = "close the account"

	// These two also take a code that was sent to the address of record.

	ResetPassword Change = "reset the password"
	CloseByMail   Change = "close the account after a while"
)

// A Password is the standing of an account's password.
type Password string

// The standings.
const (
	NoPassword Password = ""
	Sound      Password = "sound"
	// Weak is too easy to guess, and Leaked may be known to someone else.
	Weak   Password = "weak"
	Leaked Password = "leaked"
)

// An Account is what the rule needs to know of the subscriber.
type Account struct {
	// Level is the highest that the account has had. No loss lowers it.
	Level    authenticators.Level
	Password Password
	// Notified is true if notices have an address, and Confirmable if codes have one.
	Notified, Confirmable bool
	// OnTrial is true for a while after one factor added a second, which may then be a thief's.
	OnTrial bool
	// GaveUp is true if it had a second factor, which is revoked.
	GaveUp bool
}

// Invitable reports whether the account has never had a second factor. For any other,
// an invitation would be a recovery without proofing (63B#1810).
func (a Account) Invitable() bool { return a.Level < authenticators.AAL2 && !a.GaveUp }

// TwoFactors reports whether a recent login shows more than a thief of one factor could.
func TwoFactors(recent authenticators.Level, onTrial bool) bool {
	return recent >= authenticators.AAL2 && !onTrial
}

// A Session is what the claimant has shown.
type Session struct {
	// Enrolling is true while an enrolment code's session may bind first authenticators.
	Enrolling bool
	// Invited is true if it has given the code of an invitation that is still good.
	Invited bool
	// Level is what all its proofs reach, and Recent what the recent ones do.
	Level, Recent authenticators.Level
	// Proved is true if it has a proof, of any age, other than a leaked password.
	Proved bool
	// Other is true if it has a recent proof other than a password.
	Other bool
	// Possessions counts the different things, fit for AAL2, that were proved recently.
	Possessions int
}

// A Step is what is missing.
type Step string

// The steps. Each is the code of its refusal.
const (
	Nothing           Step = ""
	Login             Step = "step_up_required"
	NewPassword       Step = "password_change_required"
	MailedCode        Step = "confirmation_required"
	TwoAuthenticators Step = "two_authenticators_required"
	Registrar         Step = "registrar_required"
)

// A Need is what a session still lacks. The zero Need lets the change go ahead.
type Need struct {
	Step Step
	// Level is that of the recent Login, and Why explains any other step.
	Level authenticators.Level
	Why   string
	// Invitation is true if all that the Registrar has to give is one.
	Invitation bool
}

// Needs is the whole rule. The first case that applies decides.
func Needs(c Change, p *policy.Profile, a Account, s Session) Need {
	var (
		level      = max(a.Level, authenticators.AAL1)
		atLevel    = s.Recent >= level
		twoFactors = TwoFactors(s.Recent, a.OnTrial)
		first      = s.Enrolling && (c == AddFactor || c == Abandon ||
			c == SetPassword && a.Password == NoPassword || c == SetAddress && !a.Notified)
		adds      = c == AddFactor || (c == SetPassword || c == ResetPassword) && a.Password == NoPassword
		invitable = a.Invitable() && c != ResetPassword
		shields   = c == ReportLoss || c == EndSession
		closes    = c == Close || c == CloseByMail
		confirm   = c == SetPassword && a.Password == Leaked && (!s.Other || a.OnTrial) || c == Close && !twoFactors
	)
	switch {
	// What takes less than the account's level. A loss must be easy to report (63B#1440), and only suspends.
	case c == AcceptTerms && (s.Enrolling || s.Level >= authenticators.AAL1), shields && s.Proved:
		return Need{}
	case c == AcceptTerms, shields && a.Password != Leaked:
		return Need{Step: Login, Level: authenticators.AAL1}
	case shields:
		return newPassword()

	// Two things that the subscriber has stand in for a forgotten password, below AAL3 (SP 800-63B 6.1.2.3).
	case c == ResetPassword && (a.Level > authenticators.AAL2 || !a.Confirmable):
		return Need{Step: Registrar, Why: "this account is at AAL3 or has no settled email address: ask a registrar to recover it"}
	case c == ResetPassword && s.Possessions < 2 && (a.Password != Leaked || !atLevel):
		return Need{Step: TwoAuthenticators, Why: "log in with two authenticators other than the password, or ask a registrar to recover the account"}

	// All else takes a recent login at the account's level, or an enrolment code for what comes first.
	case closes && p.Lifecycle.StaffClosingOnly:
		return Need{Step: Registrar, Why: "accounts are closed by staff here: ask a registrar"}
	case !atLevel && !first && c != ResetPassword:
		return Need{Step: Login, Level: level}
	case (a.Password == Weak || a.Password == Leaked) && c != SetPassword && c != ResetPassword:
		return newPassword()

	// An invitation comes on top of all that, and stands in for the factor that the account has yet to get.
	case c == AcceptInvitation && !invitable:
		return Need{Step: Registrar, Why: "an invitation is only for an account that has never had a second factor"}
	case adds && !first && p.Levels.BindAtAAL2 && level < authenticators.AAL2 && (!invitable || !s.Invited): // 63B#1800
		return Need{
			Step: Registrar, Invitation: invitable,
			Why: "adding an authenticator needs a login at AAL2, which this account cannot reach: ask a registrar",
		}

	// One factor does not close an account, and a leaked password does not choose the next.
	case (confirm || c == CloseByMail) && !a.Confirmable:
		return Need{Step: Registrar, Why: "this needs a code by email, and the account has no settled address: ask a registrar"}
	case confirm:
		return Need{Step: MailedCode, Why: "this needs a code that is sent to the account's email address"}
	}
	return Need{}
}

func newPassword() Need {
	return Need{Step: NewPassword, Why: "the password is too weak or may be known to someone else, and must be changed first"}
}
