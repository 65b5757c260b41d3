package samlidp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// maxExtension is how far ahead a refresher may date unsigned metadata under approval.
const maxExtension = 366 * 24 * time.Hour

// Refresh takes the next edition of a followed source. The caller chooses neither signer nor
// policy, and touches no relying party that came another way. Verified is its word that TLS
// vouched for the file, which is all that an unsigned source has.
func (p *Provider) Refresh(ctx context.Context, name string, file io.Reader, verified bool) (Import, error) {
	all, err := p.Sources(ctx)
	if err != nil {
		return Import{}, err
	}
	s := named(all, name)
	switch {
	case s == nil || !s.Followed:
		return Import{}, noSuchSource(name)
	case len(s.Signers) == 0 && !verified:
		return Import{}, refusal.BadRequest("source %s has no signer, so it must be fetched by https", name)
	}
	j := &job{Provider: p, refreshing: true}
	if err := j.read(ctx, file, s.Signers); err != nil {
		return Import{}, err
	}
	if j.edition.Name != s.Edition.Name || j.edition.Aggregate != s.Edition.Aggregate {
		return Import{}, invalidMetadata(fmt.Errorf("the file is not an edition of source %s: its root element or its Name is another", name))
	}
	if len(j.candidates) == 0 {
		return Import{}, invalidMetadata(errors.New("the file has no usable service provider, so nothing was changed"))
	}
	if err := s.precedes(j.edition); err != nil {
		return Import{}, err
	}
	j.follow(s)
	// With nothing to propose, Permitted only checks the records and tells whether approval is in force.
	err = p.fed.Permitted(ctx, nil, federation.PolicyChange{}, func(permit federation.Permit) error {
		j.datesOnly = permit != nil && len(s.Signers) == 0
		if _, err := j.sift(ctx); err != nil {
			return err
		}
		return j.run(ctx, nil)
	})
	return j.result, err
}

// findSource returns the source that an officer's file is an edition of, which may be new, or nil.
func (j *job) findSource(all []Source) (*Source, error) {
	signed := j.edition.Aggregate && len(j.Signers) > 0
	if j.Source == "" && !signed {
		if j.Adopt || j.RemoveMany || len(j.BringBack) > 0 {
			return nil, refusal.BadRequest("adopt, remove_many and bring_back need a source or a signed aggregate")
		}
		return nil, nil
	}
	if s := named(all, j.Source); s != nil {
		return s, s.precedes(j.edition)
	}
	if j.Source == "" {
		j.dropOthersSigners(all)
	}
	if i := slices.IndexFunc(all, func(s Source) bool { return s.publishes(j.edition, j.signedBy) && (j.Source == "" || !s.Followed) }); i >= 0 {
		return &all[i], all[i].precedes(j.edition)
	}
	if len(all) >= maxSources {
		return nil, refusal.BadRequest("there are %d sources, which is the limit: remove one", maxSources)
	}
	id := ident.New()
	return &Source{ID: id, Name: "aggregate-" + strings.ToLower(id[:8])}, nil
}

// dropOthersSigners keeps a file from claiming the keys of a source that did not sign it.
// That source's own editions would otherwise be held against this file's date.
func (j *job) dropOthersSigners(all []Source) {
	for _, s := range all {
		if s.publishes(j.edition, j.signedBy) || !s.publishes(j.edition, j.Signers) {
			continue
		}
		j.Signers = slices.DeleteFunc(slices.Clone(j.Signers), func(der []byte) bool { return s.publishes(j.edition, [][]byte{der}) })
		j.result.Warnings = append(j.result.Warnings, Remark{Reason: fmt.Sprintf(
			"no signer of source %s signed it, so it is not an edition of that source: to change the signers, import it with --source %[1]s", s.Name)})
	}
}

// settleTerms stores what an officer's import changes about its source. That lasts beyond
// the import, so it has an approval of its own.
func (j *job) settleTerms(ctx context.Context, adopted []string) error {
	s, before := j.source, j.source.terms()
	if j.Source != "" || !s.Followed {
		s.Signers, s.Edition.Name, s.Edition.Aggregate = j.Signers, j.edition.Name, j.edition.Aggregate
	}
	if j.Source != "" {
		given, err := json.Marshal(j.change)
		if err := cmp.Or(err, json.Unmarshal(given, &s.Policy), s.Policy.Check()); err != nil {
			return err
		}
		s.Name, s.Followed = j.Source, true
	}
	if s.terms() == before && len(adopted) == 0 {
		return nil
	}
	draft := approval.Draft{Summary: "Let a source of SAML metadata speak for relying parties"}
	if s.Followed {
		draft.Effects = append(draft.Effects, s.terms())
	}
	if len(adopted) > 0 {
		draft.Effects = append(draft.Effects, "These came another way, and will belong to the source: "+federation.Abridge(adopted)+".")
	}
	asked := approval.Request(federation.Fingerprint([]byte(s.terms() + "\n" + strings.Join(adopted, "\n"))))
	return approval.New(j.core).Govern(ctx, approval.RelyingParties, asked, func() (approval.Draft, error) { return draft, nil }, func() error {
		if err := j.save(ctx, *s); err != nil {
			return err
		}
		for batch := range slices.Chunk(adopted, batchParties) {
			if err := j.update(ctx, func(tx *store.Tx) (err error) {
				for _, id := range batch {
					err = errors.Join(err, members.Put(tx, j.fed.PartyKey(id), member{Entity: id, Source: s.ID}))
				}
				return err
			}); err != nil {
				return err
			}
		}
		return nil
	})
}

