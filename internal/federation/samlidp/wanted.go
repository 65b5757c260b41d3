package samlidp

import (
	"cmp"
	"slices"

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
		return format != saml.Email || federation.Lists(party.Policy.Release, federation.Mail)
	}); i >= 0 && !slices.Contains(listed, saml.Persistent) {
		return listed[i]
	}
	return saml.Persistent
}

// wantedBy keeps, of what a service provider asks for, what its policy allows.
func wantedBy(party *federation.RelyingParty, asked []saml.RequestedAttribute, format saml.NameIDFormat) []federation.Wanted {
	release := party.Policy.Release
	var wanted []federation.Wanted
	add := func(name, as string, required bool) {
		listed, allowed := federation.Listed(release, name)
		if !allowed {
			return
		}
		if i := slices.IndexFunc(wanted, func(w federation.Wanted) bool { return w.Name == listed }); i >= 0 {
			wanted[i].Required = wanted[i].Required || required
			return
		}
		wanted = append(wanted, federation.Wanted{Name: listed, As: as, Required: required})
	}
	if len(asked) == 0 {
		for _, name := range release {
			add(name, cmp.Or(federation.LookUp(name).URI, name), false)
		}
	}
	for _, a := range asked {
		if uri := federation.LookUp(a.Name).URI; uri != "" || federation.Lists(release, a.Name) {
			add(a.Name, cmp.Or(uri, a.Name), a.Required)
		} else if a.Name != "" {
			add(a.FriendlyName, a.Name, a.Required)
		}
	}
	identifier := metadata(party).SubjectID
	if identifier == "any" {
		if identifier = federation.PairwiseID; !federation.Lists(release, federation.PairwiseID) {
			identifier = federation.SubjectID
		}
	}
	add(identifier, federation.LookUp(identifier).URI, true)
	if format == saml.Email {
		add(federation.Mail, "", true)
	}
	return wanted
}
