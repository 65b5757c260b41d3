package main

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/rpc"
)

// The first few reports leave at once, for whoever is setting up a client. A flood gets one a minute.
const reportEvery, reportsAtOnce = time.Minute, 10

// drops counts the packets that get no answer, and has the daemon record the counts.
type drops struct {
	daemon *rpc.Caller
	log    *slog.Logger
	// due has a value while something may be unreported.
	due chan struct{}

	mu     sync.Mutex
	counts map[radiuscall.Cause]tally
}

type tally struct {
	n    int
	last netip.Addr
}

func newDrops(daemon *rpc.Caller, log *slog.Logger) *drops {
	return &drops{daemon: daemon, log: log, due: make(chan struct{}, 1), counts: map[radiuscall.Cause]tally{}}
}

func (d *drops) add(cause radiuscall.Cause, n int, from netip.Addr) {
	d.mu.Lock()
	d.counts[cause] = tally{d.counts[cause].n + n, from}
	d.mu.Unlock()
	select {
	case d.due <- struct{}{}:
	default:
	}
}

func (d *drops) keepReporting(ctx context.Context) {
	for pace := rate.NewLimiter(rate.Every(reportEvery), reportsAtOnce); pace.Wait(ctx) == nil; {
		select {
		case <-d.due:
			d.report(ctx)
		case <-ctx.Done():
		}
	}
}

// report keeps counting what the daemon did not record.
func (d *drops) report(ctx context.Context) {
	d.mu.Lock()
	counts := d.counts
	d.counts = map[radiuscall.Cause]tally{}
	d.mu.Unlock()
	if len(counts) == 0 {
		return
	}
	var report radiuscall.Drops
	for cause, t := range counts {
		report.Drops = append(report.Drops, radiuscall.Drop{Cause: cause, Count: t.n, From: t.last.String()})
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), upkeepTimeout)
	defer cancel()
	_, err := rpc.Post[rpc.None](ctx, d.daemon, radiuscall.DropsPath, report)
	for cause, t := range counts {
		d.log.Warn("dropped packets", "cause", cause, "count", t.n, "last_from", t.last, "recorded", err == nil)
		if err != nil {
			d.add(cause, t.n, t.last)
		}
	}
}
