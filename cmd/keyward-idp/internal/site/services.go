package site

import (
	"cmp"
	"net/url"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

// launched is the protocol of a SAML login that began on the account page.
const launched = "saml-launch"

// mountServices has no entrance: only a form of the account page begins such a login.
func (s *Site) mountServices() {
	s.protocols[launched] = protocol{
		answer: s.protocols["saml"].answer,
		// The service asked nothing, so it is told nothing.
		refuse: func(*visit, string, refusal) (departure, error) {
			return departure{URL: s.origin() + s.Issuer.Path + "/account"}, nil
		},
	}
	s.page("POST /services/open", signedIn(func(v *visit, _ client.Account) error {
		request, err := s.Signer.LaunchSAML(v, v.session, client.SAMLLaunch{RelyingParty: v.r.URL.Query().Get("service")})
		if err != nil {
			return err
		}
		return v.begin(launched, request)
	}))
}

// serviceSections is empty for someone who has no service to open.
func (v *visit) serviceSections() ([]pages.Section, error) {
	list, err := v.site.Signer.SAMLServices(v, v.session)
	if err != nil || len(list.Services) == 0 {
		return nil, err
	}
	section := pages.Section{Title: "Your services", Lead: "Open these from here. For any other, start at its own site."}
	for _, service := range list.Services {
		item := pages.Item{
			Icon: "share", Title: cmp.Or(service.Name, hostOf(service.RelyingParty)),
			Post: &pages.Link{Path: "/services/open?service=" + url.QueryEscape(service.RelyingParty), Label: "Open"},
		}
		if service.Name != "" { // which is its own word
			item.Facts = []pages.Fact{{Text: hostOf(service.RelyingParty)}}
		}
		section.Items = append(section.Items, item)
	}
	return []pages.Section{section}, nil
}
