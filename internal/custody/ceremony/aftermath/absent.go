package aftermath

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
)

// decidesOnParty reports whether an event removed a relying party, or may have given it a policy of its own.
func decidesOnParty(e audit.Event) bool {
	return e.Kind == "relying_party.remove" ||
		(e.Kind == "relying_party.create" || e.Kind == "relying_party.update") && e.Cause != federation.CauseRefresh
}

// keepOut deals with the relying parties that the backup lacks, whose later restrictions have no record to be applied to.
func (s *settlement) keepOut(ctx context.Context) (absent []string, err error) {
	f := federationOf(s.core)
	for _, id := range slices.Sorted(maps.Keys(s.later.parties)) {
		if ok, err := f.SAML.KeepOut(ctx, id); err != nil {
			return nil, fmt.Errorf("recording the removal of %.200q: %w", id, err)
		} else if ok {
			absent = append(absent, id)
		}
	}
	if len(absent) > 0 {
		s.withdrawn = append(s.withdrawn, fmt.Sprintf("Relying parties that the backup lacks, and that were registered, changed or removed later: %d (%s). "+
			"They are recorded as removed, so no source brings them back. Register those that you want again, with their policy.",
			len(absent), federation.Abridge(absent)))
	}
	return absent, nil
}
