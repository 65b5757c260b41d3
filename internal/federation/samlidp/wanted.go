package samlidp

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/signer/saml"
)

// nameIDFormat is empty for auto.
func nameIDFormat(setting string) saml.NameIDFormat {
	switch setting {
	case "persistent":
		return saml.Persistent
	case "transient":
		return saml.Transient
	case federation.EmailNameID:
		return saml.Email
	default:
		return ""
	}
}

// preferredFormat is the pairwise one unless the metadata leaves it out.
func preferredFormat(party *federation.RelyingParty) saml.NameIDFormat {
	listed := metadata(party).NameIDFormats
	if i := slices.IndexFunc(listed, func(format saml.NameIDFormat) bool {
		return format == saml.Email && party.Policy.NamesByAddress() || format == saml.Transient && party.Policy.Subject == ""
	}); i >= 0 && !slices.Contains(listed, saml.Persistent) {
		return listed[i]
	}
	return saml.Persistent
}

// answerTo finds the released attribute that a service provider asks for, and the name that it
// leaves under. That is empty if an officer renamed it, because each grant applies the renames anew.
func answerTo(policy federation.Policy, a saml.RequestedAttribute) (name, as string, allowed bool) {
	if name, renamed := policy.Renamed(a.Name); renamed {
		return name, "", true
	}
	if uri := policy.URI(a.Name); uri != "" || federation.Lists(policy.Release, a.Name) {
		name, allowed = federation.Listed(policy.Release, a.Name)
		return name, cmp.Or(uri, a.Name), allowed
	}
	name, allowed = federation.Listed(policy.Release, a.FriendlyName)
	return name, a.Name, allowed && a.Name != ""
}

// wantedBy keeps, of what a service provider asks for, what its policy allows.
func wantedBy(party *federation.RelyingParty, asked []saml.RequestedAttribute, format saml.NameIDFormat) (wanted []federation.Wanted) {
	policy := party.Policy
	if len(asked) == 0 {
		for _, name := range policy.Release {
			wanted = federation.Want(wanted, name, false, cmp.Or(policy.URI(name), name))
		}
	}
	identifier := metadata(party).SubjectID
	if identifier == "any" {
		if identifier = federation.PairwiseID; !federation.Lists(policy.Release, federation.PairwiseID) {
			identifier = federation.SubjectID
		}
	}
	for _, a := range append(slices.Clip(asked), saml.RequestedAttribute{Name: identifier, Required: true}) {
		if name, as, allowed := answerTo(policy, a); allowed {
			wanted = federation.Want(wanted, name, a.Required, as)
		}
	}
	if format == saml.Email && policy.Subject == "" && federation.Lists(policy.Release, federation.Mail) {
		wanted = federation.Want(wanted, federation.Mail, true)
	}
	return wanted
}

// UsualName is an attribute's OID, if it has one.
func (*ServiceProvider) UsualName(policy federation.Policy, attribute string) string {
	return cmp.Or(policy.URI(attribute), attribute)
}

// UsualRequest names no set of attributes and no format, and so gets the defaults of the metadata.
func (sp *ServiceProvider) UsualRequest(party *federation.RelyingParty) federation.Usual {
	var asked []saml.RequestedAttribute
	if len(sp.AttributeSets) > 0 {
		asked = sp.AttributeSets[0].Attributes
	}
	format := cmp.Or(nameIDFormat(party.Policy.NameID), preferredFormat(party))
	return federation.Usual{Wanted: wantedBy(party, asked, format), Format: format, Open: party.Policy.NameID == federation.Auto}
}

// Mismatches holds a policy against the attributes that the metadata asks for. It warns
// of each side's names that the other does not answer, and says if any is sent unasked.
func (sp *ServiceProvider) Mismatches(policy federation.Policy) (warnings []string, unasked bool) {
	party := &federation.RelyingParty{Policy: policy, Registration: sp}
	format := cmp.Or(nameIDFormat(policy.NameID), preferredFormat(party))
	var unanswered, sent []string
	unasked = len(sp.AttributeSets) == 0 && len(policy.Release)+len(policy.Fixed) > 0
	for _, set := range sp.AttributeSets {
		asked := wantedBy(party, set.Attributes, format)
		var names []string
		for _, w := range party.Wants(asked) {
			sent, names = append(sent, w.Name), append(names, w.SentAs()...)
			unasked = unasked || len(set.Attributes) == 0 && w.As != "" ||
				w.As != "" && !slices.ContainsFunc(asked, func(a federation.Wanted) bool { return a.Name == w.Name })
		}
		for _, a := range set.Attributes {
			_, _, allowed := answerTo(policy, a)
			answered := policy.Fixes(a.Name) || slices.Contains(names, a.Name) || allowed && slices.Contains(names, policy.URI(a.Name))
			// Holding back an attribute that it can do without is no mistake.
			understood := policy.URI(a.Name) != "" || policy.URI(a.FriendlyName) != ""
			if !answered && (allowed || !understood || a.Required && len(policy.Release) > 0) && !slices.Contains(unanswered, a.Name) {
				unanswered = append(unanswered, a.Name)
			}
		}
	}
	if len(unanswered) > 0 {
		warnings = append(warnings, fmt.Sprintf("it asks for %s, and nothing is sent under such a name: release can say ATTRIBUTE=%.100s",
			some(unanswered), unanswered[0]))
	}
	unsent := slices.DeleteFunc(slices.Clone(policy.Release), func(name string) bool {
		return federation.Lists(sent, name) || name == federation.AssuranceAttribute
	})
	if len(unsent) > 0 && len(sp.AttributeSets) > 0 {
		warnings = append(warnings, "release has "+some(unsent)+", which it does not ask for and so is not sent")
	}
	return warnings, unasked
}

// some quotes the first of many names, which a stranger's metadata may have chosen.
func some(names []string) string {
	const shown = 8
	text := strings.Trim(fmt.Sprintf("%.100q", names[:min(len(names), shown)]), "[]")
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", text, len(names)-shown)
	}
	return text
}
