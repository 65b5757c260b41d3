package site

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

// fewCodes is when a list of recovery codes should be replaced.
const fewCodes = 2

func (s *Site) mountAccount() {
	s.page("GET /account", signedIn((*visit).showAccount))
	s.form("/account/authenticators/remove/{id}", removeForm, func(v *visit, _ client.Account) error {
		if err := s.Signer.RemoveAuthenticator(v, v.session, v.r.PathValue("id")); err != nil {
			return err
		}
		return v.announce("removed", "/account")
	})
	s.page("POST /sessions/{id}/end", signedIn(func(v *visit, _ client.Account) error {
		if err := s.Signer.EndSession(v, v.session, v.r.PathValue("id")); err != nil && client.Code(err) != "no_such_session" {
			return err
		}
		return v.announce("closed", "/account")
	}))
	s.page("POST /consents/{id}/withdraw", signedIn(func(v *visit, _ client.Account) error {
		if err := s.Signer.WithdrawConsent(v, v.session, v.r.PathValue("id")); err != nil && client.Code(err) != "no_such_consent" {
			return err
		}
		return v.announce("withdrawn", "/account")
	}))
}

func (v *visit) showAccount(account client.Account) error {
	if account.Session.AAL == 0 && account.Enrolling {
		return v.redirect("/setup")
	}
	sessions, err := v.site.Signer.Sessions(v, v.session)
	if err != nil {
		return err
	}
	consents, err := v.site.Signer.Consents(v, v.session)
	if err != nil {
		return err
	}
	services, err := v.serviceSections()
	if err != nil {
		return err
	}
	level := account.Session.AAL
	safety := pages.Section{
		Title: "Safety", Lead: "We tell you whenever a way to sign in is added or removed.",
		Links: []pages.Link{{Path: "/account/email", Label: "Email for security notices", Icon: "mail"}},
	}
	if !account.StaffClosingOnly {
		safety.Links = append(safety.Links, pages.Link{Path: closePath, Label: "Close my account", Icon: "alert"})
	}
	page := pages.Account{
		Level:    pages.Level{Number: int(level), Label: map[client.Level]string{1: "Basic sign-in", 2: "Two-factor sign-in", 3: "Hardware-backed sign-in"}[level]},
		Sections: append(services, authenticatorSection(account), sessionSection(sessions), consentSection(consents), safety),
	}
	if account.MustChangePassword {
		v.frame.Error = "Your password is no longer safe. Change it before you use any service."
	}
	page.Sections = append(secondFactorSections(account.SecondFactor), page.Sections...)
	if v.flow != nil {
		page.Sections = slices.Insert(page.Sections, 0, pages.Section{
			Title: "A service is waiting", Lead: "Go on when you have finished here.",
			Links: []pages.Link{{Path: "/continue", Label: "Continue to " + v.flow.Party, Icon: "share"}},
		})
	}
	return v.show(page)
}

func authenticatorSection(account client.Account) pages.Section {
	section := pages.Section{Title: "Ways to sign in", Lead: "Report any that you have lost, and remove any that you do not recognise."}
	slices.SortStableFunc(account.Authenticators, func(a, b client.Authenticator) int { return rank(a.Method, b.Method) })
	for _, a := range account.Authenticators {
		if a.State != "revoked" && !a.BoundAt.IsZero() {
			section.Items = append(section.Items, authenticatorItem(a))
		}
	}
	paths := map[client.Method]string{password: "password", key: "key", app: "app", phone: "phone", codes: "codes"}
	for _, method := range methods() {
		if onlyOne := method == password || method == codes; !onlyOne || !holds(account, method) {
			section.Links = append(section.Links, pages.Link{Path: "/account/" + paths[method], Label: methodLabel(method), Icon: "plus"})
		}
	}
	return section
}

func authenticatorName(a client.Authenticator) string {
	switch {
	case a.Name != "":
		return a.Name
	case a.Serial != "":
		return "Token " + a.Serial
	case a.NumberEnding != "":
		return "Phone ending in " + a.NumberEnding
	}
	return methodLabel(a.Method)
}

