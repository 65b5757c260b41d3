package api

import (
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
)

func (s *Server) mountRADIUS(f *protocols.Set) {
	radius, officer := roles(peer.RADIUS), roles(peer.Officer)
	handle(s, route{pattern: "GET " + radiuscall.ClientsPath, summary: "List the RADIUS clients' addresses and shared secrets.", roles: radius},
		func(c *call, _ none) (radiuscall.Clients, error) { return f.RADIUS.Clients(c) })
	handle(s, route{
		pattern: "POST " + radiuscall.LoginsPath, summary: "Decide an Access-Request. It opens no session. After a problem, send no answer.",
		roles: radius, evened: evenAll,
	}, func(c *call, in radiuscall.Request) (radiuscall.Answer, error) { return f.RADIUS.Decide(c, in) })
	handle(s, route{pattern: "POST " + radiuscall.DropsPath, summary: "Record how many packets got no answer.", roles: radius},
		func(c *call, in radiuscall.Drops) (none, error) { return none{}, f.RADIUS.RecordDrops(c, in) })

	registered := func(c *call, party *federation.RelyingParty, secret hsm.Secret, err error) (admin.RegisteredRADIUSClient, error) {
		if err != nil {
			return admin.RegisteredRADIUSClient{}, err
		}
		return admin.RegisteredRADIUSClient{RelyingParty: relyingParty(c, f, party), Secret: string(secret)}, nil
	}
	handle(s, route{pattern: "POST /v1/radius/clients", summary: "Register a RADIUS client as a relying party.", roles: officer},
		func(c *call, in admin.NewRADIUSClient) (admin.RegisteredRADIUSClient, error) {
			party, secret, err := f.RADIUS.Add(c, in.ID, in.Change)
			return registered(c, party, secret, err)
		})
	handle(s, route{pattern: "POST /v1/radius/clients/{id}", summary: "Change the settings that are given, or the secret.", roles: officer},
		func(c *call, in radiusidp.Change) (admin.RegisteredRADIUSClient, error) {
			party, secret, err := f.RADIUS.Change(c, c.path("id"), in)
			return registered(c, party, secret, err)
		})
	handle(s, route{pattern: "DELETE /v1/radius/clients/{id}/old-secret", summary: "End the secret that a rollover kept.", roles: officer},
		func(c *call, _ none) (none, error) { return none{}, f.RADIUS.EndOldSecret(c, c.path("id")) })
}
