package saml

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/beevik/etree"
	crewjam "github.com/crewjam/saml"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const (
	maxEntities    = 100_000
	maxEntityBytes = 4 << 20
	maxEntityNodes = 50_000
)

// Metadata is what one metadata file holds.
type Metadata struct {
	Providers []ServiceProvider
	Skipped   []Skipped
	// Expired holds those of the skipped that have no other fault than their validUntil.
	Expired []ServiceProvider
	Edition Edition
	// SignedBy holds those of the pinned certificates whose key signed an aggregate.
	SignedBy [][]byte
}

// An Edition is what a file's root element says of the file. Any of it may be missing.
type Edition struct {
	// Aggregate is false for a file of one entity.
	Aggregate bool   `json:"aggregate,omitempty"`
	Name      string `json:"name,omitempty"`
	// Published is the creationInstant of its mdrpi:PublicationInfo.
	Published  time.Time `json:"published,omitzero"`
	ValidUntil time.Time `json:"valid_until,omitzero"`
}

const publicationNS xmltree.Namespace = "urn:oasis:names:tc:SAML:metadata:rpi"

// Skipped names an entity that cannot be a relying party, and why.
type Skipped struct {
	EntityID string
	Reason   string
}

// ReadMetadata reads one entity or an aggregate from UTF-8 text, holding one
// entity's XML at a time. An unusable entity is skipped; an error means that the
// file as a whole cannot be trusted.
//
// If any DER certificates are pinned, the file must be signed by one of their keys.
func ReadMetadata(r io.Reader, pinned [][]byte, now time.Time) (Metadata, error) {
	m := metadataReader{scanner: xmltree.NewScanner(r), keys: signingKeys(pinned), now: now, seen: make(map[string]bool)}
	if len(m.keys) != len(pinned) {
		return Metadata{}, fmt.Errorf("a pinned certificate must hold an ECDSA key or an RSA key of %d to %d bits", strongRSABits, maxRSABits)
	}
	if err := m.read(); err != nil {
		return Metadata{}, err
	}
	if m.check != nil {
		for _, i := range m.check.Signers {
			m.found.SignedBy = append(m.found.SignedBy, pinned[i])
		}
	}
	return m.found, nil
}

var errUnsigned = errors.New("a certificate is pinned, but the metadata does not begin with a signature")

type metadataReader struct {
	scanner *xmltree.Scanner
	keys    []crypto.PublicKey
	now     time.Time
	// root holds only the groups that are open and the piece being read.
	root  *etree.Element
	check *xmlsig.Check // nil unless the file is an aggregate and keys are pinned
	seen  map[string]bool
	found Metadata
}

func (m *metadataReader) read() (err error) {
	if m.root, err = m.scanner.Root(); err != nil {
		return err
	}
	switch {
	case metadataNS.Is(m.root, "EntityDescriptor"):
		err = m.readSingle()
	case metadataNS.Is(m.root, "EntitiesDescriptor"):
		err = m.readAggregate()
	default:
		err = fmt.Errorf("the document is not SAML metadata: its element is %.64q in namespace %.100q", m.root.Tag, m.root.NamespaceURI())
	}
	if err != nil {
		return err
	}
	return m.scanner.End()
}

func (m *metadataReader) readSingle() error {
	if err := m.fill(m.root); err != nil {
		return err
	}
	if len(m.keys) > 0 {
		signature := xmlsig.NS.First(m.root, "Signature")
		if signature == nil {
			return errUnsigned
		}
		if err := xmlsig.Verify(m.root, signature, m.keys); err != nil {
			return err
		}
	}
	m.found.Edition.ValidUntil, _ = validUntil(m.root) // add names a date that cannot be read
	m.readPublication(metadataNS.First(m.root, "Extensions"))
	m.add(m.root, nil)
	return nil
}

func (m *metadataReader) readAggregate() error {
	limit, err := validUntil(m.root)
	if err := cmp.Or(err, expired(limit, m.now)); err != nil {
		return fmt.Errorf("the aggregate cannot be used: %w", err)
	}
	m.found.Edition = Edition{Aggregate: true, Name: fmt.Sprintf("%.*s", maxEntityID, xmltree.Attr(m.root, "Name")), ValidUntil: limit}
	if len(m.keys) == 0 {
		return m.readGroup(m.root)
	}
	if err := m.readSignature(); err != nil {
		return err
	}
	if err := m.readGroup(m.root); err != nil {
		return err
	}
	return m.check.Finish()
}

