package client

import (
	"context"
	"time"

	"github.com/keyward/keyward/internal/rpc"
)

// A SecondFactor says what a subscriber has yet to do about one.
type SecondFactor struct {
	// Missing is true if the account has none.
	Missing bool `json:"missing,omitempty"`
	// DueAt is when one factor stops opening services. If it is still Missing then,
	// assertions are refused with second_factor_required.
	DueAt time.Time `json:"due_at,omitzero"`
	// Invited is true while an invitation to add one is good.
	Invited bool `json:"invited,omitempty"`
	// NeedsInvitation is true if the session can add one only after AcceptInvitation.
	NeedsInvitation bool `json:"needs_invitation,omitempty"`
}

// An Invitation is the code from a mail or a letter that asks for a second factor.
type Invitation struct {
	Code string `json:"code"`
}

// AcceptInvitation lets a session with a recent login add the account's first
// second factor. The code can be given again until that is bound.
func (c *Client) AcceptInvitation(ctx context.Context, session, code string) error {
	_, err := post[rpc.None](ctx, c, "/v1/account/invitation", session, Invitation{code})
	return err
}
