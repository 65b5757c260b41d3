package accounts

import (
	"cmp"
	"context"
	"time"

	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A Decision is what became of a request for revocation.
type Decision string

// The decisions.
const (
	Upheld    Decision = "upheld"
	Undecided Decision = "pending"
	Denied    Decision = "denied"
)

// A Revocation is a request to end an account, and the decision on it.
type Revocation struct {
	RequestedBy string `json:"requested_by"`
	// Authority is the requester's right to ask, and how they were authenticated.
	Authority string    `json:"authority"`
	Reason    string    `json:"reason"`
	Decision  Decision  `json:"decision"`
	DecidedBy string    `json:"decided_by"`
	At        time.Time `json:"at"`
	// Due, if set, is when a pending request is upheld unless it has been denied.
	Due time.Time `json:"due_at,omitzero"`
}

func (r Revocation) upheld() Change {
	return Change{
		Kind: "subscriber.revoke", Cause: r.Reason, Details: r.Details(),
		Headline: "Your account was revoked", Detail: "You can no longer log in with it.",
	}
}

// Details returns what the audit event says beside the reason and the actor.
func (r Revocation) Details() map[string]string {
	return map[string]string{"requested_by": r.RequestedBy, "authority": r.Authority, "decision": string(r.Decision)}
}

// VetRevocation checks a request, and fills in who decides it and what it leaves out.
func (a *Accounts) VetRevocation(ctx context.Context, r Revocation) (Revocation, error) {
	r.DecidedBy, r.At = audit.Actor(ctx), a.core.Now().UTC()
	if r.RequestedBy == "" {
		r.RequestedBy, r.Authority = r.DecidedBy, cmp.Or(r.Authority, "a role on the admin socket")
	}
	r.Decision = cmp.Or(r.Decision, Upheld)
	return r, cmp.Or(CheckLine("reason", r.Reason, MaxReason), CheckLine("requested_by", r.RequestedBy, MaxName), CheckLine("authority", r.Authority, MaxReason))
}

// Revoke ends an account for good, on the caller's own authority.
func (a *Accounts) Revoke(ctx context.Context, id, reason string) error {
	return a.Decide(ctx, id, Revocation{Reason: reason})
}

// Decide records a request for revocation and acts on it. Upheld, which is the
// default, revokes; Undecided suspends; Denied lifts that suspension.
func (a *Accounts) Decide(ctx context.Context, id string, r Revocation) error {
	return a.Update(ctx, id, func(tx *store.Tx, s *Subscriber) error { return a.DecideIn(ctx, tx, s, r) })
}

// DecideIn is Decide in a caller's transaction. The caller stores the subscriber.
func (a *Accounts) DecideIn(ctx context.Context, tx *store.Tx, s *Subscriber, r Revocation) error {
	if open := s.Revocation; open.Decision == Undecided && r.RequestedBy == "" {
		r.RequestedBy, r.Authority = open.RequestedBy, cmp.Or(r.Authority, open.Authority)
	}
	r, err := a.VetRevocation(ctx, r)
	if err != nil {
		return err
	}
	if s.State == Revoked {
		return WrongState("the subscriber is revoked")
	}
	change := Change{Cause: r.Reason, Details: r.Details()}
	s.Revocation = r
	switch r.Decision {
	case Upheld:
		change = r.upheld()
		err = s.hold(Revoked, string(Upheld), r.At)
	case Undecided:
		change.Kind = "subscriber.request_revocation"
		if !r.Due.IsZero() {
			change.Headline, change.Detail = "Your account is being closed", "Your help desk can undo that until "+r.Due.Format(time.RFC1123)+"."
		}
		if s.MayLogIn() || s.heldBySource() {
			err = a.suspend(ctx, tx, s, causeRequested, causeRequested)
		}
	case Denied:
		change.Kind = "subscriber.deny_revocation"
		if s.State == Suspended && s.Hold.Cause == causeRequested {
			err = a.resume(ctx, tx, s, r.Reason)
		}
	default:
		err = refusal.BadRequest("decision is %.20q: use upheld, pending or denied", r.Decision)
	}
	if err != nil {
		return err
	}
	return a.Record(ctx, tx, s, change)
}

// PurgeAt returns when an ended account's record is due to go, or the zero time.
func (s *Subscriber) PurgeAt(profile *policy.Profile) time.Time {
	if s.Purged || s.State != Revoked && s.State != Expired {
		return time.Time{}
	}
	keep := profile.Retention.Records
	for _, p := range s.Proofings {
		if longer := profile.Assurance.At(p.Level).Records; !longer.Never() && keep.Shorter(longer) {
			keep = longer
		}
	}
	return keep.After(s.Hold.Since)
}

// Purge leaves nothing of the subscriber but their identifier, which stays taken.
func (s *Subscriber) Purge() {
	*s = Subscriber{ID: s.ID, State: Revoked, Purged: true, Hold: Hold{Since: s.Hold.Since}}
}
