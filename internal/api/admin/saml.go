package admin

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/url"
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/rpc"
)

// HolderCertificates replace those of a subscriber.
type HolderCertificates struct {
	Certificates [][]byte `json:"certificates" doc:"At most four, in DER. None removes them."`
}

// A SAMLSourceList is all the sources of metadata, in order of name.
type SAMLSourceList struct {
	Sources []samlidp.Source `json:"sources"`
}

// SAMLSources lists the sources of metadata.
func (c *Client) SAMLSources(ctx context.Context) (SAMLSourceList, error) {
	return call[SAMLSourceList](ctx, c, route("GET /v1/saml/sources"), none{})
}

// RemoveSAMLSource forgets a source, and keeps its relying parties.
func (c *Client) RemoveSAMLSource(ctx context.Context, name string) error {
	return send(ctx, c, route("DELETE /v1/saml/sources/{name}", name), none{})
}

// SAMLMetadata returns the identity provider's metadata.
func (c *Client) SAMLMetadata(ctx context.Context) ([]byte, error) {
	return document(ctx, c, route("GET /v1/saml/metadata"))
}

// SetHolderCertificates sets the certificates that a subscriber's holder-of-key assertions name.
func (c *Client) SetHolderCertificates(ctx context.Context, subscriber string, in HolderCertificates) error {
	return send(ctx, c, route("POST /v1/subscribers/{id}/holder-certificates", subscriber), in)
}

// ImportSAML registers or updates the service providers in a metadata file. If
// there are signers, which are certificates in DER, one of them must have signed it.
func (c *Client) ImportSAML(
	ctx context.Context, metadata io.Reader, policy federation.PolicyChange, signers ...[]byte,
) (samlidp.Import, error) {
	return c.ImportSAMLFrom(ctx, metadata, policy, samlidp.Origin{Signers: signers})
}

// ImportSAMLFrom is ImportSAML for a file that may be an edition of a named source.
func (c *Client) ImportSAMLFrom(
	ctx context.Context, metadata io.Reader, policy federation.PolicyChange, from samlidp.Origin,
) (samlidp.Import, error) {
	query := importQuery(policy, from.Signers)
	if from.Source != "" {
		query.Set("source", from.Source)
	}
	if len(from.BringBack) > 0 {
		query.Set("bring_back", strings.Join(from.BringBack, "\n"))
	}
	setIfGiven(query, "adopt", &from.Adopt)
	setIfGiven(query, "remove_many", &from.RemoveMany)
	r := route("POST /v1/relying-parties").with(query)
	return rpc.Upload[samlidp.Import](ctx, c.caller, rpc.Request(r), "application/samlmetadata+xml", metadata)
}

func importQuery(policy federation.PolicyChange, signers [][]byte) url.Values {
	query := url.Values{}
	setIfGiven(query, "min_aal", policy.MinAAL)
	setIfGiven(query, "sector", policy.Sector)
	setIfGiven(query, "encryption", policy.Encryption)
	setIfGiven(query, "sign", policy.Sign)
	setIfGiven(query, "name_id", policy.NameID)
	setIfGiven(query, "signed_requests", policy.SignedRequests)
	setIfGiven(query, "holder_of_key", policy.HolderOfKey)
	setIfGiven(query, "idp_initiated", policy.IDPInitiated)
	setIfGiven(query, "ignore_expiry", policy.IgnoreExpiry)
	setIfGiven(query, "subject", policy.Subject)
	setIfGiven(query, "short_groups", policy.ShortGroups)
	setIfGiven(query, "waive_consent", policy.WaiveConsent)
	for name, list := range map[string]*[]string{
		"allow": policy.Allow, "require": policy.Require, "fixed": policy.Fixed, "group_filter": policy.GroupFilter,
	} {
		if list != nil {
			query.Set(name, strings.Join(*list, "\n"))
		}
	}
	if policy.Release != nil {
		query.Set("release", strings.Join(*policy.Release, ","))
	}
	encoded := make([]string, len(signers))
	for i, der := range signers {
		encoded[i] = base64.RawURLEncoding.EncodeToString(der)
	}
	if len(signers) > 0 {
		query.Set("signer", strings.Join(encoded, ","))
	}
	return query
}

func setIfGiven[T any](query url.Values, name string, value *T) {
	if value != nil {
		query.Set(name, fmt.Sprint(*value))
	}
}
