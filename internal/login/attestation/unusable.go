package attestation

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"

	"github.com/keyward/keyward/authenticators/webauthn"
)

// maxUnusable keeps the record of a blob small.
const maxUnusable = 100

// An UnusableRoot is a root that a blob lists for a model, and that vouches for no key.
type UnusableRoot struct {
	Model       string `json:"model" doc:"an AAGUID, or the identifier of an attestation key"`
	Description string `json:"description"`
	Subject     string `json:"subject,omitempty" doc:"absent if it cannot be read"`
	Reason      string `json:"reason"`
	UsableRoots int    `json:"usable_roots" doc:"how many other roots the model has; with none, the blob vouches for no key of it"`
}

// unusableRoots names the first of them, and counts them all.
func unusableRoots(metadata webauthn.Metadata) (first []UnusableRoot, count int) {
	faults := make([]error, len(metadata.Roots))
	for i, der := range metadata.Roots {
		faults[i] = rootFault(der)
	}
	for _, model := range metadata.Models {
		found, usable := slices.Repeat([]UnusableRoot{{Reason: "it is not base64"}}, model.Undecodable), 0
		for _, i := range model.Roots {
			if faults[i] == nil {
				usable++
				continue
			}
			found = append(found, UnusableRoot{Subject: subjectOf(metadata.Roots[i]), Reason: fmt.Sprintf("%.200s", faults[i])})
		}
		count += len(found)
		for _, root := range found[:min(len(found), maxUnusable-len(first))] {
			root.Model, root.Description, root.UsableRoots = ModelName(model), fmt.Sprintf("%.200s", model.Description), usable
			first = append(first, root)
		}
	}
	return first, count
}

func rootFault(der []byte) error {
	root, err := x509.ParseCertificate(der)
	if err == nil && root.PublicKeyAlgorithm == x509.UnknownPublicKeyAlgorithm {
		return errors.New("its key is of an unknown kind")
	}
	return err
}

// subjectOf reads no more of a certificate than leads to its subject.
func subjectOf(der []byte) string {
	var certificate struct {
		Content struct {
			Version                             int `asn1:"optional,explicit,tag:0"`
			Serial, Algorithm, Issuer, Validity asn1.RawValue
			Subject                             pkix.RDNSequence
		}
	}
	if _, err := asn1.Unmarshal(der, &certificate); err != nil {
		return ""
	}
	return fmt.Sprintf("%.200s", certificate.Content.Subject)
}

// ModelName is a model's AAGUID, or for U2F its first key identifier.
func ModelName(m webauthn.Model) string {
	if m.AAGUID == (webauthn.AAGUID{}) {
		return m.Keys[0].String()
	}
	return m.AAGUID.String()
}
