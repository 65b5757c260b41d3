package federation

import (
	"slices"
	"time"

	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// A Protocol is one way of sending assertions. These methods let the shared records
// keep its own in step.
type Protocol interface {
	// NewRegistration returns a pointer to an empty one, for a stored one to be read into.
	NewRegistration() Registration
	// ForgetParty and ForgetSubscriber delete what the protocol keeps about one.
	ForgetParty(tx *store.Tx, id string) error
	ForgetSubscriber(tx *store.Tx, id string) error
	// UsedElsewhere notes that a session has reached a relying party of another
	// protocol, which this one's logout cannot reach.
	UsedElsewhere(tx *store.Tx, session *login.Session) error
}

// Serve adds a protocol and returns it. Add all of them before the first request.
func Serve[P Protocol](f *Federation, protocol P) P {
	f.protocols = append(f.protocols, protocol)
	return protocol
}

// A Registration is the part of a relying party that only its protocol understands.
type Registration interface {
	// Protocol names the JSON field under which it is stored, so it never changes.
	Protocol() string
	// Outline refuses if the registration lacks what its policy or the profile demands.
	// The outline is then filled in as far as it can be.
	Outline(policy Policy, profileEncrypts bool) (Outline, error)
	// Describe tells auditors and custodians where assertions may go, and under which keys.
	Describe(details map[string]string)
	// Narrowed returns a copy with whatever is stricter in the details of a later
	// registration, or nil if nothing is.
	Narrowed(details map[string]string) Registration
}

// An Asker is a Registration whose relying party is sent attributes.
type Asker interface {
	// UsualName is what an attribute leaves under if it was neither asked for nor renamed.
	UsualName(policy Policy, attribute string) string
	// UsualRequest is what the relying party's requests most likely ask for.
	UsualRequest(party *RelyingParty) Usual
	// Mismatches warns of names that only one side has, and says if anything is sent that was not asked for.
	Mismatches(policy Policy) (warnings []string, unasked bool)
}

// A Usual request stands for a real one in a preview.
type Usual struct {
	Wanted []Wanted
	// Format is that of the NameID, if the protocol has one.
	Format saml.NameIDFormat
	// Open is true if a request may name another format.
	Open bool
}

// An Outline says how a relying party is served, in terms that fit every protocol.
type Outline struct {
	Endpoints []string
	// Cipher is empty if its assertions are not encrypted.
	Cipher saml.Cipher
	// WeakKey is true if they are encrypted to a key that is too short.
	WeakKey bool
	// Unasked is true if it may be sent attributes that it did not name, and Waived if nobody is asked first.
	Unasked, Waived bool
	ValidUntil      time.Time
	Warnings        []string
}

// Outline says how a relying party is served under the present profile, or why it cannot be.
func (f *Federation) Outline(party *RelyingParty) (Outline, error) {
	o, err := party.Registration.Outline(party.Policy, f.core.Profile().Federation.RequireEncryption)
	if asker, ok := party.Registration.(Asker); ok {
		mismatches, unasked := asker.Mismatches(party.Policy)
		o.Warnings, o.Unasked = slices.Concat(o.Warnings, mismatches), unasked
	}
	o.Waived = f.waived(party)
	o.Warnings = slices.Concat(o.Warnings, accessWarnings(party.Policy.Allow), f.disclosureWarnings(party))
	return o, err
}

// Servable returns only the refusal of Outline, whose warnings cost too much for each request.
func (f *Federation) Servable(party *RelyingParty) error {
	_, err := party.Registration.Outline(party.Policy, f.core.Profile().Federation.RequireEncryption)
	return err
}
