package webauthn_test

import (
	"crypto/x509"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
)

// cause says why we accept an object that go-webauthn refuses, or is empty if
// there is no excuse. docs/webauthn.md has the same list.
func (s specimen) cause(encoded []byte, v verdict) string {
	says := func(texts ...string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(v.theirs.Error(), text) })
	}
	switch format := v.credential.Format; {
	case format == "none" && v.status == webauthn.Unattested && says("Invalid attestation format", "SafetyNet"):
		return "another format counts as none"
	case v.status == webauthn.Untrusted && says("x5c cert chain", "no longer valid or not yet valid", "marked as critical"):
		return "a bad chain counts as untrusted"
	case says("x5c cert chain") && s.root.CheckSignatureFrom(s.root) != nil && v.leaf().CheckSignatureFrom(s.root) == nil:
		return "the chain ends at an intermediate that we trust"
	case format == "packed" && says("Country Code is invalid", "Organization is invalid", "Common Name not set"):
		return "the subject is not read"
	case format == "tpm" && says("Invalid TPM manufacturer", "Invalid SAN data", "asn1: ", "parsing time", "x509: trailing data"):
		return "the TPM's name is not read"
	case format == "tpm" && says("basic constraints missing") && !v.leaf().BasicConstraintsValid:
		return "without basic constraints a certificate is no CA"
	case format == "tpm" && says("extended key usage contains extra data"):
		return "crypto/x509 ignores bytes after the key usages"
	case format == "android-key" && says("Unable to validate the teeEnforced authorization list"):
		return "an Android tag is unknown"
	case format != "none" && theirs(s.parse(), respelled(encoded)) == nil:
		return "the statement is spelled loosely"
	}
	return ""
}

func (v verdict) leaf() *x509.Certificate { return must(x509.ParseCertificate(v.chain[0])) }

// respelled has the same values, under the names and in the types of the standard, and no other field.
func respelled(encoded []byte) []byte {
	return encode(decode[struct {
		Format    string                 `cbor:"fmt"`
		Data      []byte                 `cbor:"authData"`
		Statement webauthntest.Statement `cbor:"attStmt"`
	}](encoded))
}
