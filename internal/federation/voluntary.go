package federation

import (
	"errors"

	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// binding turns a voluntary demand into a binding one. Its classes stand if the session meets
// one, or if the subscriber can step up to one and may be asked to. Otherwise they are dropped.
func (f *Federation) binding(tx *store.Tx, session *login.Session, party *RelyingParty, d Demand, passive bool) Demand {
	if !d.Voluntary {
		return d
	}
	d.Voluntary = false
	_, err := f.assure(tx, session, party, d)
	if unmet, ok := errors.AsType[*refusal.Error](err); ok && (passive || unmet.StepUp == nil || len(unmet.StepUp.Options) == 0) {
		d.Comparison, d.Classes = "", nil
	}
	return d
}
