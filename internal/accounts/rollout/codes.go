package rollout

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/keyward/keyward/store"
)

// horizon has one record, for the report: no invitation's code is good beyond it.
const horizon store.Table[time.Time] = "invitation-horizon"

const horizonKey = "until"

// CodesUntil returns when the last invitation's code ends or ended, or the zero time if none was ever made.
func CodesUntil(tx *store.Tx) (time.Time, error) {
	until, err := horizon.Get(tx, horizonKey)
	if errors.Is(err, store.ErrNotFound) {
		return time.Time{}, nil
	}
	return until, err
}

// extendHorizon comes before the codes that start at a time. In their own transactions it would have them wait for each other.
func (r *Rollout) extendHorizon(ctx context.Context, start time.Time) error {
	return r.core.Store.Update(ctx, func(tx *store.Tx) error {
		until, err := CodesUntil(tx)
		if end := r.expiry(start); err == nil && end.After(until) {
			return horizon.Put(tx, horizonKey, end)
		}
		return err
	})
}

func (r *Rollout) expiry(start time.Time) time.Time {
	lifetimes := r.core.Profile().Enrolment
	return start.UTC().Add(cmp.Or(lifetimes.InvitationLifetime, lifetimes.CodeLifetime).Duration)
}
