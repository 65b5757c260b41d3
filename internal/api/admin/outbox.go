package admin

import (
	"context"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/internal/notices/outbox"
)

// An OutboxMessage is a notice, an alert or a code that waits for delivery.
type OutboxMessage struct {
	ID         string      `json:"id" doc:"The same at every attempt."`
	Receipt    string      `json:"receipt,omitempty" doc:"Given with a claim, for reporting how the attempt ended."`
	Kind       string      `json:"kind"`
	Subscriber string      `json:"subscriber,omitempty" doc:"Absent in a message for the officers."`
	Channel    oob.Channel `json:"channel"`
	To         string      `json:"to,omitempty" doc:"Absent for the officers, and if the subscriber has no address."`
	Subject    string      `json:"subject"`
	Body       string      `json:"body"`
	Attempts   int         `json:"attempts"`
	CreatedAt  time.Time   `json:"created_at"`
	ExpiresAt  time.Time   `json:"expires_at"`
}

// OutboxMessages are some of the outbox's messages.
type OutboxMessages struct {
	Messages []OutboxMessage `json:"messages"`
}

// An OutboxClaim asks for the messages of one channel that are due.
type OutboxClaim struct {
	Channel oob.Channel `json:"channel" doc:"sms, voice, email, or logout: the body is then a logout_token to post to the URL in to."`
	Limit   int         `json:"limit,omitempty" doc:"1 to 32; 1 by default."`
}

// An OutboxReport ends an attempt at delivery.
type OutboxReport struct {
	Receipt string         `json:"receipt"`
	Outcome outbox.Outcome `json:"outcome" doc:"delivered, rejected, or deferred to have it tried again."`
}

// Outbox shows waiting messages without claiming them.
func (c *Client) Outbox(ctx context.Context, limit int) (OutboxMessages, error) {
	return call[OutboxMessages](ctx, c, route("GET /v1/outbox").with(Page{Limit: limit}.query()), none{})
}

// ClaimMessages takes messages for delivery. Any not reported within a minute is handed out again.
func (c *Client) ClaimMessages(ctx context.Context, in OutboxClaim) (OutboxMessages, error) {
	return call[OutboxMessages](ctx, c, route("POST /v1/outbox/claims"), in)
}

// ReportDelivery says how the delivery of a claimed message ended.
func (c *Client) ReportDelivery(ctx context.Context, in OutboxReport) error {
	return send(ctx, c, route("POST /v1/outbox/reports"), in)
}