func authenticatorItem(a client.Authenticator) pages.Item {
	item := pages.Item{Icon: string(a.Method), Title: authenticatorName(a), Facts: []pages.Fact{{Text: "Added", At: a.BoundAt}}, Warn: true}
	if !a.LastUsedAt.IsZero() {
		item.Facts = append(item.Facts, pages.Fact{Text: "Last used", At: a.LastUsedAt})
	}
	if !a.ExpiresAt.IsZero() {
		item.Facts = append(item.Facts, pages.Fact{Text: "Expires", At: a.ExpiresAt})
	}
	switch {
	case a.State != "active":
		item.Badge = strings.TrimSuffix(sentence(a.State), ".")
	case a.CodesLeft != nil:
		item.Badge, item.Warn = fmt.Sprintf("%d left", *a.CodesLeft), *a.CodesLeft <= fewCodes
	case a.Restricted:
		item.Badge = "Less safe"
	}
	id := url.PathEscape(a.ID)
	action := func(verb, label string) pages.Link {
		return pages.Link{Path: "/account/authenticators/" + verb + "/" + id, Label: label}
	}
	switch lost, remove := action("lost", "Lost"), action("remove", "Remove"); {
	case a.Method == password:
		item.Links = []pages.Link{{Path: "/account/password", Label: "Change"}, action("lost", "Exposed")}
	case a.State == "suspended":
		item.Links = []pages.Link{action("found", "Found"), remove}
	case a.State != "active":
		item.Links = []pages.Link{remove}
	case a.Method == codes:
		item.Links = []pages.Link{{Path: "/account/codes", Label: "Replace"}, lost, remove}
	case a.Method == app:
		item.Links = []pages.Link{action("resync", "Fix codes"), lost, remove}
	default:
		item.Links = []pages.Link{lost, remove}
	}
	return item
}

// named returns the authenticator that the path names. The appliance refuses one that is not there.
func (v *visit) named(account client.Account) client.Authenticator {
	for _, a := range account.Authenticators {
		if a.ID == v.r.PathValue("id") {
			return a
		}
	}
	return client.Authenticator{Name: "an unknown authenticator"}
}

func removeForm(v *visit, account client.Account) pages.Form {
	a := v.named(account)
	return pages.Form{
		Icon: string(a.Method), Title: "Remove “" + authenticatorName(a) + "”?", Button: "Remove", Grave: true,
		Lead: "It will stop working at once, and for good.",
	}
}

func sessionSection(list client.SessionList) pages.Section {
	section := pages.Section{Title: "Sessions", Lead: "The browsers in which you are signed in."}
	for _, s := range list.Sessions {
		item := pages.Item{
			Icon: "screen", Title: cmp.Or(methodList(s.Methods), "Enrolment code"),
			Facts: []pages.Fact{{Text: "Began", At: s.CreatedAt}, {Text: "Last used", At: s.LastUsedAt}},
		}
		if s.Address != "" {
			item.Facts = append(item.Facts, pages.Fact{Text: "From " + s.Address})
		}
		if s.UserAgent != "" {
			item.Facts = append(item.Facts, pages.Fact{Text: s.UserAgent})
		}
		if s.Current {
			item.Badge = "This browser"
		} else {
			item.Post = &pages.Link{Path: "/sessions/" + url.PathEscape(s.ID) + "/end", Label: "End"}
		}
		section.Items = append(section.Items, item)
	}
	return section
}

func consentSection(list client.ConsentList) pages.Section {
	section := pages.Section{Title: "Sharing", Lead: "No service gets your details without asking you."}
	for _, c := range list.Consents {
		section.Lead = "Choices that you asked us to remember. Withdrawing one does not take back what was sent."
		var shared []string
		for _, name := range c.Released {
			shared = append(shared, attributeLabel(name))
		}
		section.Items = append(section.Items, pages.Item{
			Icon: "share", Title: cmp.Or(c.Name, hostOf(c.RelyingParty)),
			Facts: []pages.Fact{{Text: "Gets: " + cmp.Or(strings.Join(shared, ", "), "nothing")}, {Text: "Since", At: c.GivenAt}},
			Post:  &pages.Link{Path: "/consents/" + url.PathEscape(c.ID) + "/withdraw", Label: "Withdraw"},
		})
	}
	return section
}
