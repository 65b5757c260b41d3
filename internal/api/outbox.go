package api

import (
	"cmp"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/notices/outbox"
)

// MountOutbox adds the routes of notifiers. No other role may have them, since
// messages carry codes.
func (s *Server) MountOutbox(oidc *openid.Provider) {
	notifier := roles(peer.Notifier)
	handle(s, route{
		pattern: "GET /v1/outbox", summary: "Show waiting messages without claiming them.", roles: notifier,
		query: []parameter{{Name: "limit", Description: "1 to 1000; 100 by default."}},
	}, func(c *call, _ none) (admin.OutboxMessages, error) {
		limit, err := c.number("limit", 100, 1, 1000)
		if err != nil {
			return admin.OutboxMessages{}, err
		}
		waiting, err := outbox.List(c, s.core, limit)
		return outboxMessages(waiting), err
	})
	handle(s, route{pattern: "POST /v1/outbox/claims", summary: "Take messages for delivery. Any not reported within a minute is handed out again.", roles: notifier},
		func(c *call, in admin.OutboxClaim) (admin.OutboxMessages, error) {
			claimed, err := outbox.Claim(c, s.core, in.Channel, cmp.Or(in.Limit, 1))
			if in.Channel == outbox.Logout {
				claimed = s.signLogouts(c, oidc, claimed)
			}
			shown := outboxMessages(claimed)
			for i, m := range claimed {
				shown.Messages[i].Receipt = m.Receipt()
			}
			return shown, err
		})
	handle(s, route{pattern: "POST /v1/outbox/reports", summary: "Say how the delivery of a claimed message ended.", roles: notifier},
		func(c *call, in admin.OutboxReport) (none, error) {
			return none{}, outbox.Report(c, s.core, in.Receipt, in.Outcome, alerts.Raise)
		})
}

// signLogouts leaves out a message that cannot be signed now. It is handed out again, and holds up no other.
func (s *Server) signLogouts(c *call, oidc *openid.Provider, claimed []outbox.Message) (signed []outbox.Message) {
	for _, m := range claimed {
		if ready, err := oidc.SignLogout(c, m); err != nil {
			s.core.Log.Error("cannot sign a logout token", "message", m.ID, "error", err)
		} else {
			signed = append(signed, ready)
		}
	}
	return signed
}

func outboxMessages(all []outbox.Message) admin.OutboxMessages {
	shown := make([]admin.OutboxMessage, len(all))
	for i, m := range all {
		shown[i] = admin.OutboxMessage{
			ID: m.ID, Kind: m.Kind, Subscriber: m.Subscriber, Channel: m.Channel, To: m.To, Subject: m.Subject, Body: m.Body,
			Attempts: m.Attempts, CreatedAt: seconds(m.Created), ExpiresAt: seconds(m.Expires),
		}
	}
	return admin.OutboxMessages{Messages: shown}
}
