package webauthntest

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// An Entry is one model in a metadata blob.
type Entry struct {
	AAGUID    string   `json:"aaguid,omitempty"`
	Keys      []string `json:"attestationCertificateKeyIdentifiers,omitempty"`
	Statement struct {
		Description   string   `json:"description"`
		KeyProtection []string `json:"keyProtection"`
		Roots         []string `json:"attestationRootCertificates"`
	} `json:"metadataStatement"`
	Reports []Report `json:"statusReports"`
}

// A Report is a status that a model has had.
type Report struct {
	Status string `json:"status"`
}

// Entry describes the maker's model as certified hardware that has since had
// the given statuses.
func (m *Maker) Entry(statuses ...string) Entry {
	e := Entry{AAGUID: hex.EncodeToString(m.AAGUID[:]), Reports: []Report{{"FIDO_CERTIFIED_L1"}}}
	e.Statement.Description = "Test Key"
	e.Statement.KeyProtection = []string{"hardware", "secure_element"}
	e.Statement.Roots = []string{base64.StdEncoding.EncodeToString(m.Root.Raw)}
	for _, status := range statuses {
		e.Reports = append(e.Reports, Report{status})
	}
	return e
}

// A Blob is the content of a FIDO metadata blob.
type Blob struct {
	Number     int
	NextUpdate time.Time
	Entries    []Entry
	// Host, if set, is the DNS name in the signer's certificate.
	Host string
	// Usages are the purposes that the signer's certificate names.
	Usages []x509.ExtKeyUsage
}

// Publish signs a blob under the maker's root, which stands for the FIDO Alliance's.
func (m *Maker) Publish(b Blob) []byte {
	key := newP256()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "Test Metadata Signer"}, ExtKeyUsage: b.Usages}
	if b.Host != "" {
		template.DNSNames = []string{b.Host}
	}
	options := new(jose.SignerOptions).WithType("JWT").WithHeader("x5c", [][]byte{m.Certify(template, key.Public()).Raw})
	payload := must(json.Marshal(struct {
		Number     int     `json:"no"`
		NextUpdate string  `json:"nextUpdate"`
		Entries    []Entry `json:"entries"`
	}{b.Number, b.NextUpdate.Format(time.DateOnly), append([]Entry{}, b.Entries...)}))
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, options))
	return []byte(must(must(signer.Sign(payload)).CompactSerialize()))
}
