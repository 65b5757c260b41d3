package site

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

// A trouble is a reason of the site's own not to serve a request.
type trouble string

const (
	errSignedOut  trouble = "nobody is signed in"
	errNoSuchPage trouble = "no such page"
	errNoFlow     trouble = "no such flow"
	errForged     trouble = "the form is not one of ours"
	errStranger   trouble = "this address is not among those of --status-from"
	errTooMany    trouble = "too many requests"
	errTooLarge   trouble = "the request is over the limit of 256 KiB"
	errUnreadable trouble = "the request cannot be read"
)

func (t trouble) Error() string { return string(t) }

// A mistake is something wrong with a form that the site can see for itself.
type mistake string

func (m mistake) Error() string { return string(m) }

// An explanation is an error in words for a person.
type explanation struct {
	status              int
	title, text, detail string
}

func (v *visit) explain(err error) explanation {
	problem, refused := errors.AsType[*client.Problem](err)
	switch {
	case errors.Is(err, errNoSuchPage):
		return explanation{http.StatusNotFound, "There is no such page", "Check the address, or go back to the service that you came from.", ""}
	case errors.Is(err, errNoFlow), client.Code(err) == "no_such_request", client.Code(err) == "replayed_message":
		return explanation{http.StatusGone, "This sign-in is over", "It was finished already, took too long, or needs cookies that are blocked. Go back to the service and start again.", ""}
	case errors.Is(err, errForged):
		return explanation{http.StatusForbidden, "That form was not accepted", "It is out of date, came from another site, or needs cookies that are blocked. Go back, reload the page and try again.", ""}
	case errors.Is(err, errStranger):
		return explanation{status: http.StatusForbidden, detail: sentence(err.Error())}
	case errors.Is(err, errTooMany):
		return explanation{http.StatusTooManyRequests, "Too many tries", "Too many requests have come from your network. Wait a minute and try again.", ""}
	case errors.Is(err, errTooLarge):
		return explanation{http.StatusRequestEntityTooLarge, "That is too much to send", "Go back and try again.", sentence(err.Error())}
	case errors.Is(err, errUnreadable):
		return explanation{http.StatusBadRequest, "That did not arrive whole", "Go back and try again.", ""}
	case refused && problem.Status < http.StatusInternalServerError:
		v.site.Log.Info("refused", "route", v.r.Pattern, "client", v.site.Proxies.Client(v.r), "code", problem.Code)
		return explanation{problem.Status, "We can’t go on with this", "If it happens again, give your help desk the details below.", sentence(problem.Detail) + " (" + problem.Code + ")"}
	}
	if !errors.Is(err, context.Canceled) {
		v.site.Log.Error("cannot serve", "route", v.r.Pattern, "error", err)
	}
	return explanation{http.StatusServiceUnavailable, "Sign-in is unavailable", "The fault is ours, not yours. Try again in a few minutes.", ""}
}

// remedy returns the page at which the person can put an error right, if any.
func (v *visit) remedy(err error) string {
	problem, refused := errors.AsType[*client.Problem](err)
	switch {
	case errors.Is(err, errSignedOut), refused && problem.Status == http.StatusUnauthorized && v.session == "":
		return "/login"
	case refused && problem.Reason == "invalid_session":
		v.dropSession()
		v.setCookie(noticeCookie, "ended", noticeLife)
		return "/login"
	case refused && problem.Code == "password_change_required":
		return "/account/password"
	case refused && problem.Code == "terms_required":
		return "/account/terms"
	case refused && (problem.Code == "second_factor_required" || problem.Reason == "invitation_required"):
		return secondFactorPath
	case refused && problem.Code == "step_up_required":
		return stepUpFor(problem, v.retryAt()).path()
	}
	return ""
}

// retryAt is the page from which to try a refused request again.
func (v *visit) retryAt() string {
	if page := accountPage(v.here()); page != "" {
		return page
	}
	return "/continue"
}

func (v *visit) failPage(err error) {
	if path := v.remedy(err); path != "" {
		http.Redirect(v.w, v.r, v.frame.Link(path), http.StatusSeeOther)
		return
	}
	e := v.explain(err)
	page := pages.Form{Icon: "alert", Title: e.title, Lead: e.text, Detail: e.detail}
	if v.session != "" {
		page.Links = []pages.Link{{Path: "/account", Label: "Your account"}}
	}
	if own, ok := v.turnedAway(err); ok {
		page = own
	}
	if v.render(e.status, page) != nil {
		http.Error(v.w, e.title, e.status)
	}
}

func (v *visit) failScript(err error) {
	status, answer := http.StatusForbidden, scriptAnswer{}
	if path := v.remedy(err); path != "" {
		answer.Location = v.frame.Link(path)
	} else {
		e := v.explain(err)
		status, answer.Error = e.status, cmp.Or(e.detail, e.text)
	}
	_ = v.answerScript(status, answer) // strings always encode
}

func (v *visit) failProgram(err error) {
	e := v.explain(err)
	http.Error(v.w, cmp.Or(e.detail, http.StatusText(e.status)), e.status)
}

// again shows a form once more if the appliance refused what was typed into
// it, saying wrong for a failed proof. Any other error, or none, is passed on.
func (v *visit) again(err error, form pages.Form, wrong string) error {
	if m, ok := errors.AsType[mistake](err); ok {
		return v.reject(form, string(m))
	}
	problem, refused := errors.AsType[*client.Problem](err)
	if !refused || problem.Status >= http.StatusInternalServerError || problem.Status == http.StatusForbidden || problem.Reason == "invalid_session" {
		return err
	}
	v.site.Log.Info("refused", "route", v.r.Pattern, "client", v.site.Proxies.Client(v.r), "code", problem.Code)
	if problem.Code == "authentication_failed" && wrong != "" {
		return v.reject(form, wrong)
	}
	return v.reject(form, sentence(problem.Detail))
}

func (v *visit) reject(form pages.Form, why string) error {
	v.frame.Error = why
	return v.render(http.StatusUnprocessableEntity, form)
}

// sentence dresses one of the appliance's messages for a page.
func sentence(detail string) string {
	if strings.ContainsFunc(detail, func(r rune) bool { return r == utf8.RuneError || !unicode.IsGraphic(r) }) {
		return "What was sent is not readable text."
	}
	first, size := utf8.DecodeRuneInString(detail)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(detail[size:], ".") + "."
}
