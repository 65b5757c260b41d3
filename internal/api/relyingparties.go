package api

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/refusal"
)

const metadataLimit = 256 << 20

func importParameters() []parameter {
	return []parameter{
		{Name: "min_aal", Description: "1 to 3; 1 for a new relying party."},
		{Name: "allow", Description: "Who may log in: ATTRIBUTE=VALUE, one on each line, or anyone or nobody; anyone for a new relying party."},
		{Name: "release", Description: "The attributes that it may be told, as NAME or NAME=AS with commas between; none for a new relying party."},
		{Name: "require", Description: "Released attributes that a person cannot hold back, one on each line."},
		{Name: "fixed", Description: "NAME=VALUE, one on each line."},
		{Name: "group_filter", Description: "The groups that may be sent, one on each line: a DN, a short name, PREFIX* or *,PARENT-DN."},
		{Name: "short_groups", Description: "true sends groups by their short names."},
		{Name: "subject", Description: "The attribute that is the NameID. Empty is the pairwise identifier."},
		{Name: "waive_consent", Description: "true asks nobody, where the profile allows."},
		{Name: "sector", Description: "Relying parties of one sector share pairwise identifiers."},
		{Name: "encryption", Description: "auto, required, off, aes256-gcm, aes128-gcm, aes256-cbc or aes128-cbc."},
		{Name: "sign", Description: "both, response or assertion."},
		{Name: "name_id", Description: "auto, persistent, transient or email."},
		{Name: "signed_requests", Description: "true refuses unsigned requests."},
		{Name: "holder_of_key", Description: "true rules out bearer assertions."},
		{Name: "idp_initiated", Description: "true lets a login begin on the account page."},
		{Name: "ignore_expiry", Description: "true serves it after its validUntil."},
		{Name: "source", Description: "The name under which a refresher may bring later editions of the file."},
		{Name: "adopt", Description: "true gives the source those of its entities that were registered another way."},
		{Name: "remove_many", Description: "true lets most or all of the source's relying parties leave at once."},
		{Name: "bring_back", Description: "Entity IDs, one on each line, that were removed and that the source is to register again."},
		{Name: "signer", Description: "Certificates in base64url DER, with commas between, of which one must have signed the file."},
	}
}

func (s *Server) mountRelyingParties(f *protocols.Set) {
	officer, readers := roles(peer.Officer), roles(peer.Officer, peer.Auditor)
	importing := oneAtATime()
	s.mountSAMLSources(f.SAML, importing)
	handle(s, route{
		pattern: "POST /v1/relying-parties", summary: "Import SAML metadata. A known relying party keeps the settings that are not given.",
		roles: officer, query: importParameters(), consumes: "application/samlmetadata+xml", limit: metadataLimit, timeout: 30 * time.Minute,
		turn: importing,
	}, func(c *call, file upload) (samlidp.Import, error) {
		change, err := policyChange(c)
		if err != nil {
			return samlidp.Import{}, err
		}
		from, err := originOf(c)
		if err != nil {
			return samlidp.Import{}, err
		}
		result, err := f.SAML.ImportFrom(c, file, from, change)
		if err != nil || len(result.Imported) != 1 {
			return result, err
		}
		if party, err := f.Party(c, result.Imported[0]); err == nil { // it may have been removed again
			for _, warning := range unmatched(c, f, party) {
				result.Warnings = append(result.Warnings, samlidp.Remark{EntityID: party.ID, Reason: warning})
			}
		}
		return result, nil
	})
	handle(s, route{
		pattern: "GET /v1/relying-parties", summary: "List the relying parties.", roles: readers,
		produces: "application/json", answers: reflect.TypeFor[admin.RelyingPartyList](), timeout: 5 * time.Minute,
	}, func(c *call, _ none) (download, error) {
		return func(w io.Writer) error { return writeRelyingParties(c, w, f) }, nil
	})
	handle(s, route{pattern: "GET /v1/relying-parties/{id}", summary: "Show a relying party, named by its URL-encoded entity ID or client ID.", roles: readers},
		func(c *call, _ none) (admin.RelyingParty, error) {
			party, err := f.Party(c, c.path("id"))
			if err != nil {
				return admin.RelyingParty{}, err
			}
			return checkedRelyingParty(c, f, party), nil
		})
	handle(s, route{pattern: "POST /v1/relying-parties/{id}/policy", summary: "Change the settings that are given.", roles: officer},
		func(c *call, in federation.PolicyChange) (admin.RelyingParty, error) {
			party, err := f.SetPolicy(c, c.path("id"), in)
			if err != nil {
				return admin.RelyingParty{}, err
			}
			return checkedRelyingParty(c, f, party), nil
		})
	handle(s, route{
		pattern: "POST /v1/relying-parties/{id}/previews", roles: roles(peer.Officer, peer.Registrar),
		summary: "Show what it would be sent about a subscriber, or why nothing. Nothing is signed.",
	}, func(c *call, in admin.PreviewQuery) (federation.Preview, error) {
		return f.Preview(c, c.path("id"), in.Username)
	})
	handle(s, route{pattern: "DELETE /v1/relying-parties/{id}", summary: "Remove a relying party.", roles: officer},
		func(c *call, _ none) (none, error) { return none{}, f.Remove(c, c.path("id")) })
	handle(s, route{
		pattern: "POST /v1/subscribers/{id}/holder-certificates", summary: "Set the certificates that a subscriber's holder-of-key assertions name.",
		roles: roles(peer.Registrar),
	}, func(c *call, in admin.HolderCertificates) (none, error) {
		return none{}, f.SAML.SetHolderCertificates(c, c.path("id"), in.Certificates)
	})
}

