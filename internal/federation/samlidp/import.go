package samlidp

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// An import commits in batches small enough that logins do not wait behind it.
const (
	// batchParties leaves each relying party four writes, and the audit log its head.
	batchParties = store.MaxWrites/4 - 1
	batchBytes   = store.MaxBytes / 2
	maxParty     = 128 << 10
	// policyBytes leaves room for each relying party's policy and audit event.
	policyBytes = 24 << 10
)

// An Import says what became of each entity in a metadata file.
type Import struct {
	// Imported holds entity IDs, whether new, changed or as they were.
	Imported []string `json:"imported"`
	Skipped  []Remark `json:"skipped"`
	Warnings []Remark `json:"warnings"`
	Source   string   `json:"source,omitempty" doc:"The source that the file is an edition of."`
	Removed  []string `json:"removed,omitempty" doc:"Those that have left the source."`
	Held     string   `json:"held,omitempty" doc:"What was not done, and waits for an officer."`
}

// A Remark is about one entity or, with no entity ID, about the whole file.
type Remark struct {
	EntityID string `json:"entity_id"`
	Reason   string `json:"reason"`
}

// An Origin is what an officer says of where a file is from.
type Origin struct {
	// Signers are certificates in DER, of which one must have signed the file. A named source remembers them.
	Signers [][]byte
	// Source, if set, is the name under which a refresher may bring later editions.
	Source string
	// Adopt gives the source those of its entities that were registered another way.
	Adopt bool
	// RemoveMany lets most or all of a source's relying parties leave at once.
	RemoveMany bool
	// BringBack names entities that were removed on purpose, and that the source is to register again.
	BringBack []string
}

// A job is one import or refresh.
type job struct {
	*Provider
	Origin
	change federation.PolicyChange
	// refreshing is true if no officer is behind it. With datesOnly it may change nothing that needs approval.
	refreshing, datesOnly bool

	edition saml.Edition
	sha256  string
	// signedBy holds those of the signers whose key verified an aggregate.
	signedBy   [][]byte
	candidates []federation.RelyingParty
	// present holds every entity ID in the file.
	present map[string]bool

	// source is nil for a file that stands alone, and stored for a source that is new.
	source *Source
	stored *stamp
	// expires is true if the aggregate's own date will stop some relying party.
	expires bool
	result  Import
}

// Import is ImportFrom for a file of which only its signers are known.
func (p *Provider) Import(ctx context.Context, file io.Reader, pinned [][]byte, change federation.PolicyChange) (Import, error) {
	return p.ImportFrom(ctx, file, Origin{Signers: pinned}, change)
}

// ImportFrom registers the service providers in a metadata file. Those that are
// registered already get the new metadata, and keep the policy that change leaves alone.
//
// Nothing is stored until all of the file has been read and verified. If storing
// is interrupted, importing again completes it.
func (p *Provider) ImportFrom(ctx context.Context, file io.Reader, from Origin, change federation.PolicyChange) (Import, error) {
	if err := change.Check(); err != nil {
		return Import{}, err
	}
	if err := CheckSourceName(from.Source); err != nil && from.Source != "" {
		return Import{}, err
	}
	all, err := p.Sources(ctx)
	if err != nil {
		return Import{}, err
	}
	if s := named(all, from.Source); s != nil && len(from.Signers) == 0 {
		from.Signers = s.Signers
	}
	j := &job{Provider: p, Origin: from, change: change}
	if err := j.read(ctx, file, from.Signers); err != nil {
		return Import{}, err
	}
	for _, id := range from.BringBack {
		if !j.present[id] {
			return Import{}, refusal.BadRequest("bring_back names %.200q, which is not in the file", id)
		}
	}
	source, err := j.findSource(all)
	if err != nil || len(j.candidates) == 0 { // an empty file empties no source
		return j.result, err
	}
	if j.follow(source); source != nil {
		adopted, err := j.sift(ctx)
		if err != nil {
			return Import{}, err
		}
		if err := j.settleTerms(ctx, adopted); err != nil {
			return Import{}, err
		}
	}
	for i := range j.candidates {
		j.candidates[i].First = j.firstPolicy()
	}
	err = p.fed.Permitted(ctx, j.candidates, change, func(permit federation.Permit) error { return j.run(ctx, permit) })
	if err == nil && len(j.result.Imported) == 1 {
		j.warnOfMisspelling(ctx, j.result.Imported[0])
	}
	return j.result, err
}

