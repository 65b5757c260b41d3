package federation

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// consents is keyed by the subscriber's ID and then the consent's.
const consents store.Table[Consent] = "consents"

// A Consent is a subscriber's remembered choice for one relying party.
type Consent struct {
	ID    string `json:"id"`
	Party string `json:"party"`
	Name  string `json:"name,omitempty"`
	// Bundle is a digest of all that was shown. The choice holds for nothing else.
	Bundle   string    `json:"bundle"`
	Released []string  `json:"released"`
	Declined []string  `json:"declined"`
	Given    time.Time `json:"given"`
}

// A Choice is the subscriber's answer about a request's attributes.
type Choice struct {
	// Release names the attributes agreed to. If it is nil, a remembered choice
	// applies, and without one nothing is agreed to.
	Release  []string
	Remember bool
	// Shown, if set, is that of the prompt that the subscriber saw.
	Shown string
}

// Check refuses a choice that makes no sense whatever it is about.
func (c Choice) Check() error {
	switch {
	case len(c.Release) > 4*maxRelease:
		return refusal.BadRequest("release names %d attributes, over the limit of %d", len(c.Release), 4*maxRelease)
	case c.Remember && c.Release == nil:
		return refusal.BadRequest("remember needs the choice to remember: send release too")
	}
	return nil
}

// A Prompt is what to show a subscriber before they choose.
type Prompt struct {
	Party  *RelyingParty
	Bundle []Attribute
	// Decided is true if the bundle is empty, or a remembered choice or a waiver covers it.
	Decided bool
	// Shown stands for this bundle, of this subscriber, at this relying party.
	Shown string
}

// Prompt returns the values that a request would release. It shows them only to
// a session that could have them released.
func (f *Federation) Prompt(ctx context.Context, token login.SessionToken, handle string) (prompt Prompt, err error) {
	err = f.core.Store.View(ctx, func(tx *store.Tx) error {
		r, party, err := Pending[Request](f, tx, handle)
		if err != nil {
			return err
		}
		if r.Failure != "" {
			return unmeetable(r.Failure)
		}
		g, err := f.Grant(tx, token, r, party)
		if err != nil {
			return err
		}
		_, undecided, err := f.Agreed(tx, g, Choice{})
		prompt = Prompt{Party: party, Bundle: g.Bundle, Decided: !undecided, Shown: f.shown(g)}
		return err
	})
	return prompt, err
}

func (f *Federation) consentID(g Grant) string {
	return f.consentOf(g.Session.Subscriber.ID, g.Party.ID)
}

func (f *Federation) consentOf(subscriber, party string) string {
	return f.Derive("consent", subscriber, party)
}

// Digest covers each attribute's name, need and values, in any order.
func (f *Federation) Digest(bundle []Attribute) string {
	var each []string
	for _, a := range bundle {
		parts := []string{"attribute", a.Name, strconv.FormatBool(a.Required)}
		each = append(each, f.Derive(append(parts, slices.Sorted(slices.Values(a.Values))...)...))
	}
	slices.Sort(each)
	return f.Derive(append([]string{"bundle"}, each...)...)
}

func (f *Federation) shown(g Grant) string {
	return f.Derive("prompt", f.consentID(g), f.Digest(g.Bundle))
}

// Agreed returns the part of the bundle that may leave. It is undecided if
// there is something to choose and the subscriber has never chosen.
func (f *Federation) Agreed(tx *store.Tx, g Grant, choice Choice) (released []Attribute, undecided bool, err error) {
	if choice.Shown != "" && choice.Shown != f.shown(g) {
		return nil, false, refusal.New(refusal.Conflict, "prompt_outdated", "the attributes or the subscriber changed after the prompt: prompt again")
	}
	if choice.Release == nil && g.askAgain {
		return nil, true, nil
	}
	if choice.Release == nil && f.waived(g.Party) {
		return slices.Clone(g.Bundle), false, nil
	}
	if choice.Release == nil && len(g.Bundle) > 0 {
		earlier, err := consents.Get(tx, g.Session.Subscriber.ID+f.consentID(g))
		if errors.Is(err, store.ErrNotFound) || err == nil && (earlier.Bundle != f.Digest(g.Bundle) || g.withheld(earlier.Released) != "") {
			return nil, true, nil
		} else if err != nil {
			return nil, false, err
		}
		choice.Release = earlier.Released
	}
	return slices.DeleteFunc(slices.Clone(g.Bundle), func(a Attribute) bool { return !Lists(choice.Release, a.Name) }), false, nil
}

// waived reports whether an officer's word stands for each subscriber's at a relying party.
func (f *Federation) waived(party *RelyingParty) bool {
	return party.Policy.WaiveConsent && f.core.Profile().Federation.ConsentWaivers
}

// withheld returns an attribute that an officer insists on and a choice leaves out, or "".
func (g Grant) withheld(release []string) string {
	for _, a := range g.Bundle {
		if g.Party.Policy.insistsOn(a.Name) && !Lists(release, a.Name) {
			return a.Name
		}
	}
	return ""
}

