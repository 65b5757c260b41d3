package federation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// A Preview says what a relying party would be sent about a subscriber who agreed to all of it, or why nothing.
type Preview struct {
	RelyingParty string    `json:"relying_party"`
	Subscriber   string    `json:"subscriber"`
	Username     string    `json:"username"`
	Refusals     []Barrier `json:"refusals" doc:"Each thing that rules out an assertion. Unless it is empty, nothing would be sent."`
	AllowedBy    string    `json:"allowed_by,omitempty" doc:"The first rule that lets them in, or anyone."`
	Subject      string    `json:"subject,omitempty" doc:"The NameID or sub. Absent if it is made anew for each session."`
	Format       string    `json:"format,omitempty" doc:"Of a NameID."`
	Attributes   []Sent    `json:"attributes"`
	Consent      string    `json:"consent,omitempty" doc:"asked, remembered or waived. Absent if there is nothing to agree to."`
	Notes        []string  `json:"notes,omitempty"`
}

// A Barrier is one reason why a subscriber gets no assertion.
type Barrier struct {
	Code   string `json:"code"`
	Detail string `json:"detail"`
}

// Sent is one attribute or claim, under the name that the relying party sees.
type Sent struct {
	Name   string   `json:"name"`
	From   string   `json:"from,omitempty" doc:"The subscriber's attribute. Absent for a fixed value."`
	Values []string `json:"values"`
}

// A Previewer is a Protocol that adds to the preview of its own relying parties.
type Previewer interface {
	Preview(p *Preview, s *accounts.Subscriber, party *RelyingParty) error
}

// Preview signs nothing, and writes only its audit event.
func (f *Federation) Preview(ctx context.Context, id, username string) (p Preview, err error) {
	if err := accounts.CheckLine("username", username, accounts.MaxName); err != nil {
		return Preview{}, err
	}
	err = f.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		party, err := f.PartyIn(tx, id)
		if err != nil {
			return err
		}
		s, err := f.accounts.Find(tx, username)
		if errors.Is(err, store.ErrNotFound) {
			return refusal.New(refusal.NotFound, "no_such_subscriber", "no subscriber has the username %q", username)
		} else if err != nil {
			return err
		}
		p = Preview{RelyingParty: party.ID, Subscriber: s.ID, Username: s.Username, Refusals: []Barrier{}, Attributes: []Sent{}}
		p.AllowedBy, _ = f.admittedBy(s, party)
		if err := f.previewBarriers(tx, &p, s, party); err != nil {
			return err
		}
		if asker, ok := party.Registration.(Asker); ok && len(p.Refusals) == 0 {
			if err := f.previewAttributes(tx, &p, s, party, asker); err != nil {
				return err
			}
		}
		for _, protocol := range f.protocols {
			if own, ok := protocol.(Previewer); ok {
				if err := own.Preview(&p, s, party); err != nil {
					return err
				}
			}
		}
		return f.core.Audit.Append(ctx, tx, audit.Event{Kind: "relying_party.preview", Subject: s.ID, Details: map[string]string{"relying_party": id}})
	})
	return p, err
}

func (p *Preview) bar(code, format string, args ...any) {
	p.Refusals = append(p.Refusals, Barrier{code, fmt.Sprintf(format, args...)})
}

func (p *Preview) note(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}

func (f *Federation) previewBarriers(tx *store.Tx, p *Preview, s *accounts.Subscriber, party *RelyingParty) error {
	outline, unservable := f.Outline(party)
	if until := outline.ValidUntil; !until.IsZero() && !f.core.Now().Before(until) {
		p.bar("policy_unmet", "its metadata expired at %s", until.UTC().Format(time.RFC3339))
	}
	if p.AllowedBy == "" {
		p.bar(CodeNotAllowed, "the account meets no rule of allow: %s", party.Policy.Rules())
	}
	for _, err := range []error{unservable, f.checkSubject(tx, s, party), s.Owes()} {
		if code := refusal.Code(err); code != "" {
			p.bar(code, "%v", err)
		} else if err != nil {
			return err
		}
	}

	state, err := f.statusOf(tx, s)
	if err != nil {
		return err
	}
	level, err := f.login.AccountLevel(tx, s)
	switch own, _ := s.Status(); {
	case !s.MayLogIn() || own == accounts.Pending:
		p.bar("cannot_log_in", "the account is %s", own)
	case state != accounts.Active && s.Owes() == nil:
		p.bar("cannot_log_in", "the account has no authenticator that works now")
	case level < party.Policy.MinAAL:
		p.bar("step_up_required", "it needs %s, and the account's authenticators reach %s", party.Policy.MinAAL, level)
	}
	return err
}

func (f *Federation) previewAttributes(tx *store.Tx, p *Preview, s *accounts.Subscriber, party *RelyingParty, asker Asker) error {
	usual := asker.UsualRequest(party)
	g := Grant{Party: party, Session: &login.Session{Subscriber: s}, Bundle: f.bundle(s, party, usual.Wanted)}
	released, undecided, err := f.Agreed(tx, g, Choice{})
	switch {
	case err != nil:
		return err
	case len(g.Bundle) == 0:
	case undecided:
		p.Consent, released = "asked", g.Bundle
	case f.waived(party):
		p.Consent = "waived"
	default:
		p.Consent = "remembered"
	}
	for _, a := range party.Policy.spelling(released) {
		sent := Sent{Name: a.As, Values: a.Values}
		if slices.Contains(namesOf(released), a.Name) {
			sent.From = a.Name
		}
		p.Attributes = append(p.Attributes, sent)
	}

	wanted := party.Wants(usual.Wanted)
	for _, name := range party.Policy.Release {
		switch {
		case Lists(namesOf(released), name), namesAssurance(name):
		case !slices.ContainsFunc(wanted, func(w Wanted) bool { return w.Name == name }):
			p.note("%s is not sent: the relying party does not ask for it", name)
		case Lists(namesOf(g.Bundle), name):
			p.note("%s is not sent: the person has declined it", name)
		case len(f.values(s, party, name)) > 0:
			p.note("%s is not sent: none of the account's groups passes the filter", name)
		default:
			p.note("%s is not sent: the account has no value", name)
		}
	}
	if f.statesLevels(g.Session, party) {
		p.note("%s also states the levels, which depend on the login", asker.UsualName(party.Policy, AssuranceAttribute))
	}

	p.Subject, p.Format = f.Persistent(s, party), string(usual.Format)
	if usual.Format == saml.Transient {
		p.Subject = ""
	}
	if usual.Open {
		p.note("a request can ask for another NameID format, unless name_id fixes one")
	}
	if usual.Open && usual.Format != saml.Email && party.Policy.NamesByAddress() {
		address, err := f.Address(tx, g, f.bundle(s, party, Want(nil, Mail, true)))
		p.note("a request for an email NameID gets %s", cmp.Or(address, "InvalidNameIDPolicy, since the account has no address of its own"))
		return err
	}
	if usual.Format == saml.Email {
		address, err := f.Address(tx, g, released)
		if p.Subject = cmp.Or(address, p.Subject); address == "" {
			p.Format = string(saml.Persistent)
			p.note("there is no address for its NameID: a request that insists on one may be refused")
		}
		return err
	}
	return nil
}
