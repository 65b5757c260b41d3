package site

import (
	"cmp"
	"errors"
	"strings"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

func consentPage(prompt client.Prompt) pages.Consent {
	page := pages.Consent{ID: prompt.RelyingParty, PrivacyURL: prompt.PrivacyURL, Shown: prompt.Shown}
	for _, a := range prompt.Attributes {
		page.Attributes = append(page.Attributes, pages.Attribute{Name: a.Name, Label: attributeLabel(a.Name), Values: a.Values, Required: a.Required})
	}
	return page
}

func (v *visit) consent() error {
	// Never nil, which would mean a remembered choice and not "nothing".
	release := append([]string{}, v.r.PostForm["release"]...)
	choice := client.Answer{Release: release, Remember: v.field("remember") != "", Shown: v.field("shown")}
	err := v.answer(choice)
	switch client.Code(err) {
	case "prompt_outdated", "consent_required":
		return v.announce("changed", "/continue")
	case "step_up_required":
		// Under a short max_age, asking again would outlast every new login.
		v.flow.Choice = &choice
		return errors.Join(err, v.keepFlow(*v.flow))
	}
	return err
}

// attributeLabel puts a directory's or a token's name for an attribute in plain words.
func attributeLabel(name string) string {
	return cmp.Or(map[string]string{
		"mail": "Email address", "email": "Email address", "displayname": "Name", "name": "Name", "cn": "Full name",
		"givenname": "Given name", "given_name": "Given name", "sn": "Family name", "family_name": "Family name",
		"uid": "Username", "preferred_username": "Username", "o": "Organisation", "ou": "Department", "title": "Job title",
		"telephonenumber": "Telephone number", "phone_number": "Telephone number", "mobile": "Mobile number",
		"departmentnumber": "Department number", "employeenumber": "Employee number", "employeetype": "Kind of employment",
		"preferredlanguage": "Language", "locale": "Language", "ismemberof": "Groups", "memberof": "Groups", "groups": "Groups",
		"schachomeorganization": "Home organisation", "edupersonaffiliation": "Affiliation",
		"edupersonprimaryaffiliation": "Main affiliation", "edupersonscopedaffiliation": "Affiliation and organisation",
		"edupersonprincipalname": "Account name", "edupersonentitlement": "Entitlements",
		"edupersonassurance": "How well your identity was checked", "edupersonuniqueid": "Lasting identifier", "edupersonorcid": "ORCID iD",
		"edupersontargetedid": "An identifier made for this service",
		"pairwise-id":         "An identifier made for this service", "subject-id": "An identifier that is the same at every service",
	}[strings.ToLower(name)], name)
}
