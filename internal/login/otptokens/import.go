package otptokens

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// MaxBatch is the most tokens that one transaction imports.
const MaxBatch = 40

// A Batch is part of a seed file.
type Batch struct {
	Tokens []otpseed.Token
	// MultiFactor is the officer's word that each token shows a code only after
	// a PIN or a biometric (63B#1060).
	MultiFactor bool
	DryRun      bool
}

// Outcome is what became of one token of a batch.
type Outcome string

// The outcomes.
const (
	Imported Outcome = "imported"
	// Present is a token that was imported before. Its record is left alone, so
	// a second import never winds a counter back.
	Present Outcome = "present"
	Skipped Outcome = "skipped"
)

// A Result answers for one token of a batch.
type Result struct {
	Serial    string
	Outcome   Outcome
	Reason    string
	ShortSeed bool
	Expired   bool
}

// Import adds a batch's new tokens, all or none, and answers for each in order.
// The caller wipes the seeds.
func (inv *Inventory) Import(ctx context.Context, batch Batch) (results []Result, err error) {
	if len(batch.Tokens) == 0 || len(batch.Tokens) > MaxBatch {
		return nil, refusal.BadRequest("tokens has %d entries: send 1 to %d at a time", len(batch.Tokens), MaxBatch)
	}
	fresh := make([]Record, len(batch.Tokens))
	for i, t := range batch.Tokens {
		fresh[i] = inv.newRecord(t, batch.MultiFactor)
	}
	judge := func(tx *store.Tx) (err error) {
		results, err = inv.judge(tx, batch.Tokens, fresh)
		return err
	}
	if err := inv.core.Store.View(ctx, judge); err != nil || batch.DryRun {
		return results, err
	}
	for i, t := range batch.Tokens {
		if results[i].Outcome != Imported {
			continue
		}
		seed, err := inv.core.Keys.WrapSeed(ctx, t.Params.Algorithm.Hash(), t.Seed)
		if err != nil {
			return nil, err
		}
		fresh[i].Seed = &seed
	}
	err = inv.core.Store.Update(ctx, func(tx *store.Tx) error {
		err := judge(tx)
		for i := 0; i < len(results) && err == nil; i++ {
			if results[i].Outcome == Imported {
				err = inv.insert(ctx, tx, fresh[i])
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return results, nil
}

func (inv *Inventory) newRecord(t otpseed.Token, multiFactor bool) Record {
	sum := sha256.Sum256(t.Seed)
	return Record{
		Serial: t.Serial, Manufacturer: t.Manufacturer, Model: t.Model, Params: t.Params, Stocked: t.State(),
		MultiFactor: multiFactor, ShortSeed: t.ShortSeed(),
		NotBefore: t.NotBefore, Expires: t.NotAfter, Imported: inv.core.Now().UTC(),
		Fingerprint: []byte(inv.core.Store.Blind("token seed", string(sum[:]))),
	}
}

func (inv *Inventory) judge(tx *store.Tx, tokens []otpseed.Token, fresh []Record) ([]Result, error) {
	results, seen := make([]Result, len(fresh)), map[string]bool{}
	for i, r := range fresh {
		key := inv.key(r.Serial)
		old, err := records.Get(tx, key)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		result := Result{Serial: r.Serial, Outcome: Skipped}
		sameSeed := bytes.Equal(old.Fingerprint, r.Fingerprint)
		switch invalid := tokens[i].Validate(); {
		case invalid != nil:
			result.Reason = invalid.Error()
		case seen[key]:
			result.Reason = "an earlier entry has the same serial"
		case old.Seed == nil && sameSeed:
			result.Reason = "it was retired"
		case old.Seed == nil: // new, or retired and programmed afresh
			result.Outcome = Imported
		case !sameSeed:
			result.Reason = "the inventory has this serial with another seed: retire that token first"
		case old.Params != r.Params || old.MultiFactor != r.MultiFactor:
			result.Reason = "the inventory has this token with other parameters, and it is assigned or was used"
			if old.unused() {
				result.Outcome, result.Reason = Imported, "its parameters replace those of an earlier import: "+old.parameters()
			}
		default:
			result.Outcome = Present
		}
		if result.Outcome != Skipped {
			result.ShortSeed, result.Expired = r.ShortSeed, !r.Expires.IsZero() && !r.Imported.Before(r.Expires)
		}
		results[i], seen[key] = result, true
	}
	return results, nil
}

func (r Record) parameters() string {
	text := fmt.Sprintf("%s, %s, %d digits", r.Params.Kind, r.Params.Algorithm, r.Params.Digits)
	if r.Params.Period > 0 {
		text += fmt.Sprintf(", %d s", r.Params.Period)
	}
	if r.MultiFactor {
		text += ", multi-factor"
	}
	return text
}

// unused reports whether a mistake in the token's parameters can still be
// corrected: it is in stock, and no code of its own was ever accepted.
func (r Record) unused() bool { return r.Subscriber == "" && !r.Used }

func (inv *Inventory) insert(ctx context.Context, tx *store.Tx, r Record) error {
	if r.Seed == nil {
		return errors.New("the inventory changed during the import")
	}
	return errors.Join(
		inv.core.Keys.StillCurrent(tx, *r.Seed),
		records.Put(tx, inv.key(r.Serial), r),
		inv.core.Audit.Append(ctx, tx, audit.Event{Kind: "token.import", Details: map[string]string{
			"serial": r.Serial, "short_seed": strconv.FormatBool(r.ShortSeed), "multi_factor": strconv.FormatBool(r.MultiFactor),
		}}),
	)
}
