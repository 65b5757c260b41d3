package api

import (
	"time"

	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
)

// MountImport adds the route for moving in. Whoever may choose an account's
// password and NameIDs can be anyone at a relying party, so no one role is enough.
func (s *Server) MountImport(im *importer.Importer) {
	handle(s, route{
		pattern: "POST /v1/subscriber-imports", summary: "Import subscribers with their authenticators. The caller must be an officer as well as a registrar.",
		roles: roles(peer.Registrar), limit: admin.MaxImportBody, timeout: 10 * time.Minute, entries: importer.MaxBatch, turn: oneAtATime(),
	}, func(c *call, in admin.ImportBatch) (admin.ImportResults, error) {
		if err := authorise(c, roles(peer.Officer)); err != nil {
			return admin.ImportResults{}, err
		}
		results, err := im.Import(c, in.Subscribers, in.Options())
		return admin.ImportResults{Results: results}, err
	})
}
