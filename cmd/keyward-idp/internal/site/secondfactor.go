package site

import (
	"cmp"
	"time"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

const (
	secondFactorPath = "/account/factor"
	// remindedCookie keeps a browser from being told of the date more than once a day.
	remindedCookie = "reminded"
	remindEvery    = 20 * time.Hour

	wrongInvitation = "That code was not accepted. Check it, and use your newest invitation. If it has expired, your help desk can send another."
)

func (s *Site) mountSecondFactor() {
	s.page("GET /invitation", func(v *visit) error { return v.show(invitationForm("")) })
	s.page("POST /invitation", func(v *visit) error {
		claim := client.Claim{Username: v.field("username"), Password: v.r.PostForm.Get("password")}
		if err := v.open(claim); err != nil {
			return v.again(err, invitationForm(claim.Username), "That username and password were not accepted.")
		}
		return signedIn((*visit).acceptInvitation)(v)
	})
	s.page("POST "+secondFactorPath, signedIn((*visit).acceptInvitation))
	s.page("GET "+secondFactorPath, signedIn(func(v *visit, account client.Account) error {
		if !account.SecondFactor.Missing {
			return v.redirect("/continue")
		}
		return v.show(v.secondFactorForm(account))
	}))
}

func invitationField() pages.Field {
	return pages.Field{Kind: pages.Code, Name: "code", Label: "Invitation code", Hint: "It is in the mail or the letter that you were sent."}
}

// invitationForm is where a mail or a letter leads.
func invitationForm(username string) pages.Form {
	return pages.Form{
		Icon: string(app), Title: "Add a second factor", Lead: "Sign in, and enter the code from your invitation.",
		Action: "/invitation", Button: "Continue",
		Fields: append(loginForm(username).Fields, invitationField()),
		Links:  []pages.Link{{Path: "/login", Label: "Sign in another way"}},
	}
}

func (v *visit) acceptInvitation(account client.Account) error {
	if !account.SecondFactor.Missing {
		return v.redirect("/continue")
	}
	if err := v.site.Signer.AcceptInvitation(v, v.session, v.field("code")); err != nil {
		return v.again(err, v.secondFactorForm(account), wrongInvitation)
	}
	return v.redirect(secondFactorPath)
}

// secondFactorForm asks for the invitation if that is needed, and otherwise which factor to add.
func (v *visit) secondFactorForm(account client.Account) pages.Form {
	second := account.SecondFactor
	form := pages.Form{
		Icon: string(app), Title: "Add a second factor", Caution: deadline(second), Links: back(account),
		Lead: "It keeps your account safe even if your password is stolen, and takes a few minutes.",
	}
	switch {
	case v.flow == nil:
	case overdue(second):
		form.Links, form.Cancel = nil, true
	default:
		form.Links = []pages.Link{{Path: "/continue", Label: "Not now"}}
	}
	switch {
	case second.NeedsInvitation:
		form.Action, form.Button, form.Fields = secondFactorPath, "Continue", []pages.Field{invitationField()}
		form.Detail = "No invitation, or lost it? Ask your help desk for one."
	case holds(account, password):
		form.OthersAre, form.Others = "choose one", []pages.Link{
			{Path: "/account/app", Label: methodLabel(app), Icon: string(app)}, {Path: "/account/key", Label: methodLabel(key), Icon: string(key)},
		}
	default:
		form.Lead, form.Onward = "Add a password to what you sign in with now.", &pages.Link{Path: "/account/password", Label: "Choose a password"}
	}
	return form
}

func overdue(second client.SecondFactor) bool {
	return !second.DueAt.IsZero() && !time.Now().Before(second.DueAt)
}

// deadline is empty if the person has nothing to do by any date.
func deadline(second client.SecondFactor) string {
	switch {
	case !second.Missing || second.DueAt.IsZero():
		return ""
	case overdue(second):
		return "No service will let you in until you have added a second factor."
	}
	return "From " + second.DueAt.UTC().Format("2 January 2006, 15:04 UTC") + ", no service will let you in without a second factor."
}

// remind reports whether to stop someone on their way to a service, to tell them the date.
func (v *visit) remind(account client.Account) bool {
	if deadline(account.SecondFactor) == "" || v.cookie(remindedCookie) != "" {
		return false
	}
	v.setCookie(remindedCookie, "yes", remindEvery)
	return true
}

// secondFactorSections is empty for someone who has not been asked to add one.
func secondFactorSections(second client.SecondFactor) []pages.Section {
	if !second.Invited && deadline(second) == "" {
		return nil
	}
	return []pages.Section{{
		Title: "Add a second factor", Lead: cmp.Or(deadline(second), "You have been invited to add one."),
		Links: []pages.Link{{Path: secondFactorPath, Label: "Add one now", Icon: "plus"}},
	}}
}
