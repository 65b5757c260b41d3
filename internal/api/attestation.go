package api

import (
	"time"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/login/attestation"
	"github.com/keyward/keyward/internal/refusal"
)

func (s *Server) mountAttestation(r *attestation.Registry) {
	officer, readers := roles(peer.Officer), roles(peer.Officer, peer.Auditor)
	// Whatever can narrow trust first reads every account.
	const timeout = 10 * time.Minute
	handle(s, route{
		pattern: "POST /v1/attestation-roots", summary: "Trust a maker's root, or change its level.",
		roles: officer, limit: 2 * attestation.MaxPEM, timeout: timeout,
	},
		func(c *call, in admin.NewAttestationRoot) (admin.AttestationRoot, error) {
			asked, err := requestOf(c, in)
			if err != nil {
				return admin.AttestationRoot{}, err
			}
			root, err := attestation.NewRoot(in.PEM, in.AAL, in.AAGUIDs)
			if err == nil {
				root, err = r.AddRoot(c, root, asked)
			}
			return attestationRoot(root), err
		})
	handle(s, route{pattern: "GET /v1/attestation-roots", summary: "List the attestation roots.", roles: readers},
		func(c *call, _ none) (admin.AttestationRootList, error) {
			all, err := r.Roots(c)
			return admin.AttestationRootList{Roots: each(all, attestationRoot)}, err
		})
	handle(s, route{pattern: "DELETE /v1/attestation-roots/{id}", summary: "Stop trusting a root, for keys already bound too.", roles: officer, timeout: timeout},
		func(c *call, _ none) (none, error) { return none{}, r.RemoveRoot(c, c.path("id")) })

	loading := oneAtATime()
	handle(s, route{
		pattern: "POST /v1/fido-metadata/editions", summary: "Take the next blob of the publisher that an officer chose.",
		roles: roles(peer.Refresher, peer.Officer), limit: webauthn.MaxBlob + 2<<20, timeout: timeout, turn: loading,
	}, func(c *call, in admin.NextFIDOMetadata) (admin.FIDOMetadata, error) {
		blob, err := r.LoadMetadata(c, []byte(in.Blob), "", 0, "")
		return s.fidoMetadata(blob), err
	})
	handle(s, route{
		pattern: "PUT /v1/fido-metadata", summary: "Replace the FIDO metadata by a blob that is not older.",
		roles: officer, limit: webauthn.MaxBlob + 2<<20, timeout: timeout, turn: loading,
	}, func(c *call, in admin.NewFIDOMetadata) (admin.FIDOMetadata, error) {
		asked, err := requestOf(c, in)
		if err != nil {
			return admin.FIDOMetadata{}, err
		}
		blob, err := r.LoadMetadata(c, []byte(in.Blob), in.RootPEM, in.AAL, asked)
		return s.fidoMetadata(blob), err
	})
	handle(s, route{pattern: "GET /v1/fido-metadata", summary: "Describe the FIDO metadata that is held.", roles: readers},
		func(c *call, _ none) (admin.FIDOMetadata, error) {
			blob, err := r.Metadata(c)
			if err == nil && blob.Number == 0 {
				err = refusal.New(refusal.NotFound, "no_metadata", "no FIDO metadata has been loaded")
			}
			return s.fidoMetadata(blob), err
		})

	handle(s, route{pattern: "POST /v1/compromised-models", summary: "Take a model's level away, for keys already bound too.", roles: officer, timeout: timeout},
		func(c *call, in admin.NewCompromisedModel) (admin.CompromisedModel, error) {
			mark, err := r.Mark(c, in.Model, in.Reason)
			return markedModel(mark), err
		})
	handle(s, route{pattern: "GET /v1/compromised-models", summary: "List the models that an officer or the metadata calls compromised.", roles: readers},
		func(c *call, _ none) (admin.CompromisedModelList, error) {
			marked, reported, err := r.Compromised(c)
			return admin.CompromisedModelList{Models: append(each(marked, markedModel), each(reported, reportedModel)...)}, err
		})
	handle(s, route{pattern: "DELETE /v1/compromised-models/{model}", summary: "Lift an officer's mark.", roles: officer},
		func(c *call, in none) (none, error) {
			asked, err := requestOf(c, in)
			if err != nil {
				return none{}, err
			}
			return none{}, r.Unmark(c, c.path("model"), asked)
		})
}

func attestationRoot(r attestation.Root) admin.AttestationRoot {
	return admin.AttestationRoot{ID: r.ID, AAL: r.Level, AAGUIDs: r.AAGUIDs, Certificates: r.Certificates.Summaries(), AddedAt: seconds(r.Added)}
}

func (s *Server) fidoMetadata(b attestation.Blob) admin.FIDOMetadata {
	return admin.FIDOMetadata{
		Number: b.Number, NextUpdate: b.NextUpdate, Stale: b.Stale(s.core.Now()), Models: b.Models, Compromised: b.Compromised,
		AAL: b.Level, Publisher: b.Publisher.Summaries(), LoadedAt: seconds(b.Loaded),
		UnusableRoots: b.Unusable, UnusableRootCount: b.UnusableCount,
	}
}

func markedModel(m attestation.Mark) admin.CompromisedModel {
	return admin.CompromisedModel{NewCompromisedModel: admin.NewCompromisedModel{Model: m.Model, Reason: m.Reason}, Source: "officer", MarkedAt: seconds(m.Marked)}
}

func reportedModel(m webauthn.Model) admin.CompromisedModel {
	name := attestation.ModelName(m)
	return admin.CompromisedModel{NewCompromisedModel: admin.NewCompromisedModel{Model: name, Reason: m.Compromise}, Source: "metadata", Description: m.Description}
}