// writeRelyingParties writes an admin.RelyingPartyList, one party at a time.
func writeRelyingParties(ctx context.Context, w io.Writer, f *protocols.Set) error {
	out, separator := bufio.NewWriter(w), ""
	fmt.Fprint(out, `{"relying_parties":[`)
	err := f.EachParty(ctx, func(party *federation.RelyingParty) error {
		fmt.Fprint(out, separator)
		separator = ","
		return json.NewEncoder(out).Encode(relyingParty(ctx, f, party))
	})
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "]}")
	return out.Flush()
}

// checkedRelyingParty also reads subscribers, so it is not for lists.
func checkedRelyingParty(ctx context.Context, f *protocols.Set, party *federation.RelyingParty) admin.RelyingParty {
	out := relyingParty(ctx, f, party)
	out.Warnings = append(out.Warnings, unmatched(ctx, f, party)...)
	return out
}

// unmatched makes a warning of a failure too, because the change that it follows has been made.
func unmatched(ctx context.Context, f *protocols.Set, party *federation.RelyingParty) []string {
	warnings, err := f.Unmatched(ctx, party)
	if err != nil {
		return []string{"its policy could not be held against the subscribers: " + err.Error()}
	}
	return warnings
}

func relyingParty(ctx context.Context, f *protocols.Set, party *federation.RelyingParty) admin.RelyingParty {
	outline, err := f.Outline(party)
	out := admin.RelyingParty{
		ID: party.ID, Name: party.Name, Policy: party.Policy, OIDC: describeClient(f, party), RADIUS: radiusidp.ClientOf(party),
		Endpoints: append([]string{}, outline.Endpoints...), Cipher: outline.Cipher, ValidUntil: outline.ValidUntil,
	}
	if err != nil {
		out.Warnings = []string{"its requests are refused: " + err.Error()}
	}
	if out.Lacks, err = f.Lacks(ctx, party); err != nil { // the answer may hold the only copy of a secret
		out.Warnings = append(out.Warnings, "its secret could not be checked: "+err.Error())
	}
	for _, lack := range out.Lacks {
		out.Warnings = append(out.Warnings, "it lets nobody in, because "+lack)
	}
	out.Warnings = append(out.Warnings, outline.Warnings...)
	return out
}

func policyChange(c *call) (change federation.PolicyChange, err error) {
	for name, field := range map[string]**string{
		"subject": &change.Subject, "sector": &change.Sector, "encryption": &change.Encryption, "sign": &change.Sign, "name_id": &change.NameID,
	} {
		if c.query.Has(name) {
			*field = new(c.query.Get(name))
		}
	}
	for name, field := range map[string]**bool{
		"short_groups": &change.ShortGroups, "waive_consent": &change.WaiveConsent,
		"signed_requests": &change.SignedRequests, "holder_of_key": &change.HolderOfKey,
		"idp_initiated": &change.IDPInitiated, "ignore_expiry": &change.IgnoreExpiry,
	} {
		set, err := c.flag(name)
		if err != nil {
			return change, err
		}
		if c.query.Has(name) {
			*field = &set
		}
	}
	for name, field := range map[string]**[]string{
		"allow": &change.Allow, "require": &change.Require, "fixed": &change.Fixed, "group_filter": &change.GroupFilter,
	} {
		if c.query.Has(name) {
			*field = new(strings.Split(c.query.Get(name), "\n"))
		}
	}
	if c.query.Has("release") {
		change.Release = new(strings.Split(c.query.Get("release"), ","))
	}
	level, err := c.number("min_aal", 0, 1, 3)
	if level != 0 {
		change.MinAAL = &level
	}
	return change, err
}

func pinnedCertificates(c *call) (pinned [][]byte, err error) {
	if !c.query.Has("signer") {
		return nil, nil
	}
	for text := range strings.SplitSeq(c.query.Get("signer"), ",") {
		der, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "="))
		if err != nil || len(der) == 0 {
			return nil, refusal.BadRequest("signer must hold certificates in base64url DER, with commas between")
		}
		pinned = append(pinned, der)
	}
	return pinned, nil
}
