package api

import (
	"strings"

	"github.com/keyward/keyward/internal/appliance/room"
	"github.com/keyward/keyward/internal/refusal"
)

// KeepRoom has the signer socket leave the store's last room to what cannot wait.
func (s *Server) KeepRoom(gauge room.Gauge) { s.gauge = gauge }

// admit refuses before anything is read or recorded, so its refusal takes no room.
func (s *Server) admit(socket Socket, r *route) error {
	if socket == Admin || s.gauge == nil || s.gauge.Stage() <= r.servedUpTo() {
		return nil
	}
	detail := "no space is left for logins"
	if err := s.gauge.Read().Err(); err != nil {
		detail = err.Error()
	}
	return &refusal.Error{Kind: refusal.Busy, Code: "unavailable", Reason: "store_full", Detail: detail}
}

// servedUpTo is the last stage at which the signer socket serves the route.
func (r *route) servedUpTo() room.Stage {
	switch method, path, _ := strings.Cut(r.pattern, " "); {
	case method == "GET" && r.session == noSession:
		return room.Exhausted
	case method == "GET", method == "DELETE":
		return room.Full
	default:
		switch path {
		case "/v1/logout", "/v1/saml/logouts", "/v1/saml/logout-messages", "/v1/authenticators/{id}/loss",
			"/v1/account/revocation", "/v1/account/closing", "/v1/account/closing/confirm", "/v1/credential-status",
			"/v1/oidc/logouts", "/v1/oidc/revocations":
			return room.Full
		}
		return room.Low
	}
}
