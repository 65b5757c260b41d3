package samlidp

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const (
	// expiryNotice is how long before metadata expires an officer is told.
	expiryNotice = 14 * 24 * time.Hour
	// refreshPatience is four rounds of the packaged timer, and an hour.
	refreshPatience = 25 * time.Hour
	lookEvery       = time.Hour
)

// warnOfExpiry leaves the date of a whole aggregate to warnOfFile.
func (j *job) warnOfExpiry(party *federation.RelyingParty) []string {
	until := metadata(party).ValidUntil
	if until.IsZero() || j.refreshing {
		return nil
	}
	if j.edition.Aggregate && until.Equal(j.edition.ValidUntil) {
		j.expires = true
		return nil
	}
	return []string{expiryWarning(until)}
}

func expiryWarning(until time.Time) string {
	return fmt.Sprintf("its metadata expires on %s (validUntil), and logins stop then: refresh it from its URL, or set --ignore-expiry", instant(until))
}

func (j *job) warnOfFile() {
	warnings := []Remark{}
	if j.expires {
		warnings = append(warnings, Remark{Reason: expiryWarning(j.edition.ValidUntil)})
	}
	if j.source != nil && len(j.source.Signers) > 0 && j.edition.ValidUntil.IsZero() && j.edition.Published.IsZero() {
		warnings = append(warnings, Remark{Reason: "it has neither a validUntil nor a creationInstant, so an older edition cannot be told from a newer"})
	}
	j.result.Warnings = append(warnings, j.result.Warnings...)
}

// Watch keeps the alerts about metadata true. It reads every relying party, so it does so
// once an hour and after an import, however often it is called.
func (p *Provider) Watch(ctx context.Context) error {
	now := p.core.Now()
	if now.Unix() < p.nextLook.Load() {
		return nil
	}
	p.nextLook.Store(now.Add(lookEvery).Unix())
	all, err := p.Sources(ctx)
	if err != nil {
		return err
	}
	expiring, err := p.expiring(ctx, all, now)
	if err != nil {
		return err
	}
	return errors.Join(p.alert(ctx, "saml_metadata_expiring", expiring), p.alert(ctx, "saml_metadata_not_refreshed", neglected(all, now)))
}

// alert closes the alert of a kind if there is nothing to say.
func (p *Provider) alert(ctx context.Context, kind, detail string) error {
	if detail == "" {
		return alerts.DismissFailure(ctx, p.core, kind)
	}
	return p.core.Store.Update(ctx, func(tx *store.Tx) error { return alerts.Raise(ctx, p.core, tx, kind, "", detail) })
}

func (p *Provider) expiring(ctx context.Context, all []Source, now time.Time) (detail string, err error) {
	var count int
	var first *saml.ServiceProvider
	err = p.fed.EachParty(ctx, func(party *federation.RelyingParty) error {
		sp := metadata(party)
		if sp == nil || sp.ValidUntil.IsZero() || sp.ValidUntil.Sub(now) > expiryNotice {
			return nil
		}
		var m member
		if err := p.core.Store.View(ctx, func(tx *store.Tx) (err error) {
			m, err = members.Get(tx, p.fed.PartyKey(party.ID))
			return err
		}); err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		// A followed source's dates are always near. It is late once half their time has gone.
		if slices.ContainsFunc(all, func(s Source) bool {
			return s.ID == m.Source && s.Followed && sp.ValidUntil.Sub(now) > now.Sub(s.Renewed)
		}) {
			return nil
		}
		if count++; first == nil || sp.ValidUntil.Before(first.ValidUntil) {
			first = sp
		}
		return nil
	})
	if err != nil || count == 0 {
		return "", err
	}
	return fmt.Sprintf("Relying parties whose SAML metadata expires soon or has expired: %d. Logins to the first, %.200s, stop on %s. "+
		"See keyward relying-party list; import newer metadata, or set --ignore-expiry.", count, first.EntityID, instant(first.ValidUntil)), nil
}

func neglected(all []Source, now time.Time) (detail string) {
	var names []string
	for _, s := range all {
		if s.Held != "" || s.Followed && now.Sub(s.Loaded) > refreshPatience {
			names = append(names, s.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "These sources of SAML metadata have not been refreshed for a day, or wait for an officer: " + federation.Abridge(names) +
		". See keyward saml source list, and journalctl -u keyward-refresh."
}
