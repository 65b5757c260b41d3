package outbox

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// MaxClaim is the most messages that one claim takes.
const MaxClaim = 32

const (
	// lease is how long a claimed message is kept from other notifiers.
	lease = time.Minute
	// The wait after a failed attempt doubles from firstWait to longestWait.
	firstWait   = 5 * time.Second
	longestWait = time.Hour
)

// Outcome is how an attempt at delivery ended.
type Outcome string

// The outcomes. Only a deferred message is tried again.
const (
	Delivered Outcome = "delivered"
	Deferred  Outcome = "deferred"
	Rejected  Outcome = "rejected"
)

// Claim hands out a channel's messages that are due. One that is not reported
// within a minute is handed out again.
func Claim(ctx context.Context, core *appliance.Core, channel oob.Channel, limit int) (claimed []Message, err error) {
	if channel != oob.SMS && channel != oob.Voice && channel != oob.Email && channel != Logout {
		return nil, refusal.BadRequest("channel is %.20q: use sms, voice, email or logout", channel)
	}
	if limit < 1 || limit > MaxClaim {
		return nil, refusal.BadRequest("limit is %d: use 1 to %d", limit, MaxClaim)
	}
	now := core.Now()
	due := func(tx *store.Tx) error {
		claimed = nil
		for _, bulk := range []bool{false, true} {
			first, err := scan(tx, store.Range{Prefix: queue(channel, bulk), Limit: limit - len(claimed)}, now)
			claimed = append(claimed, slices.DeleteFunc(first, func(m Message) bool { return m.Due.After(now) })...)
			if err != nil || len(claimed) == limit {
				return err
			}
		}
		return nil
	}
	// Most polls find nothing, and should not cost a commit.
	if err := core.Store.View(ctx, due); err != nil || len(claimed) == 0 {
		return nil, err
	}
	err = core.Store.Update(ctx, func(tx *store.Tx) error {
		err := due(tx)
		for i := range claimed {
			claimed[i].Attempts++
			err = errors.Join(err, claimed[i].postpone(tx, now.Add(lease)))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return claimed, nil
}

// Report ends the attempt that a claimed message's receipt stands for.
func Report(ctx context.Context, core *appliance.Core, receipt string, outcome Outcome, alarm Alarm) error {
	const maxReceipt = 128
	if outcome != Delivered && outcome != Deferred && outcome != Rejected {
		return refusal.BadRequest("outcome is %.20q: use delivered, deferred or rejected", outcome)
	}
	if receipt == "" || len(receipt) > maxReceipt {
		return refusal.BadRequest("receipt must be that of a claimed message")
	}
	return core.Store.Update(ctx, func(tx *store.Tx) error {
		now := core.Now()
		m, err := messages.Get(tx, receipt, now)
		if errors.Is(err, store.ErrNotFound) {
			return refusal.New(refusal.NotFound, "no_such_message", "the message was reported, has expired, or was claimed again")
		}
		if err != nil {
			return err
		}
		if outcome == Deferred {
			return m.postpone(tx, now.Add(min(firstWait<<min(max(m.Attempts-1, 0), 16), longestWait)))
		}
		if outcome == Rejected {
			return m.drop(ctx, core, tx, string(Rejected), alarm)
		}
		return errors.Join(messages.Delete(tx, receipt), core.Audit.Append(ctx, tx, m.event()))
	})
}

func (m Message) event() audit.Event {
	return audit.Event{Kind: "message.deliver", Subject: m.Subscriber, Details: map[string]string{
		"message": m.ID, "kind": m.Kind, "channel": string(m.Channel), "attempts": strconv.Itoa(m.Attempts),
	}}
}

// List returns up to limit messages without claiming them.
func List(ctx context.Context, core *appliance.Core, limit int) (waiting []Message, err error) {
	err = core.Store.View(ctx, func(tx *store.Tx) error {
		waiting, err = Waiting(tx, core.Now(), limit)
		return err
	})
	return waiting, err
}

func (m *Message) postpone(tx *store.Tx, until time.Time) error {
	if err := messages.Delete(tx, m.Receipt()); err != nil {
		return err
	}
	m.Due = until.UTC()
	return m.put(tx)
}
