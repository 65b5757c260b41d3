package federation

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
)

const (
	maxRelease = 64
	// maxListBytes lets custodians see all of each list in a proposal.
	maxListBytes = 4 << 10
)

// Auto leaves a setting to the relying party's metadata.
const Auto = "auto"

// The settings of encryption, beside auto and the name of a cipher.
const (
	EncryptionRequired = "required"
	EncryptionOff      = "off"
)

// EmailNameID is the setting of name_id that gives away the mail attribute.
const EmailNameID = "email"

// A Policy is what an officer has decided about a relying party. Nothing that
// the relying party sends or publishes changes it.
type Policy struct {
	MinAAL authenticators.Level `json:"min_aal"`
	// Allow holds rules, of which a subscriber must meet one. Without any, everyone may log in.
	Allow []string `json:"allow,omitempty" doc:"Each is ATTRIBUTE=VALUE, or the only one is nobody. Absent if anyone may log in."`
	// Release names the attributes that it may be told.
	Release []string `json:"release"`
	Disclosure
	// Sector, if set, shares pairwise identifiers with the others of that sector.
	Sector string `json:"sector,omitempty"`

	Encryption string       `json:"encryption"`
	Sign       saml.Signing `json:"sign"`
	NameID     string       `json:"name_id"`
	// SignedRequests demands signatures even if the metadata promises none.
	SignedRequests bool `json:"signed_requests"`
	// HolderOfKey rules out bearer assertions at every endpoint.
	HolderOfKey bool `json:"holder_of_key"`
	// IDPInitiated lets a login begin on the account page, with no request of the relying party's.
	IDPInitiated bool `json:"idp_initiated,omitempty"`
	// IgnoreExpiry serves it after its metadata's validUntil.
	IgnoreExpiry bool `json:"ignore_expiry,omitempty"`
}

// Encrypts reports whether an officer has ruled out assertions in the clear.
func (p Policy) Encrypts() bool { return p.Encryption != Auto && p.Encryption != EncryptionOff }

// NamesByAddress reports whether there is a value for a NameID in the email format.
func (p Policy) NamesByAddress() bool { return p.Subject != "" || Lists(p.Release, Mail) }

// DefaultPolicy is that of a new relying party.
func DefaultPolicy() Policy {
	return Policy{MinAAL: authenticators.AAL1, Release: []string{}, Encryption: Auto, Sign: saml.SignBoth, NameID: Auto}
}

// A PolicyChange sets the fields that are not nil.
type PolicyChange struct {
	MinAAL  *int      `json:"min_aal,omitempty"`
	Allow   *[]string `json:"allow,omitempty" doc:"Each is ATTRIBUTE=VALUE, or the only one is anyone or nobody."`
	Release *[]string `json:"release,omitempty" doc:"Each is NAME, or NAME=AS to send it under another name."`
	DisclosureChange
	Sector         *string `json:"sector,omitempty"`
	Encryption     *string `json:"encryption,omitempty"`
	Sign           *string `json:"sign,omitempty"`
	NameID         *string `json:"name_id,omitempty"`
	SignedRequests *bool   `json:"signed_requests,omitempty"`
	HolderOfKey    *bool   `json:"holder_of_key,omitempty"`
	IDPInitiated   *bool   `json:"idp_initiated,omitempty"`
	IgnoreExpiry   *bool   `json:"ignore_expiry,omitempty"`
}

// Or returns what a change sets, or else the present value.
func Or[T any](changed *T, present T) T {
	if changed != nil {
		return *changed
	}
	return present
}

// Check finds what would be wrong with the change whatever policy it met.
func (c PolicyChange) Check() error {
	lenient := DefaultPolicy()
	lenient.Release = []string{Mail}
	_, err := c.apply(lenient)
	return err
}

func (c PolicyChange) apply(p Policy) (Policy, error) {
	level := Or(c.MinAAL, int(p.MinAAL))
	if level < int(authenticators.AAL1) || level > int(authenticators.AAL3) {
		return Policy{}, refusal.BadRequest("min_aal is %d: use 1, 2 or 3", level)
	}
	p.MinAAL = authenticators.Level(level)
	p.Sector = strings.TrimSpace(Or(c.Sector, p.Sector))
	p.Encryption = Or(c.Encryption, p.Encryption)
	p.Sign = saml.Signing(Or(c.Sign, string(p.Sign)))
	p.NameID = Or(c.NameID, p.NameID)
	p.SignedRequests = Or(c.SignedRequests, p.SignedRequests)
	p.HolderOfKey = Or(c.HolderOfKey, p.HolderOfKey)
	p.IDPInitiated = Or(c.IDPInitiated, p.IDPInitiated)
	p.IgnoreExpiry = Or(c.IgnoreExpiry, p.IgnoreExpiry)

	var err error
	if p.Allow, err = cleanAllow(Or(c.Allow, p.Allow)); err != nil {
		return Policy{}, err
	}
	if c.Release != nil {
		if p.Release, p.ReleaseAs, err = cleanRelease(*c.Release); err != nil {
			return Policy{}, err
		}
	}
	if p.Disclosure, err = c.DisclosureChange.apply(p.Disclosure); err != nil {
		return Policy{}, err
	}
	return p, p.check()
}

// checkList refuses a setting that custodians could not read in full.
func checkList(field string, list []string) error {
	if size := len(strings.Join(list, "")); len(list) > maxRelease || size > maxListBytes {
		return refusal.BadRequest("%s has %d entries of %d bytes in all, over the limit of %d entries or %d bytes",
			field, len(list), size, maxRelease, maxListBytes)
	}
	for _, entry := range list {
		if err := accounts.CheckLine("an entry of "+field, entry, maxListBytes); err != nil {
			return err
		}
	}
	return nil
}

func (p Policy) check() error {
	if p.Sector != "" {
		if err := accounts.CheckLine("sector", p.Sector, accounts.MaxName); err != nil {
			return err
		}
	}
	if p.NameID == "transient" && p.Subject != "" {
		return refusal.BadRequest("name_id transient and subject %s rule each other out", p.Subject)
	}
	if p.NameID == EmailNameID && !p.NamesByAddress() {
		return refusal.BadRequest("name_id email gives away the mail attribute: add mail to release")
	}
	return cmp.Or(
		OneOf("encryption", saml.Cipher(p.Encryption), Auto, EncryptionRequired, EncryptionOff,
			saml.AES256GCM, saml.AES128GCM, saml.AES256CBC, saml.AES128CBC),
		OneOf("sign", p.Sign, saml.SignBoth, saml.SignResponse, saml.SignAssertion),
		OneOf("name_id", p.NameID, Auto, "persistent", "transient", EmailNameID))
}

// OneOf refuses any other value of a field.
func OneOf[T ~string](field string, value T, allowed ...T) error {
	if slices.Contains(allowed, value) {
		return nil
	}
	return refusal.BadRequest("%s is %.40q: use one of %v", field, value, allowed)
}

func (p Policy) details() map[string]string {
	return map[string]string{
		"min_aal": p.MinAAL.String(), "allow": p.Rules(), "release": strings.Join(p.Entries(), ","), "sector": p.Sector,
		"encryption": p.Encryption, "sign": string(p.Sign), "name_id": p.NameID,
		"signed_requests": strconv.FormatBool(p.SignedRequests), "holder_of_key": strconv.FormatBool(p.HolderOfKey),
		"idp_initiated": strconv.FormatBool(p.IDPInitiated), "ignore_expiry": strconv.FormatBool(p.IgnoreExpiry),
	}
}
