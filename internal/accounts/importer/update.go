package importer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A Difference is how a subscriber differs from their source.
type Difference struct {
	RenamedFrom string              `json:"renamed_from,omitempty"`
	Added       accounts.Attributes `json:"added,omitempty"`
	Removed     accounts.Attributes `json:"removed,omitempty"`
	Shut        accounts.Shut       `json:"shut,omitempty"`
	Opened      bool                `json:"opened,omitempty"`
	// Until is nil if it stays, and points to the zero time for never.
	Until              *time.Time `json:"until,omitempty"`
	MustChangePassword bool       `json:"must_change_password,omitempty"`
	PasswordReset      bool       `json:"password_reset,omitempty" doc:"The source has a temporary one in its place, so this one is taken for leaked."`
	MustAddFactor      bool       `json:"must_add_factor,omitempty"`
	Adopted            bool       `json:"adopted,omitempty" doc:"The subscriber begins to follow the directory."`
	DirectoryPassword  bool       `json:"directory_password,omitempty" doc:"The directory's password begins to count."`
}

func (d Difference) orNil() *Difference {
	if d.RenamedFrom == "" && len(d.Added)+len(d.Removed) == 0 && d.Shut == "" && d.Until == nil &&
		!d.Opened && !d.MustChangePassword && !d.MustAddFactor && !d.Adopted && !d.DirectoryPassword {
		return nil
	}
	return &d
}

// governs reports whether the row has a say over a subscriber. A file has none over one who
// follows the directory, and a reading has none once a later one has been taken.
func (im *Importer) governs(a *arrival, s *accounts.Subscriber) bool {
	return s.State != accounts.Revoked && (!s.Source.Followed || a.follow() && !s.Source.ReadSince(a.ReadAt, im.core.Now()))
}

// replacing returns the attributes that the row speaks for.
func (a *arrival) replacing(s *accounts.Subscriber) accounts.Attributes {
	replace := accounts.Attributes{}
	if a.Whole {
		for _, name := range s.Source.Supplies {
			replace[name] = nil
		}
	}
	maps.Copy(replace, a.Attributes)
	return replace
}

// compare changes nothing.
func (im *Importer) compare(a *arrival, todo plan) (d Difference) {
	s := todo.subscriber
	if !im.governs(a, s) {
		return d
	}
	if a.Shut != "" {
		if s.Source.Shut == "" {
			d.Shut = a.Shut
		}
		return d
	}
	if !a.spelledAs(s) && (a.isEntryOf(s) || a.follow()) {
		d.RenamedFrom = s.Username
	}
	_, values := s.Attributes.After(a.replacing(s), im.same)
	d.Added, d.Removed = values.Added, values.Removed

	// A row lifts only what it would show.
	d.Opened = slices.Contains(a.NotShut, s.Source.Shut)
	if until := a.Until.UTC(); !until.Equal(s.Source.Until) && (!until.IsZero() || slices.Contains(a.NotShut, accounts.ShutExpired)) {
		d.Until, d.Opened = &until, d.Opened || s.Source.Shut == accounts.ShutExpired
	}
	isNew := func(kind func(kinds.Kind) bool) bool {
		return slices.ContainsFunc(a.items, func(it *item) bool { return kind(it.Kind()) && !it.among(todo.marks) })
	}
	followed := *s
	followed.Source.Followed = a.follow()
	if a.MustChangePassword && !s.Source.Demands.NewPassword && s.Password() != nil && !im.passwords.InDirectory(&followed) {
		d.PasswordReset = isNew(kinds.Kind.Knowledge)
		d.MustChangePassword = d.PasswordReset || !s.MustChangePassword()
	}
	tooLate := todo.left != nil && isNew(kinds.Kind.Possession) &&
		!slices.ContainsFunc(s.InForce(im.core.Now()), func(a *accounts.Authenticator) bool { return a.Kind().Possession() })
	d.MustAddFactor = (a.MustAddFactor && !s.Source.Demands.SecondFactor || tooLate) && im.mayDemandFactor(a, &followed)

	d.Adopted = a.follow() && !s.Source.Followed
	d.DirectoryPassword = im.wantsPassword(&followed)
	return d
}

