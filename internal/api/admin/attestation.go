package admin

import (
	"context"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/login/attestation"
)

// A NewAttestationRoot is one or more certificates of an authenticator's maker.
type NewAttestationRoot struct {
	PEM     string               `json:"pem"`
	AAL     authenticators.Level `json:"aal" doc:"the highest level that its devices may reach"`
	AAGUIDs []webauthn.AAGUID    `json:"aaguids,omitempty" doc:"if given, the only models that it vouches for"`
}

// An AttestationRoot is a root that an officer added.
type AttestationRoot struct {
	ID           string                `json:"id"`
	AAL          authenticators.Level  `json:"aal"`
	AAGUIDs      []webauthn.AAGUID     `json:"aaguids,omitempty"`
	Certificates []attestation.Summary `json:"certificates"`
	AddedAt      time.Time             `json:"added_at"`
}

// AttestationRootList is every root.
type AttestationRootList struct {
	Roots []AttestationRoot `json:"roots"`
}

// NewFIDOMetadata is a blob of the FIDO Metadata Service.
type NewFIDOMetadata struct {
	Blob    string               `json:"blob" doc:"the JWT"`
	RootPEM string               `json:"root_pem,omitempty" doc:"the publisher's root; needed the first time, and remembered"`
	AAL     authenticators.Level `json:"aal,omitempty" doc:"the highest level that its models may reach; 3 at first, and remembered"`
}

// FIDOMetadata describes the blob that is held.
type FIDOMetadata struct {
	Number      int                   `json:"number"`
	NextUpdate  time.Time             `json:"next_update,omitzero"`
	Stale       bool                  `json:"stale"`
	Models      int                   `json:"models"`
	Compromised int                   `json:"compromised"`
	AAL         authenticators.Level  `json:"aal"`
	Publisher   []attestation.Summary `json:"publisher"`
	LoadedAt    time.Time             `json:"loaded_at"`

	UnusableRoots     []attestation.UnusableRoot `json:"unusable_roots,omitempty" doc:"the first 100, each once for each model that lists it"`
	UnusableRootCount int                        `json:"unusable_root_count,omitempty"`
}

// A NewCompromisedModel is an officer's mark.
type NewCompromisedModel struct {
	Model  string `json:"model" doc:"an AAGUID, or the identifier of an attestation key"`
	Reason string `json:"reason"`
}

// A CompromisedModel counts for no more than a key without attestation.
type CompromisedModel struct {
	NewCompromisedModel
	Source      string    `json:"source" doc:"officer or metadata"`
	Description string    `json:"description,omitempty"`
	MarkedAt    time.Time `json:"marked_at,omitzero"`
}

// CompromisedModelList has the officers' marks, then the metadata's.
type CompromisedModelList struct {
	Models []CompromisedModel `json:"models"`
}

// AddAttestationRoot trusts a maker's root, or changes its level.
func (c *Client) AddAttestationRoot(ctx context.Context, in NewAttestationRoot) (AttestationRoot, error) {
	return call[AttestationRoot](ctx, c, route("POST /v1/attestation-roots"), in)
}

// AttestationRoots lists the roots.
func (c *Client) AttestationRoots(ctx context.Context) (AttestationRootList, error) {
	return call[AttestationRootList](ctx, c, route("GET /v1/attestation-roots"), none{})
}

// RemoveAttestationRoot stops trusting a root, for keys already bound too.
func (c *Client) RemoveAttestationRoot(ctx context.Context, id string) error {
	return send(ctx, c, route("DELETE /v1/attestation-roots/{id}", id), none{})
}

// LoadFIDOMetadata replaces the blob by one that is not older.
func (c *Client) LoadFIDOMetadata(ctx context.Context, in NewFIDOMetadata) (FIDOMetadata, error) {
	return call[FIDOMetadata](ctx, c, route("PUT /v1/fido-metadata"), in)
}

// FIDOMetadata describes the blob that is held.
func (c *Client) FIDOMetadata(ctx context.Context) (FIDOMetadata, error) {
	return call[FIDOMetadata](ctx, c, route("GET /v1/fido-metadata"), none{})
}

// MarkModel takes a model's level away, for keys already bound too.
func (c *Client) MarkModel(ctx context.Context, in NewCompromisedModel) (CompromisedModel, error) {
	return call[CompromisedModel](ctx, c, route("POST /v1/compromised-models"), in)
}

// CompromisedModels lists the models that an officer or the metadata calls compromised.
func (c *Client) CompromisedModels(ctx context.Context) (CompromisedModelList, error) {
	return call[CompromisedModelList](ctx, c, route("GET /v1/compromised-models"), none{})
}

// UnmarkModel lifts an officer's mark.
func (c *Client) UnmarkModel(ctx context.Context, model string) error {
	return send(ctx, c, route("DELETE /v1/compromised-models/{model}", model), none{})
}
