package openid

import (
	"crypto"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// algorithm returns what a key signs a client's ID tokens with, or "" if it cannot.
func (c *Client) algorithm(key crypto.PublicKey) oidc.Algorithm {
	for _, algorithm := range oidc.AlgorithmsFor(key) {
		if c.Algorithm == federation.Auto || c.Algorithm == algorithm {
			return algorithm
		}
	}
	return ""
}

func (c *Client) errAlgorithm() error {
	return refusal.New(refusal.Conflict, "policy_unmet", "the assertion key cannot sign with %s, which the client is set to", c.Algorithm)
}

func (p *Provider) checkAlgorithm(tx *store.Tx, c *Client) error {
	keys, err := p.assertionKeys(tx, keyring.Active)
	if err == nil && len(keys) > 0 && !slices.ContainsFunc(keys, func(key crypto.PublicKey) bool { return c.algorithm(key) != "" }) {
		return c.errAlgorithm()
	}
	return err
}

// Protocol is oidc.
func (*Client) Protocol() string { return "oidc" }

// Outline refuses settings that a client would seem to have and not get.
func (c *Client) Outline(policy federation.Policy, profileEncrypts bool) (o federation.Outline, err error) {
	o.Endpoints = c.RedirectURIs
	if plain := federation.DefaultPolicy(); policy.Sign != plain.Sign || policy.NameID != plain.NameID || policy.SignedRequests || policy.HolderOfKey {
		return o, refusal.BadRequest("sign, name_id, signed_requests and holder_of_key are for SAML, and this is an OpenID Connect client")
	}
	if err := checkClaims(policy); err != nil {
		return o, err
	}
	// One that a restore has closed gets no code. To refuse its record would keep the one from the backup in force.
	if o.Cipher, err = c.cipher(policy, profileEncrypts); len(c.RedirectURIs) == 0 {
		return o, nil
	}
	return o, err
}

// Narrowed requires DPoP if the details do, and keeps no key, address or setting that they have taken away.
func (c *Client) Narrowed(details map[string]string) federation.Registration {
	narrowed := *c
	narrowed.RequireDPoP, narrowed.Settings = c.RequireDPoP || details["require_dpop"] == "true", c.narrowed(details)
	narrowed.RedirectURIs = stillIn(details["endpoints"], c.RedirectURIs)
	keys := stillIn(details["signing_keys"], c.Fingerprints())
	narrowed.Keys = slices.DeleteFunc(slices.Clone(c.Keys), func(key oidc.Key) bool {
		return !slices.Contains(keys, federation.Fingerprint(key.Public))
	})
	// The log has only the fingerprint of a new encryption key, so no token leaves until an officer has looked.
	if later := details["encryption_key"]; later != "" && (c.EncryptionKey == nil || later != federation.Fingerprint(c.EncryptionKey.Public)) {
		narrowed.EncryptionKey, narrowed.RedirectURIs = nil, []string{}
	}
	if reflect.DeepEqual(c, &narrowed) {
		return nil
	}
	return &narrowed
}

// stillIn returns the entries of a list that a later event names too. An empty result is nil only if the list was.
func stillIn(later string, list []string) []string {
	named := strings.Fields(later)
	return slices.DeleteFunc(slices.Clone(list), func(entry string) bool { return !slices.Contains(named, entry) })
}

// Lacks names what an officer must give a client, as after a restore, before anyone can log in to it.
func (p *Provider) Lacks(tx *store.Tx, party *federation.RelyingParty) (lacks []string, err error) {
	c := clientOf(party)
	if len(c.RedirectURIs) == 0 {
		lacks = append(lacks, "it needs its redirect URIs again, and its encryption key if it had one: keyward client set")
	}
	switch {
	case c.Public, len(c.Keys) > 0:
		return lacks, nil
	case c.Keys != nil:
		return append(lacks, "it needs new keys or a new secret: keyward client set --keys, or keyward client new-secret"), nil
	}
	kept, err := credentials.Get(tx, p.fed.PartyKey(party.ID))
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	if kept.Secret == "" {
		lacks = append(lacks, "it needs a new secret: keyward client new-secret")
	}
	return lacks, nil
}

// cipher says how a client's ID tokens are encrypted. It is empty if they are not.
func (c *Client) cipher(policy federation.Policy, profileEncrypts bool) (saml.Cipher, error) {
	setting, hasKey, required := policy.Encryption, c.EncryptionKey != nil, profileEncrypts || policy.Encrypts()
	switch {
	case required && (setting == federation.EncryptionOff || !hasKey):
		return "", refusal.New(refusal.Conflict, "policy_unmet", "encryption is required, and the client has no encryption key or has it turned off")
	case setting == federation.EncryptionOff || !hasKey:
		return "", nil
	case setting == federation.Auto || setting == federation.EncryptionRequired:
		return saml.AES256GCM, nil
	default:
		return saml.Cipher(setting), nil
	}
}

func joseCipher(c saml.Cipher) oidc.Cipher {
	return map[saml.Cipher]oidc.Cipher{
		saml.AES256GCM: oidc.A256GCM, saml.AES128GCM: oidc.A128GCM, saml.AES256CBC: oidc.A256CBC, saml.AES128CBC: oidc.A128CBC,
	}[c]
}

// Describe tells the audit log where codes may now go, and who may redeem them.
func (c *Client) Describe(details map[string]string) {
	for _, name := range []string{"sign", "name_id", "signed_requests", "holder_of_key", "idp_initiated", "ignore_expiry"} {
		delete(details, name)
	}
	details["endpoints"], details["algorithm"] = federation.Abridge(c.RedirectURIs), string(c.Algorithm)
	details["require_dpop"] = strconv.FormatBool(c.RequireDPoP)
	c.describe(details)
	if c.Keys == nil {
		details["secret_number"], details["old_secret_kept_seconds"] = strconv.Itoa(c.Secrets), strconv.FormatInt(c.OverlapSeconds, 10)
	} else {
		details["signing_keys"] = federation.Abridge(c.Fingerprints())
	}
	if c.EncryptionKey != nil {
		details["encryption_key"] = federation.Fingerprint(c.EncryptionKey.Public)
	}
}

// Fingerprints returns the SHA-256 of each key that authenticates a client.
func (c *Client) Fingerprints() (all []string) {
	for _, key := range c.Keys {
		all = append(all, federation.Fingerprint(key.Public))
	}
	return all
}
