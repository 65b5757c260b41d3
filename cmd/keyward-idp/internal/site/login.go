package site

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

func (s *Site) mountLogin() {
	s.page("GET /login", func(v *visit) error { return v.show(loginForm(v.flow.hint())) })
	s.page("POST /login", (*visit).logIn)
	s.script("POST /login/challenge", func(v *visit) error { return v.challenge("", v.field("username")) })
	s.page("GET /logout", func(v *visit) error {
		return v.show(pages.Form{
			Icon: "person", Title: "Sign out?", Lead: "We will also ask the services that you used to sign you out.",
			Action: "/logout", Button: "Sign out",
		})
	})
	s.page("POST /logout", (*visit).logOut)
	s.page("GET /signed-out", func(v *visit) error {
		if resumed, err := v.resumeLogout(); resumed {
			return err
		}
		page := pages.Form{
			Icon: "check", Title: "You are signed out", Lead: "On a shared computer, close the browser too.",
			Onward: &pages.Link{Path: "/login", Label: "Sign in again"},
		}
		if v.r.URL.Query().Has("partly") {
			page.Caution = "Some services did not confirm it, and may still have you signed in. Sign out of them yourself."
		}
		return v.show(page)
	})
}

func loginForm(username string) pages.Form {
	return pages.Form{
		Title: "Sign in", Action: "/login", Button: "Sign in", Cancel: true,
		Fields: []pages.Field{
			{Kind: pages.Username, Name: "username", Label: "Username", Value: username},
			{Kind: pages.Password, Name: "password", Label: "Password"},
		},
		Passkey: &pages.Ceremony{Verb: "get", Options: "/login/challenge"},
		Links: []pages.Link{
			{Path: "/enrol", Label: "I have an enrolment code"}, {Path: "/forgot", Label: "Forgot your password?"}, {Path: "/locked", Label: "Locked out?"},
		},
	}
}

// credential returns what a security key made, if the form has it.
func (v *visit) credential() json.RawMessage {
	if made := []byte(v.field("webauthn")); json.Valid(made) {
		return made
	}
	return nil
}

func (v *visit) challenge(session, username string) error {
	challenge, err := v.site.Signer.ChallengeWebAuthn(v, session, client.WebAuthnClaimant{Username: username})
	if err != nil {
		return err
	}
	return v.answerScript(http.StatusOK, scriptAnswer{PublicKey: challenge.PublicKey})
}

func (v *visit) logIn() error {
	claim := client.Claim{Username: v.field("username"), WebAuthn: v.credential()}
	wrong := "That key was not accepted. Try again, or use your password."
	if claim.WebAuthn == nil {
		claim.Password = v.r.PostForm.Get("password")
		wrong = "That username and password were not accepted. After several wrong tries, wait a while or see “Locked out?” below."
		if claim.Username == "" || claim.Password == "" {
			return v.reject(loginForm(claim.Username), "Enter your username and password.")
		}
	}
	if err := v.open(claim); err != nil {
		return v.again(err, loginForm(claim.Username), wrong)
	}
	return v.redirect("/continue")
}

// open starts a session, and ends the one that the browser had.
func (v *visit) open(claim client.Claim) error {
	earlier := v.session
	if err := v.authenticate("", claim); err != nil {
		return err
	}
	if earlier != "" {
		_ = v.site.Signer.Logout(v, earlier) // it has most often ended already, and its token is dropped
	}
	return nil
}

// authenticate says where a claim comes from, and keeps the session that it opens
// or steps up. A browser gets its lasting name only with a login.
func (v *visit) authenticate(bearer string, claim client.Claim) error {
	fresh := rand.Text()
	claim.Browser = client.Browser{ID: v.cookie(browserCookie), UserAgent: strings.ToValidUTF8(v.r.UserAgent(), "")}
	if len(claim.Browser.ID) != len(fresh) {
		claim.Browser.ID = fresh
	}
	if address := v.site.Proxies.Client(v.r); address.IsValid() {
		claim.Browser.Address = address.String()
	}
	if v.flow != nil {
		claim.Request = v.flow.Handle
	}
	session, err := v.site.Signer.Authenticate(v, bearer, claim)
	if err != nil {
		return err
	}
	v.session = session.Token
	v.setCookie(sessionCookie, session.Token, 0)
	v.setCookie(browserCookie, claim.Browser.ID, browserLife)
	return nil
}

func (v *visit) logOut() error {
	step, err := v.endSession()
	switch {
	case err != nil:
		return err
	case v.flow != nil:
		return v.redirect("/login")
	}
	return v.followLogout(step)
}

// endSession returns the first step of telling the session's services.
func (v *visit) endSession() (step client.LogoutStep, err error) {
	switch {
	case v.session == "":
	case v.flow != nil: // A round of the other services would lose the one that is waiting.
		err = v.site.Signer.Logout(v, v.session)
	default:
		if step, err = v.site.Signer.StartSAMLLogout(v, v.session); client.Code(err) == "authentication_failed" {
			err = v.site.Signer.Logout(v, v.session) // one that has gone idle may still have clients to tell
		}
	}
	live := v.session != "" && err == nil
	// Whoever walks away must not leave a token behind, even if the appliance is down.
	v.dropSession()
	if err != nil && client.Code(err) != "authentication_failed" {
		return step, err
	}
	// Services may outlast a session that had ended, and none of them was told.
	step.Partial = step.Partial || !live
	return step, nil
}
