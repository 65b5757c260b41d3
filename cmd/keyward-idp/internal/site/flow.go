package site

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

const (
	// maxFlows is how many sign-ins one browser keeps under way.
	maxFlows = 8
	// maxFlowBytes keeps all their cookies within what proxies accept.
	maxFlowBytes = 6 << 10
	// maxCookie leaves room for the name within the 4 KiB that browsers keep.
	maxCookie    = 4000
	maxPartyName = 60
	flowIDLength = 10
)

// A protocol is how the two ends of a flow look to a relying party. Between
// them, login, step-up and consent are the same for all.
type protocol struct {
	// answer asks the appliance for the assertion. The session may be empty if
	// the request is passive or has already failed.
	answer func(v *visit, answer client.Answer) (departure, error)
	// refuse ends a request without one.
	refuse func(v *visit, handle string, why refusal) (departure, error)
}

// A refusal is why a person does not go on.
type refusal int

const (
	cancelled refusal = iota
	declined
	// tooWeak means that none of their authenticators reaches the level.
	tooWeak
)

// A departure sends the browser to URL, posting Form if there is one.
type departure struct {
	URL  string
	Form url.Values
}

// A flow is a relying party's request on its way through the pages. Each has a
// cookie of its own, named in the URL, so that tabs do not disturb each other
// and a link cannot carry a request into another browser.
type flow struct {
	Protocol string `json:"protocol"`
	Handle   string `json:"handle"`
	Party    string `json:"party"`
	// Hint fills the login form.
	Hint string `json:"hint,omitempty"`
	// Silent means that the answer is due at once, and no page may be shown.
	Silent bool `json:"silent,omitempty"`
	// Choice is what the person agreed to, while a login that grew too old is repeated.
	Choice  *client.Answer `json:"choice,omitempty"`
	Expires time.Time      `json:"expires"`
}

func (s *Site) mountFlow() {
	s.page("GET /continue", (*visit).proceed)
	s.page("POST /consent", inFlow((*visit).consent))
	s.page("POST /decline", inFlow(func(v *visit) error { return v.refuse(declined) }))
	s.page("POST /cancel", inFlow(func(v *visit) error { return v.refuse(cancelled) }))
	s.page("POST /give-up", inFlow(func(v *visit) error { return v.refuse(tooWeak) }))
}

func inFlow(h handler) handler {
	return func(v *visit) error {
		if v.flow == nil {
			return errNoFlow
		}
		return h(v)
	}
}

// begin starts a flow. It always redirects, because a request that another site
// posted comes without the session's cookie.
func (v *visit) begin(protocol string, request client.Request) error {
	party := []rune(cmp.Or(request.Name, hostOf(request.RelyingParty)))
	if len(party) > maxPartyName {
		party = append(party[:maxPartyName-1], '…')
	}
	v.frame.Flow = rand.Text()[:flowIDLength]
	err := v.keepFlow(flow{
		Protocol: protocol, Handle: request.Handle, Party: string(party), Silent: request.Passive || request.Failure != "", Expires: request.ExpiresAt,
		Hint: request.LoginHint,
	})
	if err != nil {
		return err
	}
	return v.redirect("/continue")
}

func (f *flow) hint() string {
	if f == nil {
		return ""
	}
	return f.Hint
}

func (v *visit) keepFlow(f flow) error {
	encoded, err := json.Marshal(f)
	if base64.RawURLEncoding.EncodedLen(len(encoded)) > maxCookie && f.Hint != "" {
		f.Hint = ""
		return v.keepFlow(f)
	}
	if err == nil {
		v.setCookie(flowCookie+v.frame.Flow, base64.RawURLEncoding.EncodeToString(encoded), max(time.Until(f.Expires), time.Minute))
	}
	return err
}

func hostOf(identifier string) string {
	if u, err := url.Parse(identifier); err == nil && u.Hostname() != "" {
		return u.Hostname()
	}
	return identifier
}

// findFlow keeps the name of a flow that has gone, so that its end is an error
// and not a quiet arrival at the account page.
func (v *visit) findFlow() {
	if id := v.r.URL.Query().Get("flow"); len(id) == flowIDLength {
		v.frame.Flow = id
	}
	var f flow
	encoded, err := base64.RawURLEncoding.DecodeString(v.cookie(flowCookie + v.frame.Flow))
	if err != nil || json.Unmarshal(encoded, &f) != nil {
		return
	}
	if _, known := v.site.protocols[f.Protocol]; known {
		v.flow, v.frame.Party = &f, f.Party
	}
}

// dropOldFlows relies on browsers sending their oldest cookies first.
func (v *visit) dropOldFlows() {
	kept, size := 1, len(v.cookie(flowCookie+v.frame.Flow))
	for _, cookie := range slices.Backward(v.r.Cookies()) {
		if id, ok := strings.CutPrefix(cookie.Name, v.site.cookieName(flowCookie)); ok && id != v.frame.Flow {
			kept, size = kept+1, size+len(cookie.Value)
			if kept > maxFlows || size > maxFlowBytes {
				v.dropCookie(flowCookie + id)
			}
		}
	}
}

// proceed does whatever comes next: login, step-up, consent or the answer.
func (v *visit) proceed() error {
	switch {
	case v.frame.Flow == "":
		return v.redirect("/account")
	case v.flow == nil:
		return errNoFlow
	}
	if v.dropOldFlows(); v.flow.Silent {
		return v.answer(client.Answer{})
	}
	account, err := v.account()
	if err != nil {
		return err
	}
	if v.remind(account) {
		return v.redirect(secondFactorPath)
	}
	prompt, err := v.site.Signer.Prompt(v, v.session, v.flow.Handle)
	switch {
	case client.Code(err) == "request_unmeetable", err == nil && prompt.Decided:
		return v.answer(client.Answer{})
	case err != nil:
		return err
	case v.flow.Choice != nil && v.flow.Choice.Shown == prompt.Shown:
		return v.answer(*v.flow.Choice)
	}
	return v.show(consentPage(prompt))
}

func (v *visit) answer(answer client.Answer) error {
	answer.Request = v.flow.Handle
	return v.conclude(v.site.protocols[v.flow.Protocol].answer(v, answer))
}

func (v *visit) refuse(why refusal) error {
	return v.conclude(v.site.protocols[v.flow.Protocol].refuse(v, v.flow.Handle, why))
}

func (v *visit) conclude(to departure, err error) error {
	if err != nil {
		return err
	}
	v.dropCookie(flowCookie + v.frame.Flow)
	return v.depart(to)
}

// depart leaves for an address that the appliance gave.
func (v *visit) depart(to departure) error {
	if u, err := url.Parse(to.URL); err != nil || slices.Contains([]string{"", "javascript", "data", "vbscript"}, u.Scheme) {
		return fmt.Errorf("%q is no address to send a browser to", to.URL)
	}
	// Browsers hold every redirect after one of our forms to form-action, so
	// from our own pages even a plain address is reached by way of a page.
	fromHere := v.r.Header.Get("Sec-Fetch-Site") == "same-origin" || strings.HasPrefix(v.r.Referer(), v.site.origin()+"/")
	if len(to.Form) == 0 && !fromHere {
		http.Redirect(v.w, v.r, to.URL, http.StatusSeeOther)
		return nil
	}
	v.frame.Username = ""
	v.w.Header().Set("Content-Security-Policy", departurePolicy)
	return v.show(pages.Departure{URL: template.URL(to.URL), Form: to.Form})
}
