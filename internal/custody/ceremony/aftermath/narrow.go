package aftermath

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/refusal"
)

// A narrowing repeats the part of an event that took something away. An export
// may have thousands of these, so the findings count them and do not list them.
type narrowing struct {
	apply func(*protocols.Set, context.Context, audit.Event) (changed bool, err error)
	// finding has a place for the count.
	finding string
}

func narrowingOf(kind string) (n narrowing, ok bool) {
	switch kind {
	case "consent.withdraw", "consent.give":
		return narrowing{(*protocols.Set).ForgetConsent, "Remembered consents that were withdrawn or changed, and will be asked for again: %d."}, true
	case "relying_party.update":
		return narrowing{(*protocols.Set).NarrowPolicy, "Relying parties' policies made stricter again: %d."}, true
	case "subscriber.set_certificates":
		return narrowing{narrowHolderCertificates, "Removals of holder-of-key certificates made again: %d."}, true
	case samlidp.EventSourceUpdate, samlidp.EventSourceRemove:
		return narrowing{narrowSource, "Changes to sources of SAML metadata that were taken into account: %d. See keyward saml source list."}, true
	default:
		return n, false
	}
}

func narrowHolderCertificates(f *protocols.Set, ctx context.Context, e audit.Event) (bool, error) { //nolint:revive // the form of a method
	return f.SAML.NarrowHolderCertificates(ctx, e)
}

func narrowSource(f *protocols.Set, ctx context.Context, e audit.Event) (bool, error) { //nolint:revive // the form of a method
	return f.SAML.NarrowSource(ctx, e)
}

func (s *settlement) narrow(ctx context.Context) error {
	f, counts := federationOf(s.core), map[string]int{}
	for _, e := range s.later.narrowings {
		n, _ := narrowingOf(e.Kind)
		switch changed, err := n.apply(f, ctx, e); {
		case refusal.Code(err) != "":
			s.withdrawn = append(s.withdrawn, fmt.Sprintf("Not applied again: %s %s, because %v.", e.Kind, e.Subject, err))
		case err != nil:
			return fmt.Errorf("applying event %d (%s) again: %w", e.Seq, e.Kind, err)
		case changed:
			counts[n.finding]++
		}
	}
	for _, finding := range slices.Sorted(maps.Keys(counts)) {
		s.withdrawn = append(s.withdrawn, fmt.Sprintf(finding, counts[finding]))
	}
	count, err := f.NarrowAccess(ctx, s.later.updates)
	if err != nil {
		return fmt.Errorf("taking away groups that may have been left: %w", err)
	}
	if count > 0 {
		s.withdrawn = append(s.withdrawn, fmt.Sprintf(
			"Subscribers whose changed attributes lost the values that access rules name, until they are set or imported again: %d.", count))
	}
	return nil
}
