package samlidp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const (
	// sources is keyed by each source's ID.
	sources store.Table[Source] = "saml-sources"

	maxSources = 1000
)

// The events of a source. A restore repeats what each took away.
const (
	EventSourceUpdate = "saml_source.update"
	EventSourceRemove = "saml_source.remove"
)

// A Source is a metadata file that comes in one edition after another. Every signed
// aggregate is one, and so is any file that an officer imports under a name.
type Source struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	// Followed is true once an officer has named it. Only then can a refresher bring its editions.
	Followed bool     `json:"followed"`
	Signers  [][]byte `json:"signers,omitempty" doc:"Certificates in DER, of which one must have signed each edition."`
	// Policy is what a followed source's new entities get.
	Policy  federation.PolicyChange `json:"policy"`
	Edition saml.Edition            `json:"edition"`
	SHA256  string                  `json:"sha256"`
	// Renewed is when an edition last brought new dates, and Loaded when any last came.
	Renewed time.Time `json:"renewed,omitzero"`
	Loaded  time.Time `json:"loaded,omitzero"`
	Held    string    `json:"held,omitempty" doc:"What the last edition asked that only an officer may do."`
}

// CheckSourceName refuses a name that a config file or a URL would garble.
func CheckSourceName(name string) error {
	if !regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,63}$`).MatchString(name) {
		return refusal.BadRequest("the source's name is %.80q: use 1 to 64 lower-case letters, digits, dots, dashes and underscores", name)
	}
	return nil
}

func noSuchSource(name string) error {
	return refusal.New(refusal.NotFound, "no_such_source", "no source is named %.80q: import its first edition with --source", name)
}

// Sources lists them by name.
func (p *Provider) Sources(ctx context.Context) (all []Source, err error) {
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		// Without its record, any edition of an aggregate would be the newest.
		if err := sources.Check(tx); err != nil {
			return err
		}
		rows, err := sources.Scan(tx, store.Range{})
		all = make([]Source, len(rows))
		for i, row := range rows {
			all[i] = row.Value
		}
		return err
	})
	slices.SortFunc(all, func(a, b Source) int { return strings.Compare(a.Name, b.Name) })
	return all, err
}

func named(all []Source, name string) *Source {
	if i := slices.IndexFunc(all, func(s Source) bool { return s.Name == name }); i >= 0 {
		return &all[i]
	}
	return nil
}

// publishes reports whether a file that one of these signed is an edition of this aggregate. A certificate may be renewed.
func (s Source) publishes(e saml.Edition, signers [][]byte) bool {
	key := func(der []byte) []byte {
		if c, err := x509.ParseCertificate(der); err == nil {
			return c.RawSubjectPublicKeyInfo
		}
		return der
	}
	return e.Aggregate && s.Edition.Aggregate && e.Name == s.Edition.Name && slices.ContainsFunc(signers, func(pinned []byte) bool {
		return slices.ContainsFunc(s.Signers, func(known []byte) bool { return bytes.Equal(key(pinned), key(known)) })
	})
}

// precedes refuses a signed edition that is older than the one held, or that hides its age.
func (s Source) precedes(next saml.Edition) error {
	held, came := s.Edition.ValidUntil, next.ValidUntil
	if !s.Edition.Published.IsZero() && !s.Edition.Published.Equal(next.Published) {
		held, came = s.Edition.Published, next.Published
	}
	if len(s.Signers) == 0 || !came.Before(held) {
		return nil
	}
	return refusal.New(refusal.Conflict, "metadata_rollback", "the file is older than the edition of source %s that is held: it is dated %s, against %s",
		s.Name, cmp.Or(instant(came), "nothing"), instant(held))
}

func instant(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// terms says all that a refresher may do in a source's name. Custodians approve these words.
func (s Source) terms() string {
	if !s.Followed {
		return ""
	}
	policy, _ := json.Marshal(s.Policy) // it holds only strings, numbers and booleans
	if len(s.Signers) == 0 {
		return fmt.Sprintf("A refresher may extend the dates of the relying parties of source %s, and remove those that leave it. Their policy is %s.",
			s.Name, policy)
	}
	var signers []string
	for _, der := range s.Signers {
		signers = append(signers, federation.Fingerprint(der))
	}
	return fmt.Sprintf("Editions of %q that are signed under a certificate with SHA-256 %s will add, change and remove the relying parties "+
		"of source %s, without further approval. New ones get the policy %s.", s.Edition.Name, strings.Join(signers, " or "), s.Name, policy)
}

func (s Source) event() audit.Event {
	return audit.Event{Kind: EventSourceUpdate, Subject: s.ID, Details: map[string]string{
		"name": s.Name, "terms": s.terms(), "sha256": s.SHA256,
		"published": instant(s.Edition.Published), "valid_until": instant(s.Edition.ValidUntil),
	}}
}

// RemoveSource forgets a source and the age of its last edition. Its relying parties stay.
func (p *Provider) RemoveSource(ctx context.Context, name string) error {
	all, err := p.Sources(ctx)
	s := named(all, name)
	if err != nil || s == nil {
		return cmp.Or(err, noSuchSource(name))
	}
	event := audit.Event{Kind: EventSourceRemove, Subject: s.ID, Details: map[string]string{"name": s.Name}}
	return p.core.Store.Update(ctx, func(tx *store.Tx) error {
		return errors.Join(sources.Delete(tx, s.ID), p.core.Audit.Append(ctx, tx, event))
	})
}

// NarrowSource keeps a restore from reviving an edition that was superseded, or terms that
// were changed. A source whose terms differ is not followed until an officer names it again.
func (p *Provider) NarrowSource(ctx context.Context, e audit.Event) (changed bool, err error) {
	err = p.core.Store.Update(ctx, func(tx *store.Tx) error {
		s, err := sources.Get(tx, e.Subject)
		if changed = false; errors.Is(err, store.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		if s.Followed && s.terms() != e.Details["terms"] {
			s.Followed, changed = false, true
		}
		for name, held := range map[string]*time.Time{"published": &s.Edition.Published, "valid_until": &s.Edition.ValidUntil} {
			if later, err := time.Parse(time.RFC3339, e.Details[name]); err == nil && later.After(*held) {
				*held, changed = later, true
			}
		}
		if !changed {
			return nil
		}
		again := s.event()
		again.Cause = "restore"
		return errors.Join(sources.Put(tx, s.ID, s), p.core.Audit.Append(ctx, tx, again))
	})
	return changed, err
}
