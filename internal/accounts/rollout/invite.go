package rollout

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// MaxDelay is the longest that mail can be held back.
const MaxDelay = 14 * 24 * time.Hour

// A Way is how an invitation travels.
type Way string

// The ways.
const (
	Mail   Way = "mail"
	Letter Way = "letter"
)

// A Request invites those of some subscribers who can be.
type Request struct {
	Subscribers []string  `json:"subscribers" doc:"1 to 200 identifiers."`
	By          Way       `json:"by" doc:"mail or letter."`
	Again       bool      `json:"again,omitempty" doc:"Also replace invitations that are still good."`
	Joiners     bool      `json:"joiners,omitempty" doc:"Also give an enrolment code to those who have not enrolled."`
	SendAt      time.Time `json:"send_at,omitzero" doc:"Hold the mail until then, at most 14 days."`
}

// Wants reports whether the request is for such a person.
func (q Request) Wants(p Person) bool {
	return (p.Stage == Uninvited || p.Stage == Lapsed || p.Stage == Outstanding && q.Again) && (!p.Joiner || q.Joiners)
}

// Reaches reports whether the invitation has somewhere to go. A letter can be handed over.
func (q Request) Reaches(p Person) bool { return q.By == Letter || p.Email != "" }

// An Invited subscriber has a new invitation.
type Invited struct {
	ID string `json:"id"`
	// Text is empty for mail, whose code only the notifier sees.
	Text Text `json:"text,omitzero" doc:"What a letter must say."`
}

// Invite passes over whomever the request does not want or cannot reach. A letter counts as sent only after Printed.
func (r *Rollout) Invite(ctx context.Context, q Request) ([]Invited, error) {
	if q.By != Mail && q.By != Letter {
		return nil, refusal.BadRequest("by is %.20q: use mail or letter", q.By)
	}
	now := r.core.Now().UTC()
	if q.SendAt.After(now.Add(MaxDelay)) {
		return nil, refusal.BadRequest("send_at is more than 14 days away")
	}
	if q.By == Letter || q.SendAt.Before(now) {
		q.SendAt = now
	}
	if r.core.Profile().Levels.BindAtAAL2 {
		if err := r.extendHorizon(ctx, q.SendAt); err != nil {
			return nil, err
		}
	}
	letters := make([]Text, len(q.Subscribers))
	places, err := r.each(ctx, q.Subscribers, func(i int, tx *store.Tx, s *accounts.Subscriber) (bool, error) {
		p, err := r.person(tx, s)
		if err != nil || !q.Wants(p) || !q.Reaches(p) || r.enrolling(s) {
			return false, err
		}
		if err := outbox.Recall(tx, s.Invitation.Receipt); err != nil {
			return false, err
		}
		text := r.issue(s, p, q.SendAt.UTC())
		if q.By == Letter {
			letters[i] = text
		} else {
			s.Invitation.Sent = q.SendAt.UTC()
			s.Invitation.Receipt, err = outbox.AddBulk(tx, q.SendAt, text.message(p, s.Invitation.Expires))
		}
		details := map[string]string{"by": string(q.By), "enrolment": strconv.FormatBool(p.Joiner)}
		return true, errors.Join(err, r.accounts.Record(ctx, tx, s, accounts.Change{Kind: "invitation.issue", Details: details}))
	})
	invited := []Invited{}
	for _, i := range places {
		invited = append(invited, Invited{ID: q.Subscribers[i], Text: letters[i]})
	}
	return invited, err
}

// issue replaces the subscriber's invitation with one that starts at a time.
func (r *Rollout) issue(s *accounts.Subscriber, p Person, start time.Time) Text {
	profile := r.core.Profile()
	if p.Joiner {
		code := r.accounts.NewEnrolmentCode(s)
		s.Enrolment.Expires = start.Add(profile.Enrolment.CodeLifetime.Duration)
		s.Invitation = accounts.Invitation{Expires: s.Enrolment.Expires}
		return r.text(p, code, s.Invitation.Expires)
	}
	s.Invitation = accounts.Invitation{Expires: r.expiry(start)}
	if !profile.Levels.BindAtAAL2 {
		return r.text(p, nil, s.Invitation.Expires)
	}
	return r.text(p, s.Invitation.NewCode(), s.Invitation.Expires)
}

// Printed marks letters as sent, and returns how many. Until then their subscribers
// count as uninvited, so that a command which dies before its file is whole loses nobody.
func (r *Rollout) Printed(ctx context.Context, ids []string) (int, error) {
	changed, err := r.each(ctx, ids, func(_ int, tx *store.Tx, s *accounts.Subscriber) (bool, error) {
		if s.Invitation.Expires.IsZero() || !s.Invitation.Sent.IsZero() {
			return false, nil
		}
		s.Invitation.Sent = r.core.Now().UTC()
		return true, r.accounts.Record(ctx, tx, s, accounts.Change{Kind: "invitation.print"})
	})
	return len(changed), err
}