// warnOfMisspelling reads subscribers, so it is not for aggregates.
func (j *job) warnOfMisspelling(ctx context.Context, id string) {
	party, err := j.fed.Party(ctx, id)
	var warnings []string
	if err == nil {
		warnings, err = j.fed.Unmatched(ctx, party)
	}
	if err != nil { // the import has been made
		warnings = []string{"its policy could not be held against the subscribers: " + err.Error()}
	}
	for _, warning := range warnings {
		j.result.Warnings = append(j.result.Warnings, Remark{id, warning})
	}
}

func (j *job) firstPolicy() *federation.PolicyChange {
	if j.source == nil || !j.source.Followed {
		return nil
	}
	return &j.source.Policy
}

func invalidMetadata(err error) error {
	if refusal.Code(err) != "" {
		return err
	}
	return refusal.New(refusal.Invalid, "invalid_metadata", "%v", err)
}

func (j *job) read(ctx context.Context, file io.Reader, signers [][]byte) error {
	digest := sha256.New()
	text, err := textfile.NewXMLReader(io.TeeReader(file, digest), "")
	if err != nil {
		return invalidMetadata(err)
	}
	read, err := saml.ReadMetadata(text, signers, j.core.Now())
	if err != nil {
		return invalidMetadata(err)
	}
	j.edition, j.sha256, j.present = read.Edition, hex.EncodeToString(digest.Sum(nil)), map[string]bool{}
	j.signedBy = read.SignedBy
	j.result = Import{Imported: []string{}, Skipped: []Remark{}, Warnings: []Remark{}}
	for _, sp := range read.Providers {
		j.nominate(sp)
	}
	revived := map[string]bool{}
	for _, sp := range read.Expired {
		party, err := j.fed.Party(ctx, sp.EntityID)
		if err != nil && refusal.Code(err) != federation.CodeNoSuchParty {
			return err
		}
		if federation.Or(j.change.IgnoreExpiry, err == nil && party.Policy.IgnoreExpiry) && !j.present[sp.EntityID] {
			revived[sp.EntityID] = true
			j.nominate(sp)
		}
	}
	for _, skipped := range read.Skipped {
		if j.present[skipped.EntityID] = true; !revived[skipped.EntityID] {
			j.result.Skipped = append(j.result.Skipped, Remark(skipped))
		}
	}
	return nil
}

func (j *job) nominate(read saml.ServiceProvider) {
	sp := &ServiceProvider{ServiceProvider: read, StandIn: slices.Contains(read.NameIDFormats, saml.Email)}
	j.candidates = append(j.candidates, federation.RelyingParty{ID: sp.EntityID, Name: sp.Name, PrivacyURL: sp.PrivacyURL, Registration: sp})
	j.present[sp.EntityID] = true
}

// run stores the edition's age first and removes leavers last, so that an interruption neither opens the way back nor loses anyone.
func (j *job) run(ctx context.Context, permit federation.Permit) error {
	defer j.nextLook.Store(0)
	if j.source == nil {
		return j.registerAll(ctx, permit)
	}
	gone, before, err := j.leavers(ctx)
	if err != nil {
		return err
	}
	next, now := *j.source, j.core.Now().UTC()
	if next.SHA256 != j.sha256 && (j.edition.ValidUntil.IsZero() || !j.edition.ValidUntil.Equal(next.Edition.ValidUntil)) {
		next.Renewed = now
	}
	next.Edition, next.SHA256, j.result.Source = j.edition, j.sha256, next.Name
	if err := j.save(ctx, next); err != nil {
		return err
	}
	if err := j.registerAll(ctx, permit); err != nil {
		return err
	}
	if err := j.removeLeavers(ctx, gone, before); err != nil {
		return fmt.Errorf("after removing %d relying parties (import again to finish): %w", len(j.result.Removed), err)
	}
	next.Loaded, next.Held = now, j.result.Held
	return j.save(ctx, next)
}

