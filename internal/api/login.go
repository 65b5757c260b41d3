package api

import (
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/signer/client"
)

// MountLogin adds the routes that open, show and end sessions.
func (s *Server) MountLogin(l *login.Login, f *federation.Federation) {
	frontend := roles(peer.Frontend)
	handle(s, route{
		pattern: "POST /v1/authenticate", summary: "Verify all the evidence given and return a new session. A bearer session steps up, and its token ends.",
		roles: frontend, session: optionalSession, evened: evenRefusals,
	}, func(c *call, in client.Claim) (client.Session, error) {
		party, err := f.PartyAsking(c, in.Request)
		if err != nil {
			return client.Session{}, err
		}
		origin, err := login.NewOrigin(in.Browser.Address, in.Browser.UserAgent, party)
		if err != nil {
			return client.Session{}, err
		}
		token, session, err := l.Authenticate(c, login.Claim{
			Username: in.Username, Session: c.session, EnrolmentCode: hsm.Secret(in.EnrolmentCode), Evidence: evidenceIn(in),
			Browser: hsm.Secret(in.Browser.ID), Origin: origin,
		})
		if err != nil {
			return client.Session{}, err
		}
		return client.Session{
			Token: string(token), AAL: session.Level, Methods: session.Methods,
			ExpiresAt: seconds(session.Expires), IdleExpiresAt: seconds(session.IdleExpires),
		}, nil
	})
	handle(s, route{pattern: "GET /v1/account", summary: "Describe the session, its subscriber and their authenticators.", roles: frontend, session: needsSession},
		func(c *call, _ none) (client.Account, error) {
			session, err := l.Look(c, c.session)
			if err != nil {
				return client.Account{}, err
			}
			second, err := session.SecondFactor(c)
			return client.Account{
				Username: session.Subscriber.Username, Session: sessionInfo(session, session.ID), Enrolling: session.Enrolling(),
				Authenticators:     s.authenticatorsOf(session.Subscriber),
				MustChangePassword: session.Subscriber.MustChangePassword(), Terms: s.terms(session.Subscriber),
				StaffClosingOnly: s.core.Profile().Lifecycle.StaffClosingOnly,
				SecondFactor: client.SecondFactor{
					Missing: second.Missing, DueAt: seconds(second.Due), Invited: second.Invited, NeedsInvitation: second.NeedsInvitation,
				},
			}, err
		})
	handle(s, route{pattern: "POST /v1/logout", summary: "End the session.", roles: frontend, session: needsSession},
		func(c *call, _ none) (none, error) { return none{}, l.Logout(c, c.session) })
	handle(s, route{pattern: "GET /v1/sessions", summary: "List the subscriber's sessions.", roles: frontend, session: needsSession},
		func(c *call, _ none) (client.SessionList, error) {
			own, live, err := l.ListOwn(c, c.session)
			if err != nil {
				return client.SessionList{}, err
			}
			return sessionList(live, own.ID), nil
		})
	handle(s, route{pattern: "DELETE /v1/sessions/{id}", summary: "End one of the subscriber's sessions.", roles: frontend, session: needsSession},
		func(c *call, _ none) (none, error) { return none{}, l.EndOwn(c, c.session, c.path("id")) })

	staff := roles(peer.Registrar, peer.Officer)
	handle(s, route{pattern: "GET /v1/subscribers/{id}/sessions", summary: "List a subscriber's sessions.", roles: staff},
		func(c *call, _ none) (client.SessionList, error) {
			live, err := l.List(c, c.path("id"))
			return sessionList(live, ""), err
		})
	handle(s, route{pattern: "DELETE /v1/subscribers/{id}/sessions", summary: "End all of a subscriber's sessions.", roles: staff},
		func(c *call, _ none) (none, error) { return none{}, l.EndAll(c, c.path("id")) })
}

func seconds(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }

func sessionInfo(s *login.Session, current string) client.SessionInfo {
	info := client.SessionInfo{
		ID: s.ID, AAL: s.Level, Methods: s.Methods, CreatedAt: seconds(s.Created), LastUsedAt: seconds(s.LastUsed),
		ExpiresAt: seconds(s.Expires), IdleExpiresAt: seconds(s.IdleExpires), Current: s.ID == current,
		UserAgent: s.Origin.UserAgent, RelyingParty: s.Origin.RelyingParty,
	}
	if s.Origin.Address.IsValid() {
		info.Address = s.Origin.Address.String()
	}
	return info
}

func sessionList(live []*login.Session, current string) client.SessionList {
	list := client.SessionList{Sessions: make([]client.SessionInfo, len(live))}
	for i, session := range live {
		list.Sessions[i] = sessionInfo(session, current)
	}
	return list
}