// update takes every restriction, and as much of the rest as it can: a name or an
// address that is taken must not keep a person in a group. The caller stores the subscriber.
func (im *Importer) update(ctx context.Context, tx *store.Tx, a *arrival, todo plan, r *Result) (changed bool, err error) {
	s, d, left := todo.subscriber, im.compare(a, todo), []error{todo.left}
	if !im.governs(a, s) {
		if s.Source.Followed && !a.follow() {
			left = append(left, conflict("the subscriber follows the directory, and no file updates them"))
		}
		r.Reason = reasons(left)
		return false, nil
	}
	replace := a.replacing(s)
	if a.Shut == "" {
		if changed, err = im.link(ctx, tx, a, s); err != nil {
			return false, err
		}
	}
	if d.RenamedFrom != "" {
		if err := im.accounts.RenameIn(ctx, tx, s, a.Username); refusal.Code(err) != "" {
			d.RenamedFrom, left = "", append(left, conflict("the subscriber stays %q: %s", s.Username, err))
		} else if err != nil {
			return false, err
		}
	}
	if len(d.Added)+len(d.Removed) > 0 {
		kept, err := im.supply(ctx, tx, s, replace, &d)
		if err != nil {
			return false, err
		}
		left = append(left, kept)
	}
	if err := im.restrict(ctx, tx, s, d); err != nil {
		return false, err
	}
	r.Reason, r.Difference = reasons(left), d.orNil()
	if r.Difference != nil {
		r.Outcome, s.Source.ReadAt = Updated, a.ReadAt
	}
	return changed || r.Difference != nil, nil
}

func reasons(errs []error) string {
	if err := errors.Join(errs...); err != nil {
		return strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	return ""
}

// link notes which entry a subscriber is, which attributes it supplies and what it demands.
func (im *Importer) link(ctx context.Context, tx *store.Tx, a *arrival, s *accounts.Subscriber) (changed bool, err error) {
	if (a.Entry != "" && !a.isEntryOf(s)) || a.follow() && !s.Source.Followed {
		s.Source.Followed, changed = a.follow(), true
		err = errors.Join(im.accounts.Link(tx, s, a.Entry), im.accounts.Record(ctx, tx, s, accounts.Change{Kind: "subscriber.link"}))
	}
	supplies := slices.Collect(maps.Keys(a.Attributes))
	if !a.Whole {
		supplies = append(supplies, s.Source.Supplies...)
	}
	slices.Sort(supplies)
	if supplies = slices.Compact(supplies); len(supplies) > maxSupplies {
		return false, conflict("the source has supplied more than %d attributes", maxSupplies)
	}
	changed = changed || !slices.Equal(supplies, s.Source.Supplies) || a.Demands() != s.Source.Demands
	s.Source.Supplies, s.Source.Demands = supplies, a.Demands()
	return changed, err
}

// supply leaves the subscriber's addresses as they are if a new one is refused, and returns that refusal.
func (im *Importer) supply(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, replace accounts.Attributes, d *Difference) (kept, err error) {
	after, values := s.Attributes.After(replace, im.same)
	if err = im.accounts.Supply(ctx, tx, s, after); refusal.Code(err) != "" {
		kept = conflict("mail stays as it was: %s", err)
		maps.DeleteFunc(replace, func(name string, _ []string) bool { return im.same(name, "mail") })
		after, values = s.Attributes.After(replace, im.same)
		err = im.accounts.Supply(ctx, tx, s, after)
	}
	d.Added, d.Removed = values.Added, values.Removed
	if err != nil || len(d.Added)+len(d.Removed) == 0 {
		return kept, err
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(d.Added)), maps.Keys(d.Removed))
	slices.Sort(names)
	return kept, im.core.Audit.Append(ctx, tx, audit.Event{
		Kind: "subscriber.update", Subject: s.ID, Details: map[string]string{"attributes": strings.Join(slices.Compact(names), ",")},
	})
}

// restrict makes the subscriber's restrictions the source's.
func (im *Importer) restrict(ctx context.Context, tx *store.Tx, s *accounts.Subscriber, d Difference) error {
	var errs []error
	record := func(c accounts.Change) { errs = append(errs, im.accounts.Record(ctx, tx, s, c)) }
	if d.Until != nil {
		s.Source.Until = *d.Until
		record(accounts.Change{Kind: "subscriber.set_end", Details: map[string]string{"until": d.Until.Format(time.RFC3339)}})
	}
	if d.Shut != "" {
		errs = append(errs, im.accounts.ShutBySource(ctx, tx, s, d.Shut))
	}
	if d.Opened {
		errs = append(errs, im.accounts.OpenBySource(ctx, tx, s))
	}
	if d.PasswordReset {
		s.SessionEpoch++
		errs = append(errs, im.accounts.Distrust(ctx, tx, s, "reset at the source"))
	} else if d.MustChangePassword {
		a := s.Password()
		a.Exposure.Compromised, a.Exposure.OnlyWeak = true, true
		record(accounts.Change{Kind: "authenticator.compromise", Cause: "temporary", Authenticator: a})
	}
	if d.MustAddFactor {
		s.SecondFactorDue = im.core.Now().UTC()
		record(accounts.Change{Kind: "subscriber.demand_factor"})
	}
	if im.wantsPassword(s) {
		errs = append(errs, im.givePassword(ctx, tx, s))
	}
	return errors.Join(errs...)
}

// mayDemandFactor is false where the directory checks the password, and so has its own demand met.
func (im *Importer) mayDemandFactor(a *arrival, s *accounts.Subscriber) bool {
	return (s.SecondFactorDue.IsZero() || s.SecondFactorDue.After(im.core.Now())) && (!a.follow() || !im.passwords.InDirectory(s))
}
