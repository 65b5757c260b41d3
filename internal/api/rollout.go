package api

import (
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/login/binding"
	"github.com/keyward/keyward/signer/client"
)

// MountRollout adds the routes that bring second factors to many subscribers.
func (s *Server) MountRollout(r *rollout.Rollout, b *binding.Binder) {
	handle(s, route{
		pattern: "POST /v1/account/invitation", summary: "Give an invitation's code, so that the session may add a first second factor.",
		roles: roles(peer.Frontend), session: needsSession,
	}, func(c *call, in client.Invitation) (none, error) {
		return none{}, b.AcceptInvitation(c, c.session, hsm.Secret(in.Code))
	})
	handle(s, route{
		pattern: "GET /v1/rollout", summary: "Say who has a second factor, and who has been invited to add one.",
		roles: roles(peer.Registrar, peer.Officer),
		query: []parameter{
			{Name: "group", Description: "Only its members. A whole name, or the first value of a distinguished name."},
			{Name: "postal", Description: "An attribute that stands in for a confirmed postal address."},
			{Name: "after", Description: "The next of the page before."},
			{Name: "limit", Description: "How many subscribers to look at: 1 to 200; 100 by default."},
		},
	}, func(c *call, _ none) (rollout.Progress, error) {
		limit, err := c.number("limit", 100, 1, rollout.MaxBatch)
		if err != nil {
			return rollout.Progress{}, err
		}
		return r.Progress(c, rollout.Query{Group: c.query.Get("group"), Postal: c.query.Get("postal"), After: c.query.Get("after"), Limit: limit})
	})

	batch := func(path, summary string) route {
		return route{pattern: "POST /v1/rollout/" + path, summary: summary, roles: roles(peer.Registrar), entries: rollout.MaxBatch}
	}
	counted := func(changed int, err error) (admin.RolloutChanges, error) {
		return admin.RolloutChanges{Changed: changed}, err
	}
	handle(s, batch("invitations", "Invite subscribers to add a second factor, or to enrol."),
		func(c *call, in rollout.Request) (admin.RolloutInvitations, error) {
			invited, err := r.Invite(c, in)
			return admin.RolloutInvitations{Invited: invited}, err
		})
	handle(s, batch("printings", "Count letters as sent, once they are on disk."),
		func(c *call, in admin.RolloutBatch) (admin.RolloutChanges, error) {
			return counted(r.Printed(c, in.Subscribers))
		})
	handle(s, batch("withdrawals", "Void invitations."),
		func(c *call, in admin.RolloutBatch) (admin.RolloutChanges, error) {
			return counted(r.Withdraw(c, in.Subscribers))
		})
	handle(s, batch("requirements", "Set the date from which one factor opens no service."),
		func(c *call, in rollout.Requirement) (admin.RolloutChanges, error) { return counted(r.Require(c, in)) })
}
