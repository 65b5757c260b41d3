package protocols

import (
	"context"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/store"
)

// Lacks names what an officer must give a relying party, as after a restore, before anyone can log in to it.
func (s *Set) Lacks(ctx context.Context, party *federation.RelyingParty) (lacks []string, err error) {
	var ask func(*store.Tx, *federation.RelyingParty) ([]string, error)
	switch party.Registration.(type) {
	case *openid.Client:
		ask = s.OIDC.Lacks
	case *radiusidp.Client:
		ask = s.RADIUS.Lacks
	default:
		return nil, nil
	}
	err = s.store.View(ctx, func(tx *store.Tx) (err error) {
		lacks, err = ask(tx, party)
		return err
	})
	return lacks, err
}

// Preview is the federation's, with what the relying party lacks among the refusals.
func (s *Set) Preview(ctx context.Context, id, username string) (federation.Preview, error) {
	p, err := s.Federation.Preview(ctx, id, username)
	if err != nil {
		return p, err
	}
	party, err := s.Party(ctx, id)
	if err != nil {
		return p, err
	}
	lacks, err := s.Lacks(ctx, party)
	for _, lack := range lacks {
		p.Refusals = append(p.Refusals, federation.Barrier{Code: "client_unusable", Detail: "the client lets nobody in, because " + lack})
		p.Subject, p.Consent, p.Attributes, p.Notes = "", "", []federation.Sent{}, nil
	}
	return p, err
}
