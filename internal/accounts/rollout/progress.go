package rollout

import (
	"context"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login/changes"
	"github.com/keyward/keyward/store"
)

// A Stage is how far a subscriber has come.
type Stage string

// The stages.
const (
	Uninvited Stage = "uninvited"
	// Outstanding has an invitation or an enrolment code that is still good, and Lapsed had one.
	Outstanding Stage = "outstanding"
	Lapsed      Stage = "lapsed"
	Done        Stage = "done"
	// NeedsRegistrar has lost a second factor or has nothing to log in with, and no invitation helps.
	NeedsRegistrar Stage = "needs_registrar"
	// Barred is suspended or expired.
	Barred Stage = "barred"
)

// A Person is a subscriber's place in a rollout.
type Person struct {
	ID       string `json:"id"`
	Username string `json:"username"`
	Stage    Stage  `json:"stage" doc:"uninvited, outstanding, lapsed, done, needs_registrar or barred."`
	Joiner   bool   `json:"joiner,omitempty" doc:"They have not enrolled at all."`
	Name     string `json:"name,omitempty"`
	Email    string `json:"email,omitempty" doc:"Where an invitation would go."`
	Postal   string `json:"postal,omitempty"`

	InvitedAt time.Time `json:"invited_at,omitzero"`
	DueAt     time.Time `json:"due_at,omitzero" doc:"The earlier of their own date and the profile's."`
	OwnDueAt  time.Time `json:"own_due_at,omitzero"`
}

// A Query selects from one page of the subscribers.
type Query struct {
	// Group is a whole name, or the value at the start of a distinguished name. Empty selects everybody.
	Group string
	// Postal names an attribute that stands in where no registrar has confirmed an address.
	Postal string
	After  string
	Limit  int
}

// Progress is one page of people. It may be empty and not be the last.
type Progress struct {
	People []Person `json:"people"`
	Next   string   `json:"next,omitempty" doc:"The value of after for the next page."`
}

// Progress leaves out revoked subscribers.
func (r *Rollout) Progress(ctx context.Context, q Query) (Progress, error) {
	page, err := r.accounts.List(ctx, q.After, q.Limit)
	if err != nil {
		return Progress{}, err
	}
	var progress Progress
	if len(page) == q.Limit {
		progress.Next = page[len(page)-1].ID
	}
	err = r.core.Store.View(ctx, func(tx *store.Tx) error {
		progress.People = []Person{}
		for i := range page {
			s := &page[i]
			if s.State == accounts.Revoked || s.Purged || q.Group != "" && !federation.InGroup(s.Attributes, q.Group) {
				continue
			}
			p, err := r.person(tx, s)
			if err != nil {
				return err
			}
			if p.Postal == "" {
				p.Postal = first(s, q.Postal)
			}
			progress.People = append(progress.People, p)
		}
		return nil
	})
	return progress, err
}

func first(s *accounts.Subscriber, names ...string) string {
	for _, name := range names {
		if values := federation.ValuesOf(s.Attributes, name); len(values) > 0 {
			return values[0]
		}
	}
	return ""
}

func (r *Rollout) person(tx *store.Tx, s *accounts.Subscriber) (Person, error) {
	stage, err := r.stage(tx, s)
	return Person{
		ID: s.ID, Username: s.Username, Stage: stage, Joiner: s.Unenrolled(),
		Name: first(s, "displayName", "cn"), Email: s.InvitationAddress(r.core.Now()), Postal: s.Postal,
		InvitedAt: s.Invitation.Sent.Truncate(time.Second), DueAt: s.SecondFactorFrom(r.core.Profile()), OwnDueAt: s.SecondFactorDue,
	}, err
}

func (r *Rollout) stage(tx *store.Tx, s *accounts.Subscriber) (Stage, error) {
	if !s.MayLogIn() {
		return Barred, nil
	}
	if has, err := r.login.HasSecondFactor(tx, s); err != nil || has {
		return Done, err
	}
	level, err := r.login.AccountLevel(tx, s)
	now, invitation := r.core.Now(), s.Invitation
	good := now.Before(invitation.Expires) && (len(invitation.CodeHash) > 0 || !r.core.Profile().Levels.BindAtAAL2)
	if s.Unenrolled() {
		good = now.Before(s.Enrolment.Expires)
	}
	unprinted := invitation.Sent.IsZero() && !invitation.Expires.IsZero()
	switch {
	case !changes.Account{Level: level, GaveUp: s.GaveUpSecondFactor()}.Invitable(), !s.Unenrolled() && len(s.InForce(now)) == 0:
		return NeedsRegistrar, err
	case good && !unprinted, r.enrolling(s):
		return Outstanding, err
	case invitation.Sent.IsZero():
		return Uninvited, err
	}
	return Lapsed, err
}

// enrolling reports whether an enrolment code's session may be under way, which a new code would end.
func (r *Rollout) enrolling(s *accounts.Subscriber) bool {
	return s.Unenrolled() && s.Enrolment.Open && r.core.Now().Before(s.LastLogin.Add(r.core.Profile().Enrolment.SessionLifetime.Duration))
}