// save writes the source. Only new terms and a new edition are events.
func (j *job) save(ctx context.Context, next Source) error {
	err := j.update(ctx, func(tx *store.Tx) error {
		if j.stored != nil && next.SHA256 == j.stored.SHA256 && next.terms() == j.stored.Terms {
			return sources.Put(tx, next.ID, next)
		}
		return errors.Join(sources.Put(tx, next.ID, next), j.core.Audit.Append(ctx, tx, next.event()))
	})
	if err == nil {
		*j.source = next
		j.stored = &stamp{next.SHA256, next.terms()}
	}
	return err
}

func (j *job) follow(s *Source) {
	// A source that is new has been given neither an edition nor terms.
	if j.source = s; s != nil && (s.Edition.Aggregate || s.Followed || s.SHA256 != "") {
		j.stored = &stamp{s.SHA256, s.terms()}
	}
}

// A stamp is a source as a job last saw it in the store.
type stamp struct{ SHA256, Terms string }

// update commits only while the source is as the job last saw it, since another node may import too.
func (j *job) update(ctx context.Context, change func(*store.Tx) error) error {
	return j.core.Store.Update(ctx, func(tx *store.Tx) error {
		if j.stored != nil {
			s, err := sources.Get(tx, j.source.ID)
			if err != nil && !errors.Is(err, store.ErrNotFound) {
				return err
			}
			if err != nil || *j.stored != (stamp{s.SHA256, s.terms()}) {
				return refusal.New(refusal.Busy, "busy", "source %s changed during the import: try again", j.source.Name)
			}
		}
		return change(tx)
	})
}

// sift drops the candidates that the job may not touch, and returns those that it would adopt.
func (j *job) sift(ctx context.Context) (adopted []string, err error) {
	if err := j.core.Store.View(ctx, members.Check); err != nil {
		return nil, err
	}
	var kept []federation.RelyingParty
	for _, party := range j.candidates {
		var is standing
		var held *federation.RelyingParty
		if err := j.core.Store.View(ctx, func(tx *store.Tx) (err error) {
			is, held, err = j.standing(tx, party.ID)
			return err
		}); err != nil {
			return nil, err
		}
		if is == foreign && j.Adopt && metadata(held) != nil {
			adopted, is = append(adopted, party.ID), own
		}
		reason, waits := j.bar(is, held, &party)
		if reason == "" {
			party.Former = j.formerPolicy(is, held)
			kept = append(kept, party)
			continue
		}
		if j.result.Skipped = append(j.result.Skipped, Remark{party.ID, reason}); waits {
			j.hold("it has changes that only an officer may make: import it with --source")
		}
	}
	j.candidates = kept
	return adopted, nil
}

// bar says why the job may not register an entity, if so, and whether an officer should look.
func (j *job) bar(is standing, held, party *federation.RelyingParty) (reason string, waits bool) {
	switch {
	case is == foreign && (j.refreshing || j.Source != ""):
		return "it was registered another way; an import with --adopt gives it to this source", false
	case is == removed && j.source != nil && !slices.Contains(j.BringBack, party.ID):
		return "it was removed, and stays out until an officer imports the file with --bring-back and its ID", false
	case !j.refreshing:
		return "", false
	case is == strayed:
		return "it left another source, or this one before its policy changed", true
	case is != own && len(j.source.Signers) == 0:
		return "it is new, and a source without a signer adds nothing", true
	case j.datesOnly && !sameButForDates(held, party):
		return "its metadata has changed, which needs the custodians' approval", true
	case j.datesOnly && outlasts(held, party, j.core.Now().Add(maxExtension)):
		return "its validUntil is gone or more than a year off, which needs the custodians' approval", true
	}
	return "", false
}

// outlasts reports whether new metadata puts off the expiry of what is held beyond a limit, or for ever.
func outlasts(held, party *federation.RelyingParty, limit time.Time) bool {
	dated := federation.RelyingParty{Registration: held.Registration} // even if its policy ignores the date for now
	was, next := metadata(&dated).ValidUntil, metadata(party).ValidUntil
	return !was.IsZero() && (next.IsZero() || next.After(was) && next.After(limit))
}

func sameButForDates(a, b *federation.RelyingParty) bool {
	undated := func(party *federation.RelyingParty) string {
		sp := *metadata(party)
		sp.ValidUntil, sp.Warnings = time.Time{}, nil // a warning comes when a certificate expires
		encoded, _ := json.Marshal(sp)                // it has been encoded before
		return string(encoded)
	}
	return undated(a) == undated(b)
}

func (j *job) hold(what string) { j.result.Held = cmp.Or(j.result.Held, what) }
