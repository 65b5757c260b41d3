package importer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// imports holds, for each imported subscriber, the marks of every
	// authenticator that an import gave them. So one that was revoked since never comes back.
	imports store.Table[[][]byte] = "imports"
	// nameIDs maps the blind index of an imported NameID to its subscriber, for good.
	nameIDs store.Table[[]byte] = "imported-name-ids"
)

// A plan is what an import would add.
type plan struct {
	// subscriber has no ID yet if it is new.
	subscriber *accounts.Subscriber
	marks      [][]byte
	items      []*item
	// parties are the relying parties whose NameIDs are new.
	parties []string
	// left says why an update does not take the row's new authenticators and NameIDs.
	left error
}

func conflict(format string, args ...any) error {
	return refusal.New(refusal.Conflict, "import_conflict", format, args...)
}

func (im *Importer) plan(tx *store.Tx, a *arrival) (todo plan, err error) {
	s, marks, err := im.match(tx, a)
	switch {
	case errors.Is(err, store.ErrNotFound) && a.Shut != "":
		return plan{}, conflict("the account is %s in the old system", a.Shut.Words())
	case errors.Is(err, store.ErrNotFound):
		s = &accounts.Subscriber{Username: a.Username, Attributes: maps.Clone(a.Attributes), State: accounts.Pending}
		return plan{subscriber: s, items: a.items, parties: slices.Sorted(maps.Keys(a.NameIDs))}, nil
	case err != nil:
		return plan{}, err
	}
	todo = plan{subscriber: s, marks: marks}
	if err = todo.extend(a, im.passwords.InDirectory(s)); err != nil && a.Update {
		return plan{subscriber: s, marks: marks, left: err}, nil
	}
	return todo, err
}

// extend plans what a subscriber who is there already gains.
func (p *plan) extend(a *arrival, passwordInDirectory bool) error {
	for _, it := range a.items {
		if !it.among(p.marks) && (it.Method != authenticators.Password || !passwordInDirectory) {
			p.items = append(p.items, it)
		}
	}
	for _, party := range slices.Sorted(maps.Keys(a.NameIDs)) {
		if known, ok := p.subscriber.NameIDs[party]; !ok {
			p.parties = append(p.parties, party)
		} else if known != a.NameIDs[party] {
			return conflict("the subscriber has another NameID at %s", party)
		}
	}
	if len(p.items)+len(p.parties) == 0 {
		return nil
	}
	return p.mayExtend(a)
}

func (p *plan) mayExtend(a *arrival) error {
	s := p.subscriber
	hasPassword := slices.ContainsFunc(s.Authenticators, func(a accounts.Authenticator) bool { return a.Method == authenticators.Password })
	awaited := s.Source.AwaitsPassword && !hasPassword && len(p.items) == p.tally().Passwords
	switch {
	case s.State != accounts.Pending && s.State != accounts.Active:
		return conflict("the subscriber is %s, and gains nothing by import", s.State)
	case !s.LastLogin.IsZero() && !awaited || !s.Enrolment.Expires.IsZero() || s.Enrolment.Open:
		return conflict("the subscriber has logged in or been invited, and gains nothing more by import")
	case !a.isEntryOf(s) && !a.spelledAs(s):
		return otherSpelling(s)
	case hasPassword && p.tally().Passwords > 0:
		return conflict("the subscriber has another password, which an import never replaces")
	}
	return nil
}

func (p *plan) tally() Tally {
	count := map[authenticators.Method]int{}
	for _, it := range p.items {
		count[it.Method]++
	}
	return Tally{count[authenticators.Password], count[authenticators.OTP], count[authenticators.WebAuthn], len(p.parties)}
}

// apply writes nothing for a subscriber whom the row leaves as they are.
func (im *Importer) apply(ctx context.Context, tx *store.Tx, a *arrival, todo plan) (r Result, err error) {
	s := todo.subscriber
	r = Result{Outcome: Present, ID: s.ID, Added: todo.tally()}
	changed := false
	switch {
	case s.ID == "":
		r.Outcome, err = Imported, im.insert(ctx, tx, a, s)
	case a.Update:
		changed, err = im.update(ctx, tx, a, todo, &r)
	default:
		r.Difference = im.compare(a, todo).orNil()
		if a.Shut != "" && s.Source.Shut == "" {
			r.Outcome, r.Reason = Skipped, "the account is "+a.Shut.Words()+" in the old system, and still open here"
		}
	}
	if err == nil && (r.Outcome == Imported || r.Added != Tally{}) {
		if r.Outcome == Present {
			r.Outcome = Extended
		}
		changed, err = true, im.add(ctx, tx, a, todo, r.Outcome)
	}
	r.ID = s.ID
	if err != nil || !changed {
		return r, err
	}
	return r, im.accounts.Put(tx, s)
}

