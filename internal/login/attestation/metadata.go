package attestation

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const blobs store.Table[Blob] = "attestation-blob"

// A Blob describes the FIDO metadata that is held. The zero Blob is none.
type Blob struct {
	Number     int       `json:"number"`
	NextUpdate time.Time `json:"next_update,omitzero"`
	Models     int       `json:"models"`
	// Compromised is how many of the models it reports as such.
	Compromised int `json:"compromised"`
	// Unusable names the first of its roots that vouch for nothing, of UnusableCount.
	Unusable      []UnusableRoot `json:"unusable,omitempty"`
	UnusableCount int            `json:"unusable_count,omitempty"`
	// Level is the highest that its models may reach.
	Level authenticators.Level `json:"level"`
	// Publisher is the root that its signer had to chain to.
	Publisher Bundle    `json:"publisher"`
	Loaded    time.Time `json:"loaded"`
	// Content is the digest of what was kept of it, in so many Parts.
	Content string `json:"content"`
	Parts   int    `json:"parts"`
}

// Stale reports whether the day on which a newer blob was due has passed.
func (b Blob) Stale(now time.Time) bool {
	return webauthn.Metadata{NextUpdate: b.NextUpdate}.Stale(now)
}

// Metadata describes the blob that is held.
func (r *Registry) Metadata(ctx context.Context) (held Blob, err error) {
	err = r.core.Store.View(ctx, func(tx *store.Tx) error {
		held, err = heldBlob(tx)
		return err
	})
	return held, err
}

// ReportStale raises an alert if the blob that is held is stale.
func (r *Registry) ReportStale(ctx context.Context) error {
	held, err := r.Metadata(ctx)
	if err != nil || !held.Stale(r.core.Now()) {
		return err
	}
	return r.core.Store.Update(ctx, func(tx *store.Tx) error { return r.reportStale(ctx, tx, held) })
}

func (r *Registry) reportStale(ctx context.Context, tx *store.Tx, b Blob) error {
	if !b.Stale(r.core.Now()) {
		return nil
	}
	return alerts.Raise(ctx, r.core, tx, "stale_fido_metadata", "", fmt.Sprintf(
		"FIDO metadata blob %d was due to be replaced on %s. Load a newer one, or news of compromised models will be missed.",
		b.Number, b.NextUpdate.Format(time.DateOnly)))
}

func heldBlob(tx *store.Tx) (Blob, error) {
	// The blob reports compromised models, and its number keeps an older one out.
	if err := blobs.Check(tx); err != nil {
		return Blob{}, err
	}
	held, err := blobs.Get(tx, only)
	if errors.Is(err, store.ErrNotFound) {
		return Blob{}, nil
	}
	return held, err
}

// routine reports whether a load with these arguments would trust no other
// publisher, and that one no further, than the blob that is held.
func (r *Registry) routine(ctx context.Context, publisherPEM string, level authenticators.Level) (bool, error) {
	held, err := r.Metadata(ctx)
	if err != nil {
		return false, err
	}
	next, err := held.successor(publisherPEM, level)
	return next.Level <= held.Level && next.Publisher.fingerprints() == held.Publisher.fingerprints(), err
}

// checkMetadata is loadMetadata without the change.
func (r *Registry) checkMetadata(ctx context.Context, jwt []byte, publisherPEM string, level authenticators.Level) (Blob, error) {
	held, err := r.Metadata(ctx)
	if err != nil {
		return Blob{}, err
	}
	next, _, err := r.prepare(held, jwt, publisherPEM, level)
	return next, err
}

func (b Blob) successor(publisherPEM string, level authenticators.Level) (next Blob, err error) {
	next = Blob{Level: cmp.Or(level, b.Level, authenticators.AAL3), Publisher: b.Publisher}
	if publisherPEM != "" {
		next.Publisher, err = readBundle(publisherPEM)
	}
	return next, cmp.Or(err, checkLevel(next.Level))
}

func (r *Registry) prepare(held Blob, jwt []byte, publisherPEM string, level authenticators.Level) (Blob, []byte, error) {
	next, err := held.successor(publisherPEM, level)
	if err != nil {
		return Blob{}, nil, err
	}
	next.Loaded = r.core.Now().UTC()
	content, err := next.read(jwt)
	if err != nil {
		return Blob{}, nil, err
	}
	return next, content, next.follows(held)
}

func (r *Registry) loadMetadata(ctx context.Context, jwt []byte, publisherPEM string, level authenticators.Level) (Blob, error) {
	held, err := r.Metadata(ctx)
	if err != nil {
		return Blob{}, err
	}
	next, content, err := r.prepare(held, jwt, publisherPEM, level)
	if err != nil {
		return Blob{}, err
	}
	if err := r.stage(ctx, next, content); err != nil {
		return Blob{}, err
	}
	return next, r.narrow(ctx, func(tx *store.Tx) error {
		now, err := heldBlob(tx)
		if err != nil {
			return err
		}
		if now.Content != held.Content || !now.Loaded.Equal(held.Loaded) {
			return errRaced()
		}
		if err := keepOnly(tx, next); err != nil {
			return err
		}
		return errors.Join(blobs.Put(tx, only, next), r.commit(ctx, tx, audit.Event{
			Kind: "fido-metadata.load", Subject: strconv.Itoa(next.Number),
			Details: map[string]string{"sha256": digest(jwt), "root_sha256": next.Publisher.fingerprints(), "aal": next.Level.String()},
		}), r.reportStale(ctx, tx, next))
	})
}

// read fills in b from a blob and returns what is kept of it.
func (b *Blob) read(jwt []byte) ([]byte, error) {
	if len(b.Publisher) == 0 {
		return nil, refusal.BadRequest("the first blob must come with the root certificate of its publisher")
	}
	publisher, err := b.Publisher.parse()
	if err != nil {
		return nil, err
	}
	metadata, err := webauthn.ReadMetadata(jwt, publisher, b.Loaded)
	if err != nil {
		return nil, refusal.New(refusal.Invalid, "invalid_metadata", "%.400s", err.Error())
	}
	content, err := json.Marshal(metadata)
	if err != nil {
		return nil, err
	}
	b.Number, b.NextUpdate, b.Models = metadata.Number, metadata.NextUpdate, len(metadata.Models)
	for _, model := range metadata.Models {
		if model.Compromise != "" {
			b.Compromised++
		}
	}
	b.Unusable, b.UnusableCount = unusableRoots(metadata)
	b.Content, b.Parts = digest(content), (len(content)+partSize-1)/partSize
	if b.Parts > maxParts {
		return nil, refusal.New(refusal.TooLarge, "invalid_metadata", "the blob's models and roots take more than %d MiB", maxParts*partSize>>20)
	}
	return content, nil
}

// follows refuses a blob that could bring back trust in a compromised model.
func (b Blob) follows(held Blob) error {
	switch {
	case b.Number < held.Number:
		return refusal.New(refusal.Conflict, "metadata_rollback", "blob %d is older than blob %d, which is held", b.Number, held.Number)
	case b.Number == held.Number && b.Content != held.Content:
		return refusal.New(refusal.Conflict, "metadata_rollback", "another blob with the number %d is held", b.Number)
	}
	return nil
}