// readSignature reads as far as the signature, which the schema puts first.
func (m *metadataReader) readSignature() error {
	var before strings.Builder
	for before.Len() < maxEntityBytes {
		token, err := m.scanner.Next()
		if err != nil {
			return err
		}
		if text, ok := token.(*etree.CharData); ok {
			before.WriteString(text.Data)
			continue
		}
		signature, ok := token.(*etree.Element)
		if !ok {
			break
		}
		if m.root.AddChild(signature); !xmlsig.NS.Is(signature, "Signature") {
			break
		}
		if err := m.fill(signature); err != nil {
			return err
		}
		if m.check, err = xmlsig.Begin(m.root, signature, m.keys); err != nil {
			return err
		}
		if err := m.check.Open(m.root, m.root); err != nil {
			return err
		}
		return m.readPiece(m.root, etree.NewText(before.String()))
	}
	return errUnsigned
}

func (m *metadataReader) readGroup(group *etree.Element) error {
	for {
		token, err := m.scanner.Next()
		if err != nil {
			return err
		}
		if token == nil {
			if m.check != nil {
				m.check.Close(group)
			}
			return nil
		}
		if err := m.readPiece(group, token); err != nil {
			return err
		}
	}
}

// readPiece reads one child of a group, and lets it go again.
func (m *metadataReader) readPiece(group *etree.Element, token etree.Token) error {
	group.AddChild(token)
	defer group.RemoveChild(token)
	el, _ := token.(*etree.Element)
	if metadataNS.Is(el, "EntitiesDescriptor") {
		if m.check != nil {
			if err := m.check.Open(m.root, el); err != nil {
				return err
			}
		}
		return m.readGroup(el)
	}
	if el != nil {
		err := m.fill(el)
		// Under a signature nothing can be passed over, since all of it is hashed.
		if _, limit := errors.AsType[xmltree.LimitError](err); err != nil && (m.check != nil || !limit) {
			return fmt.Errorf("reading entity %.200q: %w", xmltree.Attr(el, "entityID"), err)
		}
		if metadataNS.Is(el, "EntityDescriptor") {
			m.add(el, err)
		} else if group == m.root && metadataNS.Is(el, "Extensions") {
			m.readPublication(el)
		}
		if len(m.found.Providers)+len(m.found.Skipped) > maxEntities {
			return fmt.Errorf("the aggregate has more than %d entities", maxEntities)
		}
	}
	if m.check != nil {
		return m.check.Add(m.root)
	}
	return nil
}

func (m *metadataReader) readPublication(extensions *etree.Element) {
	var created crewjam.RelaxedTime
	if created.UnmarshalText([]byte(xmltree.Attr(publicationNS.First(extensions, "PublicationInfo"), "creationInstant"))) == nil {
		m.found.Edition.Published = time.Time(created).UTC()
	}
}

func (m *metadataReader) fill(el *etree.Element) error {
	return m.scanner.Fill(el, maxEntityNodes, maxEntityBytes)
}

// add records an entity, or why it is skipped: err, if reading it failed.
func (m *metadataReader) add(entity *etree.Element, err error) {
	var sp ServiceProvider
	if err == nil {
		sp, err = readProvider(entity, m.now)
	}
	if err == nil && m.seen[sp.EntityID] {
		err = errors.New("it appears again in the file; its first entry was used")
	}
	if err == nil {
		if err = expired(sp.ValidUntil, m.now); err != nil {
			m.found.Expired = append(m.found.Expired, sp)
		}
	}
	if err != nil {
		id := fmt.Sprintf("%.*s", maxEntityID, xmltree.Attr(entity, "entityID"))
		m.found.Skipped = append(m.found.Skipped, Skipped{EntityID: id, Reason: err.Error()})
		return
	}
	m.seen[sp.EntityID] = true
	m.found.Providers = append(m.found.Providers, sp)
}

func expired(limit, now time.Time) error {
	if limit.IsZero() || now.Before(limit) {
		return nil
	}
	return fmt.Errorf("its metadata expired on %s (validUntil)", limit.Format(time.RFC3339))
}

// validUntil returns the earliest limit set by el or what encloses it.
func validUntil(el *etree.Element) (time.Time, error) {
	var earliest time.Time
	for ; el != nil; el = el.Parent() {
		text := xmltree.Attr(el, "validUntil")
		if text == "" {
			continue
		}
		var parsed crewjam.RelaxedTime
		if parsed.UnmarshalText([]byte(text)) != nil {
			return time.Time{}, fmt.Errorf("its validUntil %.64q is not a time such as 2030-01-31T00:00:00Z", text)
		}
		limit := time.Time(parsed).UTC()
		// Go and .NET write a date that was never set as the first day of year 1, in any zone.
		if limit.Year() > 1 && (earliest.IsZero() || limit.Before(earliest)) {
			earliest = limit
		}
	}
	return earliest, nil
}
