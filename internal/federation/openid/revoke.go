package openid

import (
	"context"
	"errors"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// Revoke answers the revocation endpoint. A refresh token takes its family and their access
// tokens with it. A token that is unknown, or another client's, is no error and stays as it is.
func (p *Provider) Revoke(ctx context.Context, call oidc.Call) error {
	r, err := p.admit(ctx, oidc.ReadRevocation, withoutProof(call))
	if err != nil {
		return oauth(err)
	}
	err = p.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		if f, err := p.familyOf(tx, r); err == nil {
			return p.end(ctx, tx, f.Authorisation, "refresh_token")
		} else if !errors.Is(err, store.ErrNotFound) {
			return err
		}
		a, err := p.accessOf(tx, r)
		if err != nil {
			return err
		}
		a.Family = nil
		return p.end(ctx, tx, a, "access_token")
	})
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}

// withoutProof drops a header that only the token and UserInfo endpoints have a use for.
func withoutProof(call oidc.Call) oidc.Call {
	call.DPoP = ""
	return call
}

// accessOf returns store.ErrNotFound for another client's access token.
func (p *Provider) accessOf(tx *store.Tx, r redemption) (authorisation, error) {
	a, err := accessTokens.Get(tx, p.tokenKey(r.Token), p.core.Now())
	if err == nil && a.Request.Party != r.client.ID {
		return authorisation{}, store.ErrNotFound
	}
	return a, err
}

// end deletes an authorisation's access token and its family, with which the family's other access tokens end.
func (p *Provider) end(ctx context.Context, tx *store.Tx, a authorisation, cause string) (err error) {
	if a.Family != nil {
		err = families.Delete(tx, string(a.Family))
	}
	return errors.Join(err, accessTokens.Delete(tx, string(a.Token)), p.core.Audit.Append(ctx, tx, audit.Event{
		Kind: "oidc.revoke", Subject: a.Subscriber, Cause: cause,
		Details: map[string]string{"grant": a.ID, "relying_party": a.Request.Party, "session": a.Session},
	}))
}
