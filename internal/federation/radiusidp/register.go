package radiusidp

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	maxClients  = 1000
	maxNetworks = 32
	maxOverlap  = 30 * 24 * 60 * 60
)

// A Change sets the fields of a client that are not nil.
type Change struct {
	Name           *string                 `json:"name,omitempty"`
	Networks       *[]string               `json:"networks,omitempty" doc:"1 to 32 IP addresses or networks."`
	Login          *string                 `json:"login,omitempty" doc:"challenge, combined or code."`
	Exempt         *bool                   `json:"exempt,omitempty" doc:"Take its requests without Message-Authenticator."`
	Replies        *[]string               `json:"replies,omitempty" doc:"Each is NAME=VALUE, or NAME=VALUE if ATTRIBUTE=VALUE."`
	NewSecret      bool                    `json:"new_secret,omitempty" doc:"Draw a new secret. A new client gets one anyway."`
	OverlapSeconds int                     `json:"overlap_seconds,omitempty" doc:"With new_secret: how long the old one lasts, up to 30 days."`
	Policy         federation.PolicyChange `json:"policy,omitzero"`
}

// apply returns a changed copy of a client.
func (c Change) apply(party federation.RelyingParty) (_ federation.RelyingParty, err error) {
	client := *ClientOf(&party)
	party.Name, party.Registration = federation.Or(c.Name, party.Name), &client
	client.Login = Way(federation.Or(c.Login, string(client.Login)))
	client.Exempt = federation.Or(c.Exempt, client.Exempt)
	if c.OverlapSeconds < 0 || c.OverlapSeconds > maxOverlap || c.OverlapSeconds > 0 && !c.NewSecret {
		return party, refusal.BadRequest("an old secret can be kept for up to 30 days, and only beside a new one")
	}
	if c.NewSecret || client.Secrets == 0 {
		client.Secrets, client.OverlapSeconds = client.Secrets+1, c.OverlapSeconds
	}
	if c.Networks != nil || client.Networks == nil {
		if client.Networks, err = cleanNetworks(federation.Or(c.Networks, nil)); err != nil {
			return party, err
		}
	}
	if client.Replies, err = cleanReplies(federation.Or(c.Replies, client.Replies)); err != nil {
		return party, err
	}
	if !regexp.MustCompile(`^[A-Za-z0-9][!-~]{0,254}$`).MatchString(party.ID) {
		return party, refusal.BadRequest("a client ID is a letter or digit and up to 254 more ASCII characters without spaces, not %.60q", party.ID)
	}
	return party, cmp.Or(
		accounts.CheckLine("name", cmp.Or(party.Name, party.ID), accounts.MaxName),
		federation.OneOf("login", client.Login, ByChallenge, Combined, CodeAlone))
}

func cleanNetworks(given []string) (networks []string, err error) {
	if len(given) == 0 || len(given) > maxNetworks {
		return nil, refusal.BadRequest("a RADIUS client has 1 to %d addresses or networks, not %d", maxNetworks, len(given))
	}
	for _, text := range given {
		text = strings.TrimSpace(text)
		prefix, err := netip.ParsePrefix(text)
		if address, bad := netip.ParseAddr(text); bad == nil {
			prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		switch {
		case err != nil || prefix.Addr().Is4In6():
			return nil, refusal.BadRequest("%.60q is not an IP address or a network such as 192.0.2.0/24", text)
		case prefix != prefix.Masked():
			return nil, refusal.BadRequest("%s could mean one host or a network: write %s or %s", prefix, prefix.Addr(), prefix.Masked())
		case prefix.Bits() == 0:
			return nil, refusal.BadRequest("%s is every address: name the client's own", prefix)
		}
		networks = append(networks, prefix.String())
	}
	return slices.Compact(slices.Sorted(slices.Values(networks))), nil
}

func (p *Provider) client(tx *store.Tx, id string) (*federation.RelyingParty, error) {
	party, err := p.fed.PartyIn(tx, id)
	if err == nil && ClientOf(party) == nil {
		return nil, refusal.New(refusal.NotFound, federation.CodeNoSuchParty, "relying party %.200q is not a RADIUS client", id)
	}
	return party, err
}

// Add registers a client and returns its secret. Unless the change says otherwise, one that takes passwords needs AAL2.
func (p *Provider) Add(ctx context.Context, id string, change Change) (*federation.RelyingParty, hsm.Secret, error) {
	if change.Policy.MinAAL == nil && Way(federation.Or(change.Login, "")) != CodeAlone {
		change.Policy.MinAAL = new(int(authenticators.AAL2))
	}
	return p.put(ctx, id, change, func(tx *store.Tx) (*federation.RelyingParty, error) {
		switch _, err := p.fed.PartyIn(tx, id); {
		case err == nil:
			return nil, refusal.New(refusal.Conflict, "relying_party_exists", "relying party %.200q is registered already", id)
		case refusal.Code(err) != federation.CodeNoSuchParty:
			return nil, err
		}
		return &federation.RelyingParty{ID: id, Registration: &Client{Login: ByChallenge}}, nil
	})
}

// Change changes a client, and returns its secret if that is new.
func (p *Provider) Change(ctx context.Context, id string, change Change) (*federation.RelyingParty, hsm.Secret, error) {
	return p.put(ctx, id, change, func(tx *store.Tx) (*federation.RelyingParty, error) { return p.client(tx, id) })
}

func (p *Provider) put(
	ctx context.Context, id string, change Change, present func(*store.Tx) (*federation.RelyingParty, error),
) (party *federation.RelyingParty, secret hsm.Secret, err error) {
	var before *federation.RelyingParty
	var after federation.RelyingParty
	plan := func(tx *store.Tx) (err error) {
		if before, err = present(tx); err == nil {
			after, err = change.apply(*before)
		}
		return err
	}
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		if err := plan(tx); err != nil || ClientOf(before).Secrets > 0 {
			return err
		}
		return checkRoom(tx)
	})
	if err != nil {
		return nil, nil, err
	}
	err = p.fed.Permitted(ctx, []federation.RelyingParty{after}, change.Policy, func(permit federation.Permit) error {
		return p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
			if err := plan(tx); err != nil {
				return err
			}
			if err := p.fed.Register(ctx, tx, after, change.Policy, permit); err != nil {
				return err
			}
			var unread error
			party, unread = p.fed.PartyIn(tx, id)
			if ClientOf(&after).Secrets != ClientOf(before).Secrets {
				secret, err = p.drawSecret(ctx, tx, &after)
			}
			return errors.Join(unread, err)
		})
	})
	if err != nil {
		return nil, nil, refusal.About(id, err)
	}
	return party, secret, nil
}

func checkRoom(tx *store.Tx) error {
	rows, err := secrets.Scan(tx, store.Range{Limit: maxClients})
	if err == nil && len(rows) == maxClients {
		return refusal.New(refusal.Conflict, "too_many", "there are %d RADIUS clients, which is the limit: one can stand for a network", maxClients)
	}
	return err
}
