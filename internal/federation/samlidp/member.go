package samlidp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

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

// A member that has no source was removed, and only an officer's import brings it back.
type member struct {
	Entity string `json:"entity,omitempty"`
	Source string `json:"source,omitempty"`
	// Policy is a digest of the one that it came with.
	Policy string `json:"policy,omitempty"`
}

// A standing is what an entity is to one source.
type standing int

const (
	newcomer standing = iota
	own
	// foreign is registered, but not by this source.
	foreign
	removed
)

// standing also returns the relying party, if there is one.
func (p *Provider) standing(tx *store.Tx, source, entityID string) (standing, *federation.RelyingParty, error) {
	m, err := members.Get(tx, p.fed.PartyKey(entityID))
	recorded := err == nil
	if !recorded && !errors.Is(err, store.ErrNotFound) {
		return foreign, nil, err
	}
	party, err := p.fed.PartyIn(tx, entityID)
	switch absent := refusal.Code(err) == federation.CodeNoSuchParty; {
	case absent && recorded:
		return removed, nil, nil
	case absent:
		return newcomer, nil, nil
	case err == nil && m.Source != "" && m.Source == source:
		return own, party, nil
	}
	return foreign, party, err
}

func policyDigest(party *federation.RelyingParty) string {
	policy, _ := json.Marshal(party.Policy) // it holds only strings, numbers and booleans
	return federation.Fingerprint(policy)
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
	is, party, err := j.standing(tx, j.source.ID, id)
	if err != nil || is != own {
		return false, err
	}
	key := j.fed.PartyKey(id)
	m, err := members.Get(tx, key)
	if err != nil {
		return false, err
	}
	// One with a policy of its own stays removed, or it could shed that policy by leaving and coming back.
	if err := j.fed.RemoveIn(ctx, tx, id); err != nil || m.Policy != policyDigest(party) {
		return true, err
	}
	return true, members.Delete(tx, key)
}
