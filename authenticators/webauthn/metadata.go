package webauthn

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// MaxBlob is the most bytes that a metadata blob may have.
const MaxBlob = 32 << 20

// Metadata is the part of a FIDO Metadata Service blob that bears on trust.
type Metadata struct {
	// Number rises with each blob that the service publishes.
	Number     int       `json:"number"`
	NextUpdate time.Time `json:"next_update,omitzero"`
	Models     []Model   `json:"models"`
	// Roots holds each certificate once, in DER: many models share one.
	Roots [][]byte `json:"roots"`
}

// A Model is one FIDO2 or U2F entry of the metadata.
type Model struct {
	AAGUID      AAGUID  `json:"aaguid,omitzero"`
	Keys        []KeyID `json:"keys,omitempty"`
	Description string  `json:"description"`
	// Hardware is true if its keys are protected by hardware and never by software.
	Hardware bool `json:"hardware,omitempty"`
	// Compromise is the status that withdraws trust, if it has had one.
	Compromise string `json:"compromise,omitempty"`
	// Roots are indexes into Metadata.Roots.
	Roots []int `json:"roots,omitempty"`
	// Undecodable counts the roots that ReadMetadata left out, because they are not base64.
	Undecodable int `json:"-"`
}

// Stale reports whether the day on which a newer blob was due has passed.
func (m Metadata) Stale(now time.Time) bool {
	return !m.NextUpdate.IsZero() && !now.Before(m.NextUpdate.AddDate(0, 0, 1))
}

func (m Metadata) find(aaguid AAGUID, key KeyID) (found []Model) {
	for _, model := range m.Models {
		if aaguid != (AAGUID{}) && model.AAGUID == aaguid || key != (KeyID{}) && slices.Contains(model.Keys, key) {
			found = append(found, model)
		}
	}
	return found
}

// ReadMetadata verifies a blob against the roots of its publisher, and reads it.
// It consults no revocation list, since that takes a network.
func ReadMetadata(blob []byte, roots []*x509.Certificate, now time.Time) (Metadata, error) {
	if len(blob) > MaxBlob {
		return Metadata{}, fmt.Errorf("the blob is larger than %d MiB", MaxBlob>>20)
	}
	// White space is never part of a JWT, but mail and editors add it.
	signed, err := jose.ParseSignedCompact(string(bytes.Join(bytes.Fields(blob), nil)),
		[]jose.SignatureAlgorithm{jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.ES256, jose.ES384, jose.ES512})
	if err != nil {
		return Metadata{}, malformed("the blob's JWT", err)
	}
	paths, err := signed.Signatures[0].Protected.Certificates(x509.VerifyOptions{
		Roots: pool(roots...), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return Metadata{}, fmt.Errorf("the blob's signer is not certified by the given root: %w", err)
	}
	if err := checkPublisher(paths[0][0]); err != nil {
		return Metadata{}, err
	}
	payload, err := signed.Verify(paths[0][0].PublicKey)
	if err != nil {
		return Metadata{}, errors.New("the blob's signature is wrong")
	}
	return parseMetadata(payload)
}

// checkPublisher matters because the FIDO Alliance signs under a public root,
// which certifies anyone's domain, mailbox or code. Only a certificate with
// neither names nor purposes can be taken for that of a private publisher.
func checkPublisher(signer *x509.Certificate) error {
	const publisher = "mds.fidoalliance.org"
	public := extension(signer, oidSubjectAltName) != nil || len(signer.ExtKeyUsage)+len(signer.UnknownExtKeyUsage) > 0
	if public && signer.VerifyHostname(publisher) != nil {
		return fmt.Errorf("the blob is signed by %.100q, not by %s", signer.Subject.CommonName, publisher)
	}
	return nil
}

type blobEntry struct {
	AAGUID    AAGUID  `json:"aaguid"`
	Keys      []KeyID `json:"attestationCertificateKeyIdentifiers"`
	Statement struct {
		Description   string   `json:"description"`
		KeyProtection []string `json:"keyProtection"`
		Roots         []string `json:"attestationRootCertificates"`
	} `json:"metadataStatement"`
	Reports []struct {
		Status string `json:"status"`
	} `json:"statusReports"`
}

func parseMetadata(payload []byte) (Metadata, error) {
	var blob struct {
		Number     int         `json:"no"`
		NextUpdate string      `json:"nextUpdate"`
		Entries    []blobEntry `json:"entries"`
	}
	if err := json.Unmarshal(payload, &blob); err != nil {
		return Metadata{}, malformed("the blob's payload", err)
	}
	if blob.Number <= 0 || blob.Entries == nil {
		return Metadata{}, errors.New("the blob's payload lacks its number or its entries")
	}
	m := Metadata{Number: blob.Number}
	if blob.NextUpdate != "" {
		var err error
		if m.NextUpdate, err = time.Parse(time.DateOnly, blob.NextUpdate); err != nil {
			return Metadata{}, malformed("the blob's nextUpdate", err)
		}
	}
	for _, entry := range blob.Entries {
		if entry.AAGUID != (AAGUID{}) || len(entry.Keys) > 0 { // The rest are UAF.
			m.add(entry)
		}
	}
	return m, nil
}

func (m *Metadata) add(entry blobEntry) {
	protection := entry.Statement.KeyProtection
	model := Model{
		AAGUID: entry.AAGUID, Keys: entry.Keys, Description: entry.Statement.Description,
		Hardware: !slices.Contains(protection, "software") && slices.ContainsFunc(protection, func(p string) bool {
			return p == "hardware" || p == "secure_element" || p == "tee"
		}),
	}
	// A later report lifts nothing: fixed firmware does not reach keys already bound.
	for _, report := range entry.Reports {
		switch report.Status {
		case "REVOKED", "USER_VERIFICATION_BYPASS", "ATTESTATION_KEY_COMPROMISE",
			"USER_KEY_REMOTE_COMPROMISE", "USER_KEY_PHYSICAL_COMPROMISE":
			model.Compromise = report.Status
		}
	}
	for _, text := range entry.Statement.Roots {
		var der binary
		if der.UnmarshalText([]byte(strings.Join(strings.Fields(text), ""))) != nil {
			model.Undecodable++
			continue // One maker's slip must not hold back news of another's compromise.
		}
		i := slices.IndexFunc(m.Roots, func(known []byte) bool { return bytes.Equal(known, der) })
		if i < 0 {
			i, m.Roots = len(m.Roots), append(m.Roots, der)
		}
		model.Roots = append(model.Roots, i)
	}
	m.Models = append(m.Models, model)
}
