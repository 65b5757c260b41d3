// Package aftermath makes a database that came from a backup safe to serve. A
// backup knows nothing of what was revoked or spent after it was made, so this
// package takes rights away, from a newer audit export where there is one and
// from caution where there is not. It never grants any.
package aftermath

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/backup"
	"github.com/keyward/keyward/internal/keys/keyring"
)

// Later is what an appliance did after a backup. The zero Later knows nothing.
type Later struct {
	until time.Time
	// subscribers and authenticators hold the state that each was last put in,
	// if that took something away.
	subscribers, authenticators map[string]accounts.State
	// shut holds those whom their source shut, apart from any state that others put them in.
	shut map[string]accounts.Shut
	// uses counts the logins with each authenticator.
	uses map[string]uint64
	// dates has the last that was set for each subscriber's second factor.
	dates map[string]string
	// withdrawals are the other events that took trust away.
	withdrawals []audit.Event
	// narrowings are the events that may have taken a part of something away.
	narrowings []audit.Event
	// updates changed subscribers' attributes.
	updates []audit.Event
	// parties holds the relying parties about which something was decided.
	parties map[string]bool
	// handover is when the custodians were last changed, if they were.
	handover time.Time
	// secretKeys were made after the backup, and the front end may have used them.
	secretKeys []string
	// lost counts the changes that are not made again, by kind.
	lost map[string]int
}

// Read verifies an audit export, checks that it continues the log in the backup
// without a gap, and returns what it says of the time after.
func Read(export io.Reader, keys audit.Keys, from backup.Info) (Later, error) {
	l := Later{
		subscribers: map[string]accounts.State{}, authenticators: map[string]accounts.State{},
		shut: map[string]accounts.Shut{}, uses: map[string]uint64{}, lost: map[string]int{}, dates: map[string]string{},
		parties: map[string]bool{},
	}
	until, err := backup.Since(export, keys, from, func(e audit.Event) {
		if e.Outcome == audit.Success {
			l.note(e)
		}
	})
	if err != nil {
		return Later{}, err
	}
	l.until = until
	return l, nil
}

// Until returns when the export was signed, or the zero time.
func (l Later) Until() time.Time { return l.until }

// Handover returns when the backup's custodians were replaced, or the zero time.
func (l Later) Handover() time.Time { return l.handover }

func (l *Later) note(e audit.Event) {
	if _, ok := narrowingOf(e.Kind); ok {
		l.narrowings = append(l.narrowings, e)
	}
	if decidesOnParty(e) {
		l.parties[e.Subject] = true
	}
	if e.Kind == "subscriber.update" {
		l.updates = append(l.updates, e)
	}
	noun, verb, _ := strings.Cut(e.Kind, ".")
	states, id := l.subscribers, e.Subject
	if noun == "authenticator" {
		states, id = l.authenticators, e.Details["authenticator"]
	}
	taken, takes := map[string]accounts.State{
		"revoke": accounts.Revoked, "suspend": accounts.Suspended, "expire": accounts.Expired, "lock": accounts.Locked,
	}[verb]
	switch person := noun == "subscriber" || noun == "authenticator"; {
	case e.Kind == "subscriber.authenticate":
		for used := range strings.SplitSeq(e.Details["authenticators"], ",") {
			l.uses[used]++
		}
	case e.Kind == rollout.DateEvent:
		l.dates[id] = e.Details["from"]
	case e.Kind == "custodians.replace":
		l.handover = e.Time
	case noun == "key" && (verb == "create" || verb == "rotate") && strings.HasPrefix(e.Subject, string(keyring.Secret)+"-"):
		l.secretKeys = append(l.secretKeys, e.Subject)
	case e.Kind == "consent.withdraw": // its narrowing is the whole of it
	case e.Kind == "subscriber.shut", e.Kind == "subscriber.suspend" && e.Details["by"] == accounts.CauseSource:
		l.shut[id] = accounts.Shut(e.Cause)
	case e.Kind == "subscriber.open":
		delete(l.shut, id)
	case person && takes:
		states[id] = taken
	case person && (verb == "unlock" && states[id] == accounts.Locked || verb == "resume" && states[id] == accounts.Suspended):
		delete(states, id)
	case withdrawal(e.Kind) != nil:
		l.withdrawals = append(l.withdrawals, e)
	case !slices.Contains([]string{"session", "status", "saml", "oidc", "request", "backup", "alert", "appliance", "audit", "proposal"}, noun):
		l.lost[e.Kind]++
	}
}

