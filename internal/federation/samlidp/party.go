package samlidp

import (
	"slices"
	"time"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// A ServiceProvider is a relying party's metadata.
type ServiceProvider struct {
	saml.ServiceProvider
	// StandIn gives it a made-up address, and not an error, if it asks for an email NameID that policy does not release.
	StandIn bool `json:"stand_in,omitempty"`
}

// metadata is nil for a relying party of another protocol. It has no date if policy ignores that.
func metadata(party *federation.RelyingParty) *saml.ServiceProvider {
	sp, ok := party.Registration.(*ServiceProvider)
	if !ok {
		return nil
	}
	if party.Policy.IgnoreExpiry {
		undated := sp.ServiceProvider
		undated.ValidUntil = time.Time{}
		return &undated
	}
	return &sp.ServiceProvider
}

func (p *Provider) party(tx *store.Tx, entityID string) (*federation.RelyingParty, error) {
	party, err := p.fed.PartyIn(tx, entityID)
	if err == nil && metadata(party) == nil {
		return nil, federation.NoSuchParty(entityID)
	}
	return party, err
}

// Protocol is saml.
func (*ServiceProvider) Protocol() string { return "saml" }

// Narrowed is nil: a service provider's strictness is all in its policy.
func (*ServiceProvider) Narrowed(map[string]string) federation.Registration { return nil }

// Outline refuses metadata that lacks a key which policy demands.
func (sp *ServiceProvider) Outline(policy federation.Policy, profileEncrypts bool) (federation.Outline, error) {
	o := federation.Outline{WeakKey: sp.WeakEncryption, ValidUntil: sp.ValidUntil, Warnings: slices.Clip(sp.Warnings)}
	for _, e := range sp.Consumers {
		o.Endpoints = append(o.Endpoints, e.URL)
	}
	if policy.IgnoreExpiry {
		o.ValidUntil = time.Time{}
	}
	if sp.standsIn(policy) {
		o.Warnings = append(slices.Clip(o.Warnings), standInWarning)
	}
	if _, posts := postEndpoint(&sp.ServiceProvider); policy.IDPInitiated && !posts {
		return o, refusal.New(refusal.Conflict, "policy_unmet", "idp_initiated needs an endpoint with the HTTP-POST binding")
	}
	if policy.SignedRequests && len(sp.SigningCertificates) == 0 {
		return o, refusal.New(refusal.Conflict, "policy_unmet", "signed requests are required, and its metadata has no signing key")
	}
	protected, err := protection(&sp.ServiceProvider, policy, profileEncrypts)
	o.Cipher = protected.Cipher
	return o, err
}

// protection says how responses to a service provider are signed and encrypted.
func protection(sp *saml.ServiceProvider, policy federation.Policy, profileEncrypts bool) (saml.Protection, error) {
	setting, required := policy.Encryption, profileEncrypts || policy.Encrypts()
	unmet := func(cause string) (saml.Protection, error) {
		return saml.Protection{}, refusal.New(refusal.Conflict, "policy_unmet", "encryption is required, and %s", cause)
	}
	switch {
	case required && setting == federation.EncryptionOff:
		return unmet("the profile does not let it be turned off")
	case required && sp.EncryptionCertificate == nil:
		return unmet("its metadata has no encryption key")
	case required && sp.WeakEncryption:
		return unmet("its encryption key has fewer than 2048 bits")
	}
	protection := saml.Protection{Sign: policy.Sign}
	if sp.WantsSignedAssertions && protection.Sign == saml.SignResponse { // SAML metadata 2.4.4
		protection.Sign = saml.SignBoth
	}
	switch setting {
	case federation.EncryptionOff:
	case federation.Auto, federation.EncryptionRequired:
		protection.Cipher, protection.EncryptTo = sp.Cipher, sp.EncryptionCertificate
	default:
		protection.Cipher, protection.EncryptTo = saml.Cipher(setting), sp.EncryptionCertificate
	}
	return protection, nil
}

// Describe tells the audit log where assertions may now go, and under which keys.
func (sp *ServiceProvider) Describe(details map[string]string) {
	var endpoints, keys []string
	for _, e := range sp.Consumers {
		endpoints = append(endpoints, e.URL)
	}
	for _, certificate := range sp.SigningCertificates {
		keys = append(keys, federation.Fingerprint(certificate))
	}
	details["endpoints"], details["signing_certificates"] = federation.Abridge(endpoints), federation.Abridge(keys)
	if sp.EncryptionCertificate != nil {
		details["encryption_certificate"] = federation.Fingerprint(sp.EncryptionCertificate)
	}
}
