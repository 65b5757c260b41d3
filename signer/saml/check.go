package saml

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/beevik/etree"
	crewjam "github.com/crewjam/saml"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const (
	maxID     = 256
	clockSkew = 3 * time.Minute
	maxAge    = 5*time.Minute + clockSkew
)

// ReplayWindow is how long a caller must remember a message's ID. After that
// the message is refused for its age.
const ReplayWindow = maxAge + clockSkew

// A Reply says where the answer to a checked request goes. Without a RequestID, a response is unsolicited.
type Reply struct {
	EntityID   string   `json:"entity_id"`
	RequestID  string   `json:"request_id"`
	Endpoint   Endpoint `json:"endpoint"`
	RelayState string   `json:"relay_state,omitempty"`
}

func (r Reply) header(now time.Time) header {
	return header{destination: r.Endpoint.URL, inResponseTo: r.RequestID, now: now}
}

// expectation is what a message must be.
type expectation struct {
	kind, destination string
	signed            bool
}

// check applies the rules common to all messages. The Reply lacks its endpoint.
func (m *Message) check(sp *ServiceProvider, want expectation, now time.Time) (Reply, error) {
	switch {
	case m.root.Tag != want.kind:
		return Reply{}, fmt.Errorf("the message is %.64q where %s was expected", m.root.Tag, want.kind)
	case m.Issuer() != sp.EntityID:
		return Reply{}, errors.New("the message names another issuer")
	case !sp.ValidUntil.IsZero() && !now.Before(sp.ValidUntil):
		return Reply{}, fmt.Errorf("the relying party's metadata expired on %s; import it again", sp.ValidUntil.Format(time.RFC3339))
	}
	signed, err := m.verify(sp)
	if err != nil {
		return Reply{}, err
	}
	id, destination := xmltree.Attr(m.root, "ID"), xmltree.Attr(m.root, "Destination")
	switch {
	case want.signed && !signed:
		return Reply{}, fmt.Errorf("this relying party's %s needs a signature by a key in its metadata", want.kind)
	case xmltree.Attr(m.root, "Version") != "2.0":
		return Reply{}, errors.New("the message's Version is not 2.0")
	case !isXMLName(id):
		return Reply{}, fmt.Errorf("the message's ID must be an XML name of at most %d bytes", maxID)
	case destination == "" && signed && m.binding != SOAP: // SAML bindings 3.4.5.2 and 3.5.5.2
		return Reply{}, errors.New("a signed message must name its Destination")
	case destination != "" && destination != want.destination:
		return Reply{}, fmt.Errorf("the message's Destination is %.200q, not %q", destination, want.destination)
	}
	return Reply{EntityID: sp.EntityID, RequestID: id, RelayState: m.relayState}, m.checkAge(now)
}

func (m *Message) checkAge(now time.Time) error {
	var parsed crewjam.RelaxedTime
	err := parsed.UnmarshalText([]byte(xmltree.Attr(m.root, "IssueInstant")))
	issued := time.Time(parsed)
	switch {
	case err != nil || issued.IsZero():
		return errors.New("the message's IssueInstant is missing or not a time")
	case now.Sub(issued) >= maxAge || issued.Sub(now) > clockSkew:
		return fmt.Errorf("the message's IssueInstant is %s and the time is %s: it is stale, or a clock is wrong",
			issued.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}

// verify reports whether the provider signed the message. A signature that is
// present must be good even where none is required, unless the provider has no
// key to check it with.
func (m *Message) verify(sp *ServiceProvider) (signed bool, err error) {
	signatures := findSignatures(m.root)
	if len(signatures) > 1 || len(signatures) == 1 && signatures[0].Parent() != m.root {
		return false, errors.New("the message has a signature that is not its own: signature wrapping is refused")
	}
	if len(sp.SigningCertificates) == 0 {
		return false, nil
	}
	switch keys := signingKeys(sp.SigningCertificates); {
	case m.query != nil:
		err = m.query.method.Verify(keys, m.query.signed, m.query.value)
	case len(signatures) == 1:
		err = xmlsig.Verify(m.root, signatures[0], keys)
	default:
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("checking the message's signature: %w", err)
	}
	return true, nil
}

func findSignatures(el *etree.Element) []*etree.Element {
	var found []*etree.Element
	for _, child := range el.ChildElements() {
		if xmlsig.NS.Is(child, "Signature") {
			found = append(found, child)
		}
		found = append(found, findSignatures(child)...)
	}
	return found
}

// isXMLName lets an ID begin with a digit, as the UUIDs of many working service
// providers do.
func isXMLName(id string) bool {
	return id != "" && len(id) <= maxID && !strings.ContainsFunc(id, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("_-.", r)
	})
}
