package main

import (
	"context"
	"net/netip"
	"slices"

	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/rpc"
)

// A sender is one secret of one client. Clients may share an address, since their secrets tell them apart.
type sender struct {
	client   string
	networks []netip.Prefix
	exempt   bool
	number   int
	secret   []byte
}

// senders is the daemon's list as it was a moment ago. The daemon holds each request against its own.
type senders []sender

func fetchSenders(ctx context.Context, daemon *rpc.Caller) (all senders, err error) {
	list, err := rpc.Get[radiuscall.Clients](ctx, daemon, radiuscall.ClientsPath)
	if err != nil {
		return nil, err
	}
	for _, c := range list.Clients {
		var networks []netip.Prefix
		for _, text := range c.Networks {
			network, err := netip.ParsePrefix(text)
			if err != nil {
				return nil, err
			}
			networks = append(networks, network)
		}
		for _, secret := range c.Secrets {
			all = append(all, sender{c.ID, networks, c.Exempt, secret.Number, []byte(secret.Value)})
		}
	}
	return all, nil
}

// identify returns who sent a packet, or the cause for dropping it.
func (all senders) identify(p packet, from netip.Addr) (sender, radiuscall.Cause) {
	cause := radiuscall.UnknownAddress
	for _, s := range all {
		if !slices.ContainsFunc(s.networks, func(network netip.Prefix) bool { return network.Contains(from) }) {
			continue
		}
		switch made := p.madeWith(s.secret); {
		case made && (p.mac != nil || s.exempt && !p.needsMAC()):
			return s, ""
		case made:
			cause = radiuscall.NoMessageAuthenticator
		case cause == radiuscall.UnknownAddress:
			cause = radiuscall.WrongSecret
		}
	}
	return sender{}, cause
}
