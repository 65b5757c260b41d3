package aftermath

import (
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/audit"
)

// settleRollout voids an invitation, which may have been spent, and brings
// forward the date from which a second factor is required. It never puts one off.
func (s *settlement) settleRollout(subscriber *accounts.Subscriber) []audit.Event {
	if s.now.Before(subscriber.Invitation.Expires) {
		s.counts.invitations++
	}
	subscriber.Invitation.Void()

	var last policy.Date
	recorded := s.later.dates[subscriber.ID]
	if last.UnmarshalText([]byte(recorded)) != nil || !(rollout.Requirement{From: last.At}).Moves(subscriber.SecondFactorDue) {
		return nil
	}
	s.counts.dates++
	subscriber.SecondFactorDue = last.At
	return []audit.Event{{Kind: rollout.DateEvent, Subject: subscriber.ID, Cause: "restore", Details: map[string]string{"from": recorded}}}
}