func (j *job) registerAll(ctx context.Context, permit federation.Permit) error {
	for len(j.candidates) > 0 {
		batch, err := j.nextBatch()
		if err == nil {
			err = j.registerBatch(ctx, batch, permit)
		}
		if err != nil {
			return fmt.Errorf("after importing %d relying parties (import again to finish): %w", len(j.result.Imported), err)
		}
	}
	j.warnOfFile()
	return nil
}

func (j *job) nextBatch() (batch []federation.RelyingParty, err error) {
	for size := 0; len(j.candidates) > 0 && len(batch) < batchParties && size < batchBytes-maxParty; j.candidates = j.candidates[1:] {
		party := j.candidates[0]
		record, err := json.Marshal(party.Registration)
		if err != nil {
			return nil, err
		}
		if len(record) > maxParty {
			reason := fmt.Sprintf("its keys, endpoints and attributes take more than %d KiB", maxParty>>10)
			j.result.Skipped = append(j.result.Skipped, Remark{party.ID, reason})
			continue
		}
		batch, size = append(batch, party), size+len(record)+policyBytes
	}
	return batch, nil
}

func (j *job) registerBatch(ctx context.Context, batch []federation.RelyingParty, permit federation.Permit) error {
	refusals, warnings := make([]*refusal.Error, len(batch)), make([][]string, len(batch))
	err := j.update(ctx, func(tx *store.Tx) (err error) {
		for i, party := range batch {
			warnings[i], err = j.register(ctx, tx, party, permit)
			if refusals[i], _ = errors.AsType[*refusal.Error](err); err != nil && refusals[i] == nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for i, party := range batch {
		if refusals[i] != nil {
			j.result.Skipped = append(j.result.Skipped, Remark{party.ID, refusals[i].Detail})
			if party.Former != nil {
				j.hold(fmt.Sprintf("%.200q has come back, and cannot be served under the policy that it had", party.ID))
			}
			continue
		}
		j.result.Imported = append(j.result.Imported, party.ID)
		for _, warning := range warnings[i] {
			j.result.Warnings = append(j.result.Warnings, Remark{party.ID, warning})
		}
	}
	return nil
}

// register stores one relying party, and notes where it came from.
func (j *job) register(ctx context.Context, tx *store.Tx, party federation.RelyingParty, permit federation.Permit) (warnings []string, err error) {
	key := j.fed.PartyKey(party.ID)
	is, held, err := j.standing(tx, party.ID)
	if err != nil {
		return nil, err
	}
	if reason, _ := j.bar(is, held, &party); reason != "" { // it has changed since it was sifted
		return nil, refusal.New(refusal.Conflict, "relying_party_exists", "%s", reason)
	}
	party.First, party.Former, party.Refreshed = j.firstPolicy(), j.formerPolicy(is, held), j.refreshing
	if err := j.fed.Register(ctx, tx, party, j.change, permit); err != nil {
		return nil, err
	}
	stored, err := j.fed.PartyIn(tx, party.ID)
	if err != nil {
		return nil, err
	}
	outline, _ := j.fed.Outline(stored) // Register has refused what this would
	warnings = slices.Concat(outline.Warnings, j.warnOfExpiry(stored))
	if party.Former != nil {
		warnings = append(warnings, "it had left a source, and is back with the policy that it had then")
	} else if is == strayed || is == removed && j.source != nil {
		warnings = append(warnings, "it had been removed, and this import brings it back without the policy that it had")
	}
	if j.source != nil {
		if is != own && is != foreign {
			err = members.Put(tx, key, member{Entity: party.ID, Source: j.source.ID})
		}
		return warnings, err
	}
	m, err := members.Get(tx, key)
	if errors.Is(err, store.ErrNotFound) {
		return warnings, nil
	} else if m.Source != "" {
		warnings = append(warnings, "it came from a source, which will no longer change or remove it")
	}
	return warnings, errors.Join(err, members.Delete(tx, key))
}
