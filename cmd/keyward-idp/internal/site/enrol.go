package site

import (
	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

func (s *Site) mountEnrol() {
	s.page("GET /enrol", func(v *visit) error { return v.show(enrolForm("")) })
	s.page("POST /enrol", func(v *visit) error {
		claim := client.Claim{Username: v.field("username"), EnrolmentCode: v.field("code")}
		if err := v.open(claim); err != nil {
			return v.again(err, enrolForm(claim.Username), "That username and code were not accepted. A code works once, and expires. Your help desk can give you another.")
		}
		return v.redirect("/setup")
	})
	s.page("GET /setup", signedIn(func(v *visit, account client.Account) error {
		if !account.Enrolling {
			return v.redirect("/continue")
		}
		return v.show(pages.Setup{
			Password: holds(account, password), App: holds(account, app), Key: holds(account, key), Codes: holds(account, codes),
			Deadline: deadline(account.SecondFactor),
		})
	}))
	s.page("GET /setup/finish", signedIn((*visit).finishSetup))
}

func enrolForm(username string) pages.Form {
	return pages.Form{
		Icon: "person", Title: "Welcome", Lead: "Enter the username and the enrolment code that you were given.",
		Action: "/enrol", Button: "Continue",
		Fields: []pages.Field{
			{Kind: pages.Username, Name: "username", Label: "Username", Value: username},
			{Kind: pages.Code, Name: "code", Label: "Enrolment code"},
		},
		Links: []pages.Link{{Path: "/login", Label: "I have already set up my account"}},
	}
}

// finishSetup has the subscriber use what they bound. That shows that it works,
// and ends the session's right to bind without it.
func (v *visit) finishSetup(account client.Account) error {
	s := stepUp{next: "/continue"}
	for _, method := range []client.Method{key, app} {
		if holds(account, method) {
			s.add(way{method})
		}
	}
	if len(s.ways) == 0 || !account.Enrolling {
		return v.redirect(s.next)
	}
	return v.redirect(s.path())
}

// home is the page from which authenticators are added.
func home(account client.Account) string {
	if account.Enrolling {
		return "/setup"
	}
	return "/account"
}

func back(account client.Account) []pages.Link {
	return []pages.Link{{Path: home(account), Label: "Back"}}
}
