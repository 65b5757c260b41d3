// Package notifier delivers the outbox by SMTP or an HTTP gateway. It runs in a
// process of its own, so that the daemon needs no network. It keeps no state:
// the outbox hands out a message again until it is reported or has expired.
package notifier

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
)

// ErrRejected means that a recipient cannot be reached, through no fault of the
// sender, the server or the settings. Nothing else lets a message be dropped.
var ErrRejected = errors.New("rejected")

const (
	// mostConnections is the most messages that the outbox hands out at once.
	mostConnections = 32
	// routeDown is how many deferrals in a row end a round of attempts.
	routeDown = 8
	// sendTimeout is well within the time for which the outbox holds a claim.
	sendTimeout = 20 * time.Second
	idle        = time.Second
	afterError  = 5 * time.Second
)

// A Message is a notice or a code for one address.
type Message struct {
	// ID is the same at every attempt, and Receipt stands for this one.
	ID, Receipt string
	Channel     oob.Channel
	// To is empty in a message for the officers, and if a subscriber has no address.
	To            string
	ForOfficers   bool
	Subject, Text string
	Created       time.Time
}

// Outcome is how one attempt ended.
type Outcome string

// The outcomes.
const (
	Delivered Outcome = "delivered"
	Deferred  Outcome = "deferred"
	Rejected  Outcome = "rejected"
)

// An Outbox is the daemon's queue of messages.
type Outbox interface {
	Claim(ctx context.Context, channel oob.Channel, limit int) ([]Message, error)
	Report(ctx context.Context, receipt string, outcome Outcome) error
}

// A Sender makes one attempt. Any error but ErrRejected is worth another.
type Sender interface {
	Send(ctx context.Context, message Message) error
	// Connections is how many attempts it can make at once.
	Connections() int
}

// Routes say how each channel's messages travel. Those of a channel without a
// route stay in the outbox.
type Routes map[oob.Channel]Sender

// A Notifier moves messages from an outbox to their routes.
type Notifier struct {
	Outbox Outbox
	Routes Routes
	// Officers is the email address that gets alerts.
	Officers string
	Log      *slog.Logger
}

// Run delivers until ctx ends, and waits for a daemon that is away. Each
// channel has its own loop, so that a slow mail server holds up no SMS.
func (n Notifier) Run(ctx context.Context) {
	var loops sync.WaitGroup
	for channel := range n.Routes {
		loops.Go(func() {
			for ctx.Err() == nil {
				pause := idle
				if _, _, err := n.drain(ctx, channel); err != nil && ctx.Err() == nil {
					n.Log.Error("cannot read the outbox", "error", err)
					pause = afterError
				}
				select {
				case <-ctx.Done():
				case <-time.After(pause):
				}
			}
		})
	}
	loops.Wait()
}

// Once attempts the messages that are due now, and counts how they ended.
func (n Notifier) Once(ctx context.Context) (delivered, failed int, err error) {
	for channel := range n.Routes {
		d, f, err := n.drain(ctx, channel)
		if delivered, failed = delivered+d, failed+f; err != nil {
			return delivered, failed, err
		}
	}
	return delivered, failed, nil
}

// drain claims no more than the route can send at once, so that no claim runs
// out in a queue. It stops early if the route seems to be down.
func (n Notifier) drain(ctx context.Context, channel oob.Channel) (delivered, failed int, err error) {
	batch, inARow := n.Routes[channel].Connections(), 0
	for {
		messages, err := n.Outbox.Claim(ctx, channel, batch)
		if err != nil {
			return delivered, failed, err
		}
		var attempts sync.WaitGroup
		var sent, deferred atomic.Int32
		for _, message := range messages {
			attempts.Go(func() {
				switch n.attempt(ctx, message) {
				case Delivered:
					sent.Add(1)
				case Deferred:
					deferred.Add(1)
				case Rejected:
				}
			})
		}
		attempts.Wait()
		delivered, failed = delivered+int(sent.Load()), failed+len(messages)-int(sent.Load())
		if inARow += len(messages); int(deferred.Load()) < len(messages) {
			inARow = 0
		}
		if len(messages) < batch || inARow >= routeDown {
			return delivered, failed, nil
		}
	}
}

// attempt outlasts a shutdown, since a message sent but not reported would be
// sent again.
func (n Notifier) attempt(ctx context.Context, message Message) Outcome {
	sending, cancel := context.WithTimeout(context.WithoutCancel(ctx), sendTimeout)
	defer cancel()
	outcome, log := Delivered, n.Log.With("message", message.ID, "channel", message.Channel)
	if err := n.send(sending, message); err == nil {
		log.Info("delivered")
	} else {
		// The officers' address is a setting, and their alerts outlast its repair.
		if outcome = Deferred; errors.Is(err, ErrRejected) && !message.ForOfficers {
			outcome = Rejected
		}
		log.Warn(string(outcome), "error", err)
	}
	reporting, cancel := context.WithTimeout(context.WithoutCancel(ctx), sendTimeout)
	defer cancel()
	if err := n.Outbox.Report(reporting, message.Receipt, outcome); err != nil {
		log.Error("cannot report to the outbox", "error", err)
	}
	return outcome
}

func (n Notifier) send(ctx context.Context, message Message) error {
	if message.ForOfficers {
		if message.To = n.Officers; message.To == "" {
			return errors.New("an alert is waiting: set officers in the notifier's config")
		}
	}
	if message.To == "" && message.Channel != logoutChannel {
		return fmt.Errorf("%w: the subscriber has no email address", ErrRejected)
	}
	return n.Routes[message.Channel].Send(ctx, message)
}
