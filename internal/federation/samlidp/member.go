package samlidp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// members says, under a relying party's key, which source brought it.
	members store.Table[member] = "saml-source-members"

	// fewLeavers may always go at once, unless they are all that a source has.
	fewLeavers = 10
	// batchLeavers leaves room for what every protocol forgets of each.
	batchLeavers = 8
)

// A member that has no source is gone. Unless it only left, it was removed on purpose.
type member struct {
	Entity string     `json:"entity,omitempty"`
	Source string     `json:"source,omitempty"`
	Left   *departure `json:"left,omitempty"`
}

// A departure keeps a leaver's policy, or it could shed that policy by leaving and coming back.
type departure struct {
	// From is the tenure of its source at the time.
	From   string            `json:"from"`
	Policy federation.Policy `json:"policy"`
}

// tenure changes with a source's policy, which an officer may have made stricter while a leaver was away.
func (s Source) tenure() string {
	policy, _ := json.Marshal(s.Policy) // it holds only strings, numbers and booleans
	return s.ID + " " + federation.Fingerprint(policy)
}

// A standing is what an entity is to one source.
type standing int

const (
	newcomer standing = iota
	own
	// foreign is registered, but not by this source.
	foreign
	removed
	// returning left this source as it is now, and strayed left another or an earlier policy.
	returning
	strayed
)

// standing also returns the relying party, if there is one. Of a leaver it returns only the policy.
func (j *job) standing(tx *store.Tx, entityID string) (standing, *federation.RelyingParty, error) {
	m, err := members.Get(tx, j.fed.PartyKey(entityID))
	recorded := err == nil
	if !recorded && !errors.Is(err, store.ErrNotFound) {
		return foreign, nil, err
	}
	party, err := j.fed.PartyIn(tx, entityID)
	switch absent := refusal.Code(err) == federation.CodeNoSuchParty; {
	case absent && m.Left != nil && j.source != nil && m.Left.From == j.source.tenure():
		return returning, &federation.RelyingParty{Policy: m.Left.Policy}, nil
	case absent && m.Left != nil:
		return strayed, &federation.RelyingParty{Policy: m.Left.Policy}, nil
	case absent && recorded:
		return removed, nil, nil
	case absent:
		return newcomer, nil, nil
	case err == nil && j.source != nil && m.Source == j.source.ID:
		return own, party, nil
	}
	return foreign, party, err
}

// formerPolicy is nil unless the entity is a leaver and the file is a source's.
func (j *job) formerPolicy(is standing, held *federation.RelyingParty) *federation.Policy {
	if j.source == nil || is != returning && is != strayed {
		return nil
	}
	return &held.Policy
}

// KeepOut records that a relying party which a backup lacks was removed, so that
// no source registers it without the policy that it was given later.
func (p *Provider) KeepOut(ctx context.Context, id string) (absent bool, err error) {
	err = p.core.Store.Update(ctx, func(tx *store.Tx) error {
		_, err := p.fed.PartyIn(tx, id)
		if absent = refusal.Code(err) == federation.CodeNoSuchParty; !absent {
			return err
		}
		event := audit.Event{Kind: "relying_party.remove", Subject: id, Cause: "restore"}
		return errors.Join(members.Put(tx, p.fed.PartyKey(id), member{}), p.core.Audit.Append(ctx, tx, event))
	})
	return absent, err
}

// leavers returns the members of the source that the file does not name, even as unusable, and how many members there are.
func (j *job) leavers(ctx context.Context) (gone []string, total int, err error) {
	err = members.Each(ctx, j.core.Store, store.Range{}, func(row store.Row[member]) error {
		if row.Value.Source != j.source.ID {
			return nil
		}
		total++
		if !j.present[row.Value.Entity] {
			gone = append(gone, row.Value.Entity)
		}
		return nil
	})
	slices.Sort(gone)
	return gone, total, err
}

// removeLeavers holds back a removal that looks like the publisher's mistake. Of all
// members, before says how many there were until this edition.
func (j *job) removeLeavers(ctx context.Context, gone []string, before int) error {
	if many := len(gone) == before || len(gone) > fewLeavers && len(gone) > before/2; len(gone) > 0 && many && !j.RemoveMany {
		j.hold(fmt.Sprintf("%d of its %d relying parties are not in the file, and none was removed: if that is right, import it with --remove-many",
			len(gone), before))
		return nil
	}
	for batch := range slices.Chunk(gone, batchLeavers) {
		var went []string
		err := j.update(ctx, func(tx *store.Tx) error {
			went = nil
			for _, id := range batch {
				if ok, err := j.removeLeaver(ctx, tx, id); err != nil {
					return err
				} else if ok {
					went = append(went, id)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		j.result.Removed = append(j.result.Removed, went...)
	}
	return nil
}

func (j *job) removeLeaver(ctx context.Context, tx *store.Tx, id string) (went bool, err error) {
	is, party, err := j.standing(tx, id)
	if err != nil || is != own {
		return false, err
	}
	if err := j.fed.RemoveIn(ctx, tx, id); err != nil {
		return false, err
	}
	return true, members.Put(tx, j.fed.PartyKey(id), member{Left: &departure{From: j.source.tenure(), Policy: party.Policy}})
}