// settle refuses a choice that holds back what an officer insists on, and keeps the remembered choice in step.
func (f *Federation) settle(ctx context.Context, tx *store.Tx, g Grant, choice Choice) error {
	if g.withheld(choice.Release) != "" {
		released, _, err := f.Agreed(tx, g, choice)
		if err != nil {
			return err
		}
		if name := g.withheld(namesOf(released)); name != "" {
			return refusal.About(g.Session.Subscriber.ID, refusal.New(refusal.Conflict, "consent_required",
				"this service cannot be used without %s: prompt, and agree to it or end the login", name))
		}
	}
	switch {
	case choice.Remember:
		return f.remember(ctx, tx, g, choice)
	case choice.Release == nil && f.waived(g.Party):
		// An earlier choice no longer says what is sent, and must not outlast the waiver.
		_, err := f.forget(ctx, tx, g.Session.Subscriber.ID, g.Party.ID, "waived")
		return err
	}
	return nil
}

func namesOf(attributes []Attribute) (names []string) {
	for _, a := range attributes {
		names = append(names, a.Name)
	}
	return names
}

// forget drops a remembered choice, if there is one, for a cause other than the subscriber's wish.
func (f *Federation) forget(ctx context.Context, tx *store.Tx, subscriber, party, cause string) (bool, error) {
	key := subscriber + f.consentOf(subscriber, party)
	c, err := consents.Get(tx, key)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	event := c.event("consent.withdraw", subscriber)
	event.Cause = cause
	return true, errors.Join(consents.Delete(tx, key), f.core.Audit.Append(ctx, tx, event))
}

// Remembers reports whether a remembered choice, or a waiver, still stands for a grant.
func (f *Federation) Remembers(tx *store.Tx, g Grant) (bool, error) {
	if f.waived(g.Party) {
		return true, nil
	}
	_, err := consents.Get(tx, g.Session.Subscriber.ID+f.consentID(g))
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

func (f *Federation) remember(ctx context.Context, tx *store.Tx, g Grant, choice Choice) error {
	c := Consent{
		ID: f.consentID(g), Party: g.Party.ID, Name: g.Party.Name, Bundle: f.Digest(g.Bundle),
		Released: []string{}, Declined: []string{}, Given: f.core.Now().UTC(),
	}
	for _, a := range g.Bundle {
		if Lists(choice.Release, a.Name) {
			c.Released = append(c.Released, a.Name)
		} else {
			c.Declined = append(c.Declined, a.Name)
		}
	}
	subscriber := g.Session.Subscriber.ID
	return errors.Join(consents.Put(tx, subscriber+c.ID, c), f.core.Audit.Append(ctx, tx, c.event("consent.give", subscriber)))
}

func (c Consent) event(kind, subscriber string) audit.Event {
	return audit.Event{Kind: kind, Subject: subscriber, Details: map[string]string{
		"relying_party": c.Party, "attributes": strings.Join(c.Released, ","),
	}}
}

// owner returns the ID of the subscriber who has logged in to a session.
func (f *Federation) owner(tx *store.Tx, token login.SessionToken) (string, error) {
	session, err := f.login.Session(tx, token)
	if err != nil {
		return "", err
	}
	return session.Subscriber.ID, session.Require(tx, authenticators.AAL1, time.Time{})
}

// Consents returns the remembered choices of a session's subscriber, newest first.
func (f *Federation) Consents(ctx context.Context, token login.SessionToken) (given []Consent, err error) {
	err = f.core.Store.View(ctx, func(tx *store.Tx) error {
		subscriber, err := f.owner(tx, token)
		if err != nil {
			return err
		}
		rows, err := consents.Scan(tx, store.Range{Prefix: subscriber})
		given = make([]Consent, len(rows))
		for i, row := range rows {
			given[i] = row.Value
		}
		return err
	})
	slices.SortStableFunc(given, func(a, b Consent) int { return b.Given.Compare(a.Given) })
	return given, err
}

// Withdraw forgets a choice, so that the subscriber is asked again.
func (f *Federation) Withdraw(ctx context.Context, token login.SessionToken, id string) error {
	return f.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		subscriber, err := f.owner(tx, token)
		if err != nil {
			return err
		}
		c, err := consents.Get(tx, subscriber+id)
		if errors.Is(err, store.ErrNotFound) {
			return refusal.About(subscriber, refusal.New(refusal.NotFound, "no_such_consent", "the subscriber has no such consent"))
		} else if err != nil {
			return err
		}
		return errors.Join(consents.Delete(tx, subscriber+id), f.core.Audit.Append(ctx, tx, c.event("consent.withdraw", subscriber)))
	})
}

// Forget deletes a subscriber's consents and what each protocol keeps, a part at a time.
func (f *Federation) Forget(tx *store.Tx, subscriber string) (more bool, err error) {
	const part = store.MaxWrites / 2
	rows, err := consents.Scan(tx, store.Range{Prefix: subscriber, Limit: part})
	errs := []error{err}
	for _, protocol := range f.protocols {
		errs = append(errs, protocol.ForgetSubscriber(tx, subscriber))
	}
	for _, row := range rows {
		errs = append(errs, consents.Delete(tx, row.Key))
	}
	return len(rows) == part, errors.Join(errs...)
}
