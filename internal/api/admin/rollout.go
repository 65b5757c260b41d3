package admin

import (
	"context"

	"github.com/keyward/keyward/internal/accounts/rollout"
)

// A RolloutBatch names subscribers.
type RolloutBatch struct {
	Subscribers []string `json:"subscribers" doc:"1 to 200 identifiers."`
}

// RolloutChanges counts the subscribers of a batch for whom something changed.
type RolloutChanges struct {
	Changed int `json:"changed"`
}

// RolloutInvitations leave out whoever was passed over.
type RolloutInvitations struct {
	Invited []rollout.Invited `json:"invited"`
}

// RolloutProgress says where one page of the subscribers stands.
func (c *Client) RolloutProgress(ctx context.Context, group, postal string, page Page) (rollout.Progress, error) {
	query := page.query()
	query.Set("group", group)
	query.Set("postal", postal)
	return call[rollout.Progress](ctx, c, route("GET /v1/rollout").with(query), none{})
}

// RolloutInvite invites subscribers to add a second factor.
func (c *Client) RolloutInvite(ctx context.Context, in rollout.Request) (RolloutInvitations, error) {
	return call[RolloutInvitations](ctx, c, route("POST /v1/rollout/invitations"), in)
}

// RolloutPrinted says that subscribers' letters are on disk.
func (c *Client) RolloutPrinted(ctx context.Context, in RolloutBatch) (RolloutChanges, error) {
	return call[RolloutChanges](ctx, c, route("POST /v1/rollout/printings"), in)
}

// RolloutWithdraw voids subscribers' invitations.
func (c *Client) RolloutWithdraw(ctx context.Context, in RolloutBatch) (RolloutChanges, error) {
	return call[RolloutChanges](ctx, c, route("POST /v1/rollout/withdrawals"), in)
}

// RolloutRequire sets the date from which one factor opens no service.
func (c *Client) RolloutRequire(ctx context.Context, in rollout.Requirement) (RolloutChanges, error) {
	return call[RolloutChanges](ctx, c, route("POST /v1/rollout/requirements"), in)
}
