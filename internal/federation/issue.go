package federation

import (
	"context"
	"crypto"
	"errors"
	"reflect"

	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// Whatever is signed about a subscriber leaves in one way: Decide, sign the answer,
// Commit. The device signs between two transactions, so no writer waits for it.

// A Decision is an answer that may be signed, and may not leave yet.
type Decision[A any] struct {
	// Answer is plain data: all that will be signed, and all that is logged of it.
	Answer A

	keys    *keyring.Keyring
	pending *store.Decision
	// second is set if the store had to decide again.
	second *A
}

// Decide works out an answer on a snapshot. What decide writes is kept back until Commit.
func Decide[A any](ctx context.Context, f *Federation, decide func(*store.Tx) (A, error)) (*Decision[A], error) {
	d := &Decision[A]{keys: f.core.Keys}
	pending, err := f.core.Decide(ctx, func(tx *store.Tx) error {
		answer, err := decide(tx)
		if d.pending == nil {
			d.Answer = answer
		} else {
			d.second = &answer
		}
		return err
	})
	d.pending = pending
	return d, err
}

// Commit lets a signature leave, if the answer still holds and its key is still active.
// Record adds the audit event, and whatever else needed the signature.
func (d *Decision[A]) Commit(ctx context.Context, key keyring.ID, record func(*store.Tx) error) error {
	return d.pending.Commit(ctx, func(tx *store.Tx) error {
		if d.second != nil && !reflect.DeepEqual(d.second, &d.Answer) {
			return Overtaken()
		}
		if err := d.keys.StillActive(tx, key); err != nil {
			return err
		}
		return record(tx)
	})
}

// Overtaken refuses an answer that rests on records which have changed since.
func Overtaken() error {
	return refusal.New(refusal.Busy, "busy", "the records changed while the answer was being signed: try again")
}

// A Key signs assertions. What it signs may leave only after a transaction in which
// the keyring finds it still active.
type Key struct {
	ID          keyring.ID
	Signer      crypto.Signer
	Certificate []byte
}

// AssertionKey returns the active assertion key.
func (f *Federation) AssertionKey(ctx context.Context) (Key, error) {
	inventory, err := f.core.Keys.Inventory(ctx)
	if err != nil {
		return Key{}, err
	}
	key, err := inventory.Active(keyring.Assertion)
	if err != nil {
		return Key{}, err
	}
	signer, err := f.core.Keys.Signer(ctx, key)
	return Key{key.ID, signer, key.Certificate}, err
}

// Use records that a grant has become an assertion, or a code for one. It refuses a choice that leaves out a required attribute.
func (f *Federation) Use(ctx context.Context, tx *store.Tx, g Grant, choice Choice) error {
	if err := f.settle(ctx, tx, g, choice); err != nil {
		return err
	}
	errs := []error{g.Session.Touch(tx), f.recordSubjects(tx, g)}
	for _, protocol := range f.protocols {
		if protocol.NewRegistration().Protocol() != g.Party.Registration.Protocol() {
			errs = append(errs, protocol.UsedElsewhere(tx, g.Session))
		}
	}
	return errors.Join(errs...)
}
