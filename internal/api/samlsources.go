package api

import (
	"cmp"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation/samlidp"
)

// mountSAMLSources takes its turn with the imports of officers.
func (s *Server) mountSAMLSources(p *samlidp.Provider, turn chan struct{}) {
	handle(s, route{pattern: "GET /v1/saml/sources", summary: "List the sources of SAML metadata.", roles: roles(peer.Officer, peer.Auditor)},
		func(c *call, _ none) (admin.SAMLSourceList, error) {
			all, err := p.Sources(c)
			return admin.SAMLSourceList{Sources: all}, err
		})
	handle(s, route{pattern: "DELETE /v1/saml/sources/{name}", summary: "Forget a source, and keep its relying parties.", roles: roles(peer.Officer)},
		func(c *call, _ none) (none, error) { return none{}, p.RemoveSource(c, c.path("name")) })
	handle(s, route{
		pattern: "POST /v1/saml/sources/{name}/editions", summary: "Take a source's next edition, under the signers and policy that an officer gave it.",
		roles: roles(peer.Refresher, peer.Officer), consumes: "application/samlmetadata+xml", limit: metadataLimit, timeout: 30 * time.Minute,
		query: []parameter{{Name: "tls", Description: "true if it came over verified TLS, which a source without a signer needs."}},
		turn:  turn,
	}, func(c *call, file upload) (samlidp.Import, error) {
		verified, err := c.flag("tls")
		if err != nil {
			return samlidp.Import{}, err
		}
		return p.Refresh(c, c.path("name"), file, verified)
	})
}

func originOf(c *call) (samlidp.Origin, error) {
	signers, err := pinnedCertificates(c)
	adopt, errAdopt := c.flag("adopt")
	many, errMany := c.flag("remove_many")
	from := samlidp.Origin{Signers: signers, Source: c.query.Get("source"), Adopt: adopt, RemoveMany: many}
	if c.query.Has("bring_back") {
		from.BringBack = strings.Split(c.query.Get("bring_back"), "\n")
	}
	return from, cmp.Or(err, errAdopt, errMany)
}
