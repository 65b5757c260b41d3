package aftermath

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/refusal"
)

// nameUnusable reports each client from which the export's events took the last secret, key or address.
func (s *settlement) nameUnusable(ctx context.Context) error {
	var ids []string
	for _, e := range slices.Concat(s.later.withdrawals, s.later.narrowings) {
		if strings.HasPrefix(e.Kind, "relying_party.") || strings.HasPrefix(e.Kind, "radius.") {
			ids = append(ids, e.Subject)
		}
	}
	slices.Sort(ids)
	f := federationOf(s.core)
	for _, id := range slices.Compact(ids) {
		party, err := f.Party(ctx, id)
		if refusal.Code(err) != "" { // it came after the backup, or was removed
			continue
		} else if err != nil {
			return err
		}
		lacks, err := f.Lacks(ctx, party)
		if err != nil {
			return err
		}
		for _, lack := range lacks {
			s.withdrawn = append(s.withdrawn, fmt.Sprintf("NOBODY CAN LOG IN to the client %s, because %s.", id, lack))
		}
	}
	return nil
}
