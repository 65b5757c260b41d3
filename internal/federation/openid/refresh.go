package openid

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// families is keyed by the blind index of a stem. A refresh token is its family's secret
// stem and a secret of its own, so one record knows every token that the family has had.
const families store.Ephemeral[family] = "oidc-refresh-families"

const stemLength = 26

// A family is the refresh tokens that descend from one code. Only the latest works.
type family struct {
	Authorisation authorisation `json:"authorisation"`
	// Latest is the blind index of that token.
	Latest []byte `json:"latest"`
	// Thumbprint is that of the DPoP key that a public client's tokens are bound to (RFC 9449 section 5).
	Thumbprint string `json:"thumbprint,omitempty"`
	First      origin `json:"first"`
}

// An origin is what the first ID token said of the login. Each later one repeats it (Core 12.2).
type origin struct {
	Class    string               `json:"class"`
	Level    authenticators.Level `json:"level"`
	Methods  []string             `json:"methods"`
	AuthTime time.Time            `json:"auth_time"`
}

func stemOf(token hsm.Secret) hsm.Secret { return token[:min(len(token), stemLength)] }

func (p *Provider) familyKey(token hsm.Secret) string {
	return p.core.Store.Blind("oidc-refresh-family", string(stemOf(token)))
}

func (p *Provider) refreshHash(token hsm.Secret) []byte {
	return []byte(p.core.Store.Blind("oidc-refresh-token", string(token)))
}

// nextRefreshToken starts a family if there is no token before it.
func nextRefreshToken(before hsm.Secret) hsm.Secret {
	if len(before) == 0 {
		before = hsm.Secret(rand.Text())
	}
	return hsm.Secret(string(stemOf(before)) + rand.Text() + rand.Text())
}

// familyOf returns store.ErrNotFound for another client's, so that none can end or probe it.
func (p *Provider) familyOf(tx *store.Tx, r redemption) (family, error) {
	f, err := families.Get(tx, p.familyKey(r.Token), p.core.Now())
	if err == nil && f.Authorisation.Request.Party != r.client.ID {
		return family{}, store.ErrNotFound
	}
	return f, err
}

// refreshed returns the family of a token request's refresh token, and what it is still worth.
func (p *Provider) refreshed(tx *store.Tx, r redemption) (f family, g federation.Grant, err error) {
	if !clientOf(r.client).Refresh {
		return f, g, deny(oidc.UnauthorizedClient, "this client is not given refresh tokens")
	}
	switch f, err = p.familyOf(tx, r); {
	case errors.Is(err, store.ErrNotFound):
		return f, g, deny(oidc.InvalidGrant, "the refresh token is unknown, has ended or is another client's")
	case err != nil:
		return f, g, err
	case f.Thumbprint != "" && f.Thumbprint != r.proof.Thumbprint:
		return f, g, deny(oidc.InvalidProof, "the refresh token needs a DPoP proof by the key that it is bound to")
	case !hmac.Equal(f.Latest, p.refreshHash(r.Token)):
		return f, g, errReused
	}
	g, err = p.familyGrant(tx, f, oidc.InvalidGrant)
	return f, g, err
}

// familyGrant is currentGrant for a login that must still be all that was first said of it.
func (p *Provider) familyGrant(tx *store.Tx, f family, code oidc.Code) (federation.Grant, error) {
	a := f.Authorisation
	a.Request.Demand.Comparison, a.Request.Demand.Classes = "exact", []string{f.First.Class}
	g, err := p.currentGrant(tx, a, code)
	switch {
	case err != nil:
		return g, err
	case g.Standing.Level < f.First.Level:
		return federation.Grant{}, refusal.About(a.Subscriber, deny(code, "the login behind it is no longer what it was"))
	// Left out instead, someone's groups would seem to be none for the rest of the session.
	case slices.ContainsFunc(a.Agreed, func(agreed string) bool { return !p.holds(g, agreed) }):
		return federation.Grant{}, refusal.About(a.Subscriber, deny(code, "what the person agreed to share has changed: send them to log in again"))
	}
	return g, nil
}

func (p *Provider) holds(g federation.Grant, digest string) bool {
	return slices.ContainsFunc(g.Bundle, func(a federation.Attribute) bool { return p.fed.Digest([]federation.Attribute{a}) == digest })
}

// endReused ends all that came of a code or a refresh token which is used again, since
// one of its two users may be a thief (RFC 6749 4.1.2, RFC 9700 4.14.2).
func (p *Provider) endReused(ctx context.Context, r redemption) error {
	e := deny(oidc.InvalidGrant, errReused.Error())
	if e.Reason = "code_reused"; len(r.Token) > 0 {
		e.Reason = "refresh_token_reused"
	}
	// A caller must not be able to keep the tokens alive by hanging up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	err := p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
		var f family
		if len(r.Token) > 0 {
			f, err = p.familyOf(tx, r)
		} else {
			f.Authorisation, err = codes.Get(tx, p.codeKey(r.Code), p.core.Now())
		}
		if err != nil {
			return err
		}
		e.Subject = f.Authorisation.Subscriber
		// The code goes too, so that no number of further tries writes anything.
		return errors.Join(codes.Delete(tx, p.codeKey(r.Code)), p.end(ctx, tx, f.Authorisation, e.Reason))
	})
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return e
}