// Options are the choices that a plan makes.
type Options struct {
	// KeepLookupCodes keeps every list of look-up codes that is not known to
	// have been used, even if no export says which were.
	KeepLookupCodes bool
}

// Settle changes a restored appliance that is not serving yet, and returns in
// sentences what it did and what may have been lost.
func Settle(ctx context.Context, core *appliance.Core, from backup.Info, later Later, options Options) ([]string, error) {
	s := &settlement{core: core, later: later, options: options, now: core.Now()}
	if err := s.settleAccounts(ctx); err != nil {
		return nil, fmt.Errorf("making the accounts safe: %w", err)
	}
	absent, err := s.keepOut(ctx)
	if err != nil {
		return nil, err
	}
	for _, e := range later.withdrawals {
		if _, done := slices.BinarySearch(absent, e.Subject); done && e.Kind == "relying_party.remove" {
			continue
		}
		if err := s.withdraw(ctx, e); err != nil {
			return nil, fmt.Errorf("applying event %d (%s) again: %w", e.Seq, e.Kind, err)
		}
	}
	if err := s.narrow(ctx); err != nil {
		return nil, err
	}
	if err := s.nameUnusable(ctx); err != nil {
		return nil, fmt.Errorf("looking for clients that are left unusable: %w", err)
	}
	return s.findings(from), nil
}

type settlement struct {
	core    *appliance.Core
	later   Later
	options Options
	now     time.Time

	counts    counts
	withdrawn []string
}

func (s *settlement) findings(from backup.Info) []string {
	c, made := s.counts, from.Created.UTC().Format(time.RFC3339)
	found := []string{
		fmt.Sprintf("Subscribers restored: %d. All sessions, challenges and requests under way have ended.", c.subscribers),
		"Every time-based code up to the present is spent, so an app's codes work again within a minute.",
	}
	add := func(n int, format string) {
		if n > 0 {
			found = append(found, fmt.Sprintf(format, n))
		}
	}
	add(c.enrolmentCodes, "Enrolment codes made void, since they may have been used: %d. A registrar must issue new ones.")
	add(c.invitations, "Invitations to add a second factor made void: %d. Run keyward rollout invite again.")
	add(c.dates, "Dates from which a second factor is required, set again: %d.")
	add(c.lookupRevoked, "Lists of look-up codes revoked, since they may hold used codes: %d. Their owners must print new ones.")
	add(c.lookupKept, "Lists of look-up codes kept as the plan says: %d. A code used after the backup works once more.")
	add(c.counters, "Counter-based tokens: %d. A code used after the backup may work once more, until the token's next login; a token far ahead must be resynchronised.")
	found = append(found, s.withdrawn...)
	if s.later.until.IsZero() {
		return append(found, fmt.Sprintf("LOST: everything after %s (audit event %d). With no audit export, whatever was revoked, "+
			"suspended or replaced since then works again, old passwords included: revoke it again from your other records.", made, from.AuditSize))
	}
	found = append(found, fmt.Sprintf("From the audit export, subscribers revoked, suspended or locked again: %d; authenticators: %d.", c.subscribersBarred, c.authenticatorsBarred))
	add(c.passwords, "Passwords that were replaced after the backup, and so are revoked with no successor: %d.")
	if at := s.later.handover; !at.IsZero() {
		found = append(found, fmt.Sprintf("THE CUSTODIANS WHO WERE REPLACED at %s ARE BACK IN OFFICE, and the newer shares open nothing here. "+
			"Replace them again now.", at.UTC().Format(time.RFC3339)))
	}
	if keys := s.later.secretKeys; len(keys) > 0 {
		found = append(found, fmt.Sprintf("LOST: the secret keys made after the backup (%s). "+
			"Whatever the front end encrypted under them cannot be read, and must be set anew.", strings.Join(keys, ", ")))
	}
	var lost []string
	for _, kind := range slices.Sorted(maps.Keys(s.later.lost)) {
		lost = append(lost, fmt.Sprintf("%s (%d)", kind, s.later.lost[kind]))
	}
	if len(lost) > 0 {
		found = append(found, fmt.Sprintf("LOST, to be done again from the export: %s.", strings.Join(lost, ", ")))
	}
	return append(found, fmt.Sprintf("LOST: whatever happened after %s, where the export ends. Keep the export: "+
		"it is the only record of the events after number %d, and the restored log numbers its own from there.",
		s.later.until.UTC().Format(time.RFC3339), from.AuditSize))
}
