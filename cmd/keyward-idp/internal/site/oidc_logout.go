package site

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

const (
	// onwardCookie holds a client's logout request while the browser goes round the SAML services.
	onwardCookie = "onward"
	onwardLife   = 2 * time.Minute
)

func (s *Site) mountOIDCLogout() {
	s.entrance("GET /oidc/logout", func(v *visit) error { return v.clientLogout(v.r.URL.RawQuery, false) })
	// Another site's POST comes without the session's cookie, and the GET that follows it with it.
	s.entrance("POST /oidc/logout", func(v *visit) error {
		if err := v.r.ParseForm(); err != nil {
			return unreadable(err)
		}
		return v.redirect("/oidc/logout?" + v.r.PostForm.Encode())
	})
	s.page("POST /oidc/logout/confirm", func(v *visit) error { return v.clientLogout(v.field("request"), true) })
	s.entrance("GET /oidc/logout/stay", (*visit).staySignedIn)
}

// staySignedIn takes someone back to a client that has signed them out of itself only.
func (v *visit) staySignedIn() error {
	logout, err := v.site.Signer.CheckOIDCLogout(v, v.session, client.OIDCMessage{Message: v.r.URL.RawQuery})
	switch {
	case err != nil:
		return err
	case logout.EitherWay:
		return v.depart(departure{URL: logout.URL})
	}
	return v.redirect("/account")
}

// wayBack is as much of a logout request as leads to the client again.
func wayBack(logout client.OIDCLogout, message string) string {
	asked, _ := url.ParseQuery(message) // the appliance has read it
	return url.Values{
		"client_id": {logout.RelyingParty}, "post_logout_redirect_uri": asked["post_logout_redirect_uri"], "state": asked["state"],
	}.Encode()
}

func (v *visit) clientLogout(message string, confirmed bool) error {
	logout, err := v.site.Signer.CheckOIDCLogout(v, v.session, client.OIDCMessage{Message: message})
	if problem, refused := errors.AsType[*client.Problem](err); refused && problem.Status < http.StatusInternalServerError {
		// The client's mistake must not leave a person believing that they have signed out.
		return v.render(problem.Status, pages.Form{
			Icon: "alert", Title: "We could not sign you out", Lead: "The service’s request was not accepted. You can still sign out here.",
			Detail: v.explain(err).detail, Onward: &pages.Link{Path: "/logout", Label: "Sign out"},
		})
	} else if err != nil {
		return err
	}
	if logout.Confirm && !confirmed {
		stay := "/account"
		if logout.EitherWay {
			stay = "/oidc/logout/stay?" + wayBack(logout, message)
		}
		return v.show(pages.Form{
			Icon: "person", Title: "Sign out?", Action: "/oidc/logout/confirm", Button: "Sign out",
			Lead:   cmp.Or(logout.Name, logout.RelyingParty, "A service") + " asks to sign you out here, and of the other services that you used.",
			Fields: []pages.Field{{Kind: pages.Hidden, Name: "request", Value: message}},
			Links:  []pages.Link{{Path: stay, Label: "Stay signed in"}},
		})
	}
	step := client.LogoutStep{Partial: true}
	if v.session != "" { // another site's request may come without the cookie, and must not drop it
		step, err = v.endSession()
	}
	switch {
	case err != nil:
		return err
	case logout.URL != "" && step.Binding == "":
		return v.depart(departure{URL: logout.URL})
	case logout.URL != "":
		v.setCookie(onwardCookie, wayBack(logout, message), onwardLife)
	}
	return v.followLogout(step)
}

// resumeLogout takes up a client's request again, which the appliance checks once more.
func (v *visit) resumeLogout() (resumed bool, err error) {
	request := v.cookie(onwardCookie)
	if request == "" || v.session != "" {
		return false, nil
	}
	v.dropCookie(onwardCookie)
	return true, v.clientLogout(request, false)
}
