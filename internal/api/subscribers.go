package api

import (
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/signer/client"
)

// A page of subscribers is read pageStep at a time, and ends early once their
// attributes take pageBytes.
const pageStep, pageBytes = 50, 4 << 20

// MountSubscribers adds the routes of registrars.
func (s *Server) MountSubscribers(a *accounts.Accounts) {
	registrar, staff := roles(peer.Registrar), roles(peer.Registrar, peer.Officer)
	handle(s, route{pattern: "POST /v1/subscribers", summary: "Create a subscriber, with a code that works once.", roles: registrar},
		func(c *call, in admin.NewSubscriber) (admin.Invitation, error) {
			created, code, err := a.Create(c, in.Username, in.Attributes)
			if err != nil {
				return admin.Invitation{}, err
			}
			return admin.Invitation{ID: created.ID, EnrolmentCode: string(code), ExpiresAt: seconds(created.Enrolment.Expires)}, nil
		})
	handle(s, route{
		pattern: "GET /v1/subscribers", summary: "List subscribers, or find one.", roles: staff,
		query: []parameter{
			{Name: "username", Description: "Only this subscriber."},
			{Name: "after", Description: "The next of the page before."},
			{Name: "limit", Description: "1 to 1000; 100 by default."},
		},
	}, func(c *call, _ none) (admin.SubscriberList, error) { return s.listSubscribers(c, a) })
	handle(s, route{pattern: "GET /v1/subscribers/{id}", summary: "Show a subscriber.", roles: staff},
		func(c *call, _ none) (admin.Subscriber, error) {
			found, err := a.Show(c, c.path("id"))
			if err != nil {
				return admin.Subscriber{}, err
			}
			return s.subscriber(found), nil
		})
	handle(s, route{pattern: "POST /v1/subscribers/{id}/attributes", summary: "Change a subscriber's attributes.", roles: registrar},
		func(c *call, in admin.AttributeChanges) (none, error) {
			return none{}, a.SetAttributes(c, c.path("id"), in.Attributes)
		})
	handle(s, route{
		pattern: "POST /v1/subscribers/{id}/attribute-edits", roles: registrar,
		summary: "Change attributes or single values, under any spelling of their names, and say what changed.",
	}, func(c *call, in accounts.AttributeEdit) (accounts.AttributeDifference, error) {
		return a.EditAttributes(c, c.path("id"), in, federation.SameAttribute)
	})
	handle(s, route{pattern: "POST /v1/subscribers/{id}/username", summary: "Rename a subscriber, who keeps all identifiers.", roles: registrar},
		func(c *call, in admin.NewName) (none, error) { return none{}, a.Rename(c, c.path("id"), in.Username) })
	handle(s, route{pattern: "POST /v1/subscribers/{id}/enrolment-code", summary: "Replace the code of a subscriber who has bound nothing.", roles: registrar},
		func(c *call, _ none) (admin.Invitation, error) {
			code, expires, err := a.ReissueCode(c, c.path("id"))
			return admin.Invitation{ID: c.path("id"), EnrolmentCode: string(code), ExpiresAt: seconds(expires)}, err
		})
	handle(s, route{pattern: "POST /v1/subscribers/{id}/revoke", summary: "End a subscriber's account and sessions for good.", roles: staff},
		func(c *call, in admin.Revocation) (none, error) {
			return none{}, a.Decide(c, c.path("id"), accounts.Revocation{Reason: in.Reason, RequestedBy: in.RequestedBy, Authority: in.Authority, Decision: in.Decision})
		})
	handle(s, route{pattern: "POST /v1/subscribers/{id}/unlock", summary: "End the locks and waits that failures set.", roles: staff},
		func(c *call, _ none) (none, error) { return none{}, a.Unlock(c, c.path("id")) })
}

func (s *Server) listSubscribers(c *call, a *accounts.Accounts) (admin.SubscriberList, error) {
	list := admin.SubscriberList{Subscribers: []admin.Subscriber{}}
	limit, err := c.number("limit", 100, 1, 1000)
	if err != nil {
		return list, err
	}
	size := 0
	add := func(page []accounts.Subscriber) {
		for i := range page {
			if !page[i].Purged {
				list.Subscribers = append(list.Subscribers, s.subscriber(&page[i]))
				size += page[i].Attributes.Footprint()
			}
		}
	}
	if c.query.Has("username") {
		found, err := a.Search(c, c.query.Get("username"))
		add(found)
		return list, err
	}
	for list.Next = c.query.Get("after"); limit > 0 && size < pageBytes; limit -= pageStep {
		page, err := a.List(c, list.Next, min(limit, pageStep))
		if add(page); err != nil || len(page) < min(limit, pageStep) {
			list.Next = ""
			return list, err
		}
		list.Next = page[len(page)-1].ID
	}
	return list, nil
}

func (s *Server) subscriber(from *accounts.Subscriber) admin.Subscriber {
	shown := admin.Subscriber{
		ID: from.ID, Username: from.Username, CreatedAt: seconds(from.Created), LastLoginAt: seconds(from.LastLogin),
		Email: from.Email, Attributes: from.Attributes, Failures: from.Failures, Authenticators: s.authenticatorsOf(from),
		LockedUntil: seconds(from.LockedUntil), ExpiresAt: seconds(from.Expires), PurgeAt: seconds(from.PurgeAt(s.core.Profile())),
		MustChangePassword: from.MustChangePassword(), Postal: from.Postal, Terms: s.terms(from), TermsVersion: from.Terms.Version,
		Proofings: from.Proofings, Revocation: from.Revocation, Source: from.Source,
	}
	shown.WaitsUntil = seconds(from.WaitsUntil(s.core.Profile().Failures, s.core.Now()))
	shown.SecondFactorDueAt = seconds(from.SecondFactorFrom(s.core.Profile()))
	shown.State, shown.Cause = from.Status()
	if r := from.Recovery; r != nil && s.core.Now().Before(r.Expires) {
		shown.Recovery = r
	}
	return shown
}

func (s *Server) terms(of *accounts.Subscriber) client.Terms {
	terms := s.core.Profile().Terms
	return client.Terms{Version: terms.Version, URL: terms.URL, AcceptedAt: seconds(of.Terms.Accepted), DueAt: seconds(of.TermsDue(terms)), Required: of.TermsLapsed}
}