// insert stores a newcomer with every restriction that the source has.
func (im *Importer) insert(ctx context.Context, tx *store.Tx, a *arrival, s *accounts.Subscriber) error {
	s.Source = accounts.Source{Followed: a.follow(), ReadAt: a.ReadAt, Supplies: slices.Sorted(maps.Keys(a.Attributes)), Demands: a.Demands()}
	if a.OnlySecondFactors() {
		// Alone they must neither open a service nor choose the password.
		s.Source.AwaitsPassword, s.Floor, s.SecondFactorDue = true, authenticators.AAL2, im.core.Now().UTC()
	}
	err := im.accounts.Insert(tx, s)
	if refusal.Code(err) == "username_taken" {
		return nameReused()
	}
	if err == nil && a.Entry != "" {
		err = im.accounts.Link(tx, s, a.Entry)
	}
	if err == nil && im.wantsPassword(s) {
		err = im.givePassword(ctx, tx, s)
	}
	return err
}

// add sends no notice: these are the authenticators that the person had already.
func (im *Importer) add(ctx context.Context, tx *store.Tx, a *arrival, todo plan, outcome Outcome) error {
	s := todo.subscriber
	event := audit.Event{Kind: "subscriber.import", Subject: s.ID, Details: map[string]string{"outcome": string(outcome)}}
	note := func(name, value string) { event.Details[name] = strings.TrimSpace(event.Details[name] + " " + value) }
	for _, it := range todo.items {
		if err := im.bind(ctx, tx, s, it.Authenticator, a.DryRun); err != nil {
			return err
		}
		todo.marks = append(todo.marks, it.mark)
		note(string(it.Method), it.ID)
	}
	for _, party := range todo.parties {
		if err := im.claimNameID(tx, s, party, a.NameIDs[party]); err != nil {
			return err
		}
		note("name_ids", party)
	}
	s.Source.AwaitsPassword = s.Source.AwaitsPassword && s.Password() == nil
	// What comes in brings its restrictions, even without an update.
	if a.MustAddFactor && im.mayDemandFactor(a, s) {
		s.SecondFactorDue = im.core.Now().UTC()
	}
	if !s.Source.Followed {
		s.Source.Until = policy.Earlier(s.Source.Until, a.Until.UTC())
	}
	return errors.Join(imports.Put(tx, s.ID, todo.marks), im.core.Audit.Append(ctx, tx, event))
}

func (im *Importer) bind(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, a accounts.Authenticator, dryRun bool) (err error) {
	switch {
	case a.WebAuthn != nil:
		err = im.keys.Claim(ctx, tx, s, &a)
	case a.Password != nil:
		err = im.core.Keys.StillActive(tx, a.Pepper)
	case a.Seed != nil:
		err = im.core.Keys.StillCurrent(tx, *a.Seed)
	case !dryRun:
		err = errors.New("the subscriber changed during the import")
	}
	if err == nil && s.State == accounts.Pending {
		err = s.Become(accounts.Active)
	}
	if err != nil {
		return err
	}
	a.Bound = im.core.Now().UTC()
	return s.Add(a, a.Bound)
}

// NameIDKey is the same for NameIDs that a relying party might confuse. Some
// compare them without regard to case.
func NameIDKey(party, nameID string) string { return party + "\x00" + strings.ToLower(nameID) }

func (im *Importer) claimNameID(tx *store.Tx, s *accounts.Subscriber, party, nameID string) error {
	key := im.core.Store.Blind("imported name id", NameIDKey(party, nameID))
	switch _, err := nameIDs.Get(tx, key); {
	case err == nil:
		return conflict("the NameID at %s is or was another subscriber's", party)
	case !errors.Is(err, store.ErrNotFound):
		return err
	}
	if s.NameIDs == nil {
		s.NameIDs = map[string]string{}
	}
	s.NameIDs[party] = nameID
	return nameIDs.Put(tx, key, []byte(s.ID))
}
