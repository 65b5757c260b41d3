package radiusidp

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strconv"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A process reports about once a minute. These leave room for several, and keep one that is taken over from filling the log.
const reportsPerSecond, reportsAtOnce = 0.1, 30

// RecordDrops puts keyward-radius's counts into the audit log, one event for each cause.
func (p *Provider) RecordDrops(ctx context.Context, report radiuscall.Drops) error {
	var events []audit.Event
	for _, d := range report.Drops {
		from, err := netip.ParseAddr(d.From)
		if err != nil || d.Count < 1 || !slices.Contains(radiuscall.Causes(), d.Cause) || len(events) == len(radiuscall.Causes()) {
			return refusal.BadRequest("each drop has a count, an IP address and one of the causes %v, and each cause comes once", radiuscall.Causes())
		}
		events = append(events, audit.Event{Kind: "radius.drop", Outcome: audit.Denied, Cause: string(d.Cause), Details: map[string]string{
			"count": strconv.Itoa(d.Count), "last_from": from.WithZone("").String(),
		}})
	}
	if !p.reports.AllowN(p.core.Now(), 1) {
		return refusal.New(refusal.Busy, "overloaded", "dropped packets are reported too often: keep counting")
	}
	return p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
		for _, event := range events {
			err = errors.Join(err, p.core.Audit.Append(ctx, tx, event))
		}
		return err
	})
}
