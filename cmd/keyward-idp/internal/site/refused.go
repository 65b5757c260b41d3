package site

import (
	"errors"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

// turnedAway returns the page for someone who is signed in, and whom the service of their flow does not take.
func (v *visit) turnedAway(err error) (page pages.Form, ok bool) {
	problem, refused := errors.AsType[*client.Problem](err)
	if !refused || v.flow == nil {
		return page, false
	}
	// The isolates keep a name in another script from reordering the sentence.
	party := "\u2068" + v.flow.Party + "\u2069"
	page = pages.Form{
		Icon: "alert", Action: "/decline", Button: "Return to the service",
		Links: []pages.Link{{Path: "/login", Label: "Sign in as someone else"}},
	}
	switch problem.Code {
	case "not_allowed":
		page.Title = "You don’t have access"
		page.Lead = "You are signed in, but this account may not use " + party + ". If it should, ask your help desk."
	case "no_identifier":
		page.Title = "Your account needs a correction"
		page.Lead = "You are signed in, but " + party + " could not tell who you are. Give your help desk the details below."
		page.Detail = sentence(problem.Detail) + " (" + problem.Code + ")"
	default:
		return page, false
	}
	return page, true
}
