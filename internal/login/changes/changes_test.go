package changes_test

import (
	"testing"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/appliance/policy"
	. "github.com/keyward/keyward/internal/login/changes" //nolint:revive // the table reads as the rule does
)

func account(level authenticators.Level, password Password) Account {
	return Account{Level: level, Password: password, Notified: true, Confirmable: true}
}

func withoutAddress(a Account) Account {
	a.Notified, a.Confirmable = false, false
	return a
}

func onTrial(a Account) Account {
	a.OnTrial = true
	return a
}

func TestWhatEachChangeNeeds(t *testing.T) {
	var (
		plain     = &policy.Profile{}
		atAAL2    = &policy.Profile{Levels: policy.Levels{BindAtAAL2: true}}
		staffOnly = &policy.Profile{Lifecycle: policy.Lifecycle{StaffClosingOnly: true}}

		code      = Session{Enrolling: true}
		password  = Session{Level: 1, Recent: 1, Proved: true}
		invited   = Session{Level: 1, Recent: 1, Proved: true, Invited: true}
		leaked    = Session{Level: 1, Recent: 1}
		oneThing  = Session{Level: 1, Recent: 1, Proved: true, Other: true, Possessions: 1}
		twoThings = Session{Level: 1, Recent: 1, Proved: true, Other: true, Possessions: 2}
		aal2      = Session{Level: 2, Recent: 2, Proved: true, Other: true, Possessions: 1}
		aal3      = Session{Level: 3, Recent: 3, Proved: true, Other: true, Possessions: 1}
		stale     = Session{Level: 3, Proved: true}
	)
	for _, c := range []struct {
		change  Change
		profile *policy.Profile
		account Account
		session Session
		step    Step
		level   authenticators.Level
	}{
		{AddFactor, plain, account(0, NoPassword), code, Nothing, 0},
		{AddFactor, atAAL2, account(2, Sound), code, Nothing, 0},
		{AddFactor, plain, account(1, Sound), password, Nothing, 0},
		{AddFactor, atAAL2, account(1, Sound), password, Registrar, 0},
		{AddFactor, atAAL2, account(2, Sound), aal2, Nothing, 0},
		{AddFactor, plain, account(2, Sound), password, Login, 2},
		{AddFactor, plain, account(3, Sound), aal2, Login, 3},
		{AddFactor, plain, account(3, Sound), stale, Login, 3},
		{AddFactor, plain, account(0, NoPassword), Session{}, Login, 1},
		{AddFactor, plain, account(1, Leaked), leaked, NewPassword, 0},
		{AddFactor, plain, account(1, Weak), password, NewPassword, 0},

		{AddFactor, atAAL2, account(1, Sound), invited, Nothing, 0},
		{AddFactor, atAAL2, account(1, Sound), Session{Invited: true}, Login, 1},
		{AddFactor, atAAL2, account(2, Sound), invited, Login, 2},
		{AddFactor, atAAL2, account(1, Leaked), invited, NewPassword, 0},
		{AddFactor, atAAL2, Account{Level: 1, Password: Sound, GaveUp: true}, invited, Registrar, 0},
		{SetPassword, atAAL2, account(1, NoPassword), invited, Nothing, 0},
		{ResetPassword, atAAL2, account(1, NoPassword), Session{Invited: true, Possessions: 2}, Registrar, 0},
		{AcceptInvitation, atAAL2, account(1, Sound), password, Nothing, 0},
		{AcceptInvitation, atAAL2, account(1, Sound), code, Login, 1},
		{AcceptInvitation, atAAL2, account(1, Leaked), leaked, NewPassword, 0},
		{AcceptInvitation, atAAL2, account(2, Sound), aal2, Registrar, 0},

		{Abandon, plain, account(2, Sound), code, Nothing, 0},
		{Abandon, plain, account(2, Sound), password, Login, 2},
		{Remove, plain, account(2, Sound), code, Login, 2},
		{Remove, plain, account(3, NoPassword), oneThing, Login, 3},
		{Remove, plain, account(3, Sound), aal3, Nothing, 0},
		{Remove, plain, account(2, Leaked), aal2, NewPassword, 0},
		{TakeBackLoss, plain, account(2, Sound), password, Login, 2},
		{TakeBackLoss, plain, account(2, Sound), aal2, Nothing, 0},

		{ReportLoss, plain, account(3, Sound), password, Nothing, 0},
		{ReportLoss, plain, account(3, Sound), stale, Nothing, 0},
		{ReportLoss, plain, account(2, Sound), code, Login, 1},
		{ReportLoss, plain, account(2, Leaked), leaked, NewPassword, 0},
		{ReportLoss, plain, account(2, Leaked), oneThing, Nothing, 0},
		{EndSession, plain, account(3, Sound), password, Nothing, 0},
		{EndSession, plain, account(3, Leaked), leaked, NewPassword, 0},
		{AcceptTerms, plain, account(0, NoPassword), code, Nothing, 0},
		{AcceptTerms, plain, account(3, Sound), password, Nothing, 0},
		{AcceptTerms, plain, account(2, Sound), Session{Proved: true}, Login, 1},

		{SetPassword, atAAL2, account(0, NoPassword), code, Nothing, 0},
		{SetPassword, plain, account(2, Sound), code, Login, 2},
		{SetPassword, plain, account(1, NoPassword), oneThing, Nothing, 0},
		{SetPassword, atAAL2, account(1, NoPassword), oneThing, Registrar, 0},
		{SetPassword, atAAL2, account(1, Sound), password, Nothing, 0},
		{SetPassword, plain, account(1, Weak), password, Nothing, 0},
		{SetPassword, plain, account(1, Leaked), leaked, MailedCode, 0},
		{SetPassword, plain, withoutAddress(account(1, Leaked)), leaked, Registrar, 0},
		{SetPassword, plain, account(2, Leaked), leaked, Login, 2},
		{SetPassword, plain, account(2, Leaked), aal2, Nothing, 0},
		{SetPassword, plain, onTrial(account(2, Leaked)), aal2, MailedCode, 0},

		{ResetPassword, plain, account(2, Sound), twoThings, Nothing, 0},
		{ResetPassword, plain, account(2, Sound), oneThing, TwoAuthenticators, 0},
		{ResetPassword, plain, account(3, Sound), twoThings, Registrar, 0},
		{ResetPassword, plain, withoutAddress(account(2, Sound)), twoThings, Registrar, 0},
		{ResetPassword, atAAL2, account(1, NoPassword), twoThings, Registrar, 0},
		{ResetPassword, atAAL2, account(2, NoPassword), twoThings, Nothing, 0},
		{ResetPassword, plain, account(1, Leaked), leaked, Nothing, 0},
		{ResetPassword, plain, account(2, Leaked), leaked, TwoAuthenticators, 0},
		{ResetPassword, plain, account(1, Sound), password, TwoAuthenticators, 0},

		{SetAddress, plain, withoutAddress(account(0, NoPassword)), code, Nothing, 0},
		{SetAddress, plain, account(0, NoPassword), code, Login, 1},
		{SetAddress, plain, account(1, Sound), password, Nothing, 0},
		{SetAddress, plain, account(1, Leaked), leaked, NewPassword, 0},

		{Close, plain, account(2, Sound), aal2, Nothing, 0},
		{Close, plain, onTrial(account(2, Sound)), aal2, MailedCode, 0},
		{Close, plain, account(3, Sound), aal2, Login, 3},
		{Close, plain, account(1, Sound), password, MailedCode, 0},
		{Close, plain, withoutAddress(account(1, Sound)), password, Registrar, 0},
		{Close, staffOnly, account(3, Sound), aal3, Registrar, 0},
		{CloseByMail, plain, account(1, Sound), password, Nothing, 0},
		{CloseByMail, plain, account(2, Sound), password, Login, 2},
		{CloseByMail, plain, withoutAddress(account(1, Sound)), password, Registrar, 0},
		{CloseByMail, plain, account(1, Leaked), leaked, NewPassword, 0},
		{CloseByMail, staffOnly, account(1, Sound), password, Registrar, 0},
	} {
		got := Needs(c.change, c.profile, c.account, c.session)
		if got.Step != c.step || got.Level != c.level || (got.Why == "") != (c.step == Nothing || c.step == Login) {
			t.Errorf("to %s of %+v with %+v: got %+v, want %q at %s", c.change, c.account, c.session, got, c.step, c.level)
		}
	}
}
