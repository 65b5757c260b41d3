package openid

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

const (
	idTokenLifetime     = 5 * time.Minute
	accessTokenLifetime = 10 * time.Minute
)

var errReused = errors.New("the code or refresh token was already used")

// Tokens are what a client gets for a code or a refresh token.
type Tokens struct {
	// Refresh is empty for a client that is given none.
	Access, Refresh hsm.Secret
	IDToken         string
	// Bound is true if the access token works only with the client's DPoP key.
	Bound    bool
	Lifetime time.Duration
	Scopes   []string
}

// A redemption is a request whose client is authenticated, or is public.
type redemption struct {
	oidc.Redemption
	client *federation.RelyingParty
	proof  oidc.Proof
}

// An answer is all that an ID token will say of a login, and all that is logged of it.
type answer struct {
	token oidc.IDToken
	// family is stored only for a client that is given refresh tokens.
	family      family
	sessionEnds time.Time
	details     map[string]string
}

// Redeem answers the token endpoint.
func (p *Provider) Redeem(ctx context.Context, call oidc.Call) (Tokens, error) {
	r, err := p.admit(ctx, oidc.ReadTokenRequest, call)
	if err != nil {
		return Tokens{}, oauth(err)
	}
	tokens, err := p.issue(ctx, r)
	if errors.Is(err, errReused) {
		err = p.endReused(ctx, r)
	}
	return tokens, refusal.About(r.ClientID, err)
}

// admit commits before the code or token is looked at, so that an assertion or a proof is spent
// even by a request that then fails. Anyone can name a public client, so for one it commits nothing.
func (p *Provider) admit(ctx context.Context, read func(oidc.Call) (oidc.Redemption, error), call oidc.Call) (r redemption, err error) {
	if r.Redemption, err = read(call); err != nil {
		return r, err
	}
	if r.proof, err = p.op.CheckTokenProof(call, p.core.Now()); err != nil {
		return r, err
	}
	transact := p.core.Store.View
	if len(r.Assertion) > 0 || call.DPoP != "" && len(r.Secret) > 0 {
		transact = p.core.DecideAndCommit
	}
	err = transact(ctx, func(tx *store.Tx) error {
		if r.client, err = p.authenticate(tx, r.Redemption); err != nil || clientOf(r.client).Public {
			return err
		}
		return p.spendProof(tx, r.proof)
	})
	return r, err
}

// issue is the whole of an ID token: it decides, signs and commits.
func (p *Provider) issue(ctx context.Context, r redemption) (Tokens, error) {
	decision, err := federation.Decide(ctx, p.fed, func(tx *store.Tx) (answer, error) { return p.decide(tx, r) })
	if err != nil {
		return Tokens{}, err
	}

	now, token, f := p.core.Now(), decision.Answer.token, decision.Answer.family
	a := &f.Authorisation
	token.ID, token.AccessToken = ident.New(), rand.Text()+rand.Text()
	token.Issued, token.Expires = now, now.Add(idTokenLifetime)
	tokens := Tokens{
		Access: hsm.Secret(token.AccessToken), Bound: r.proof.Thumbprint != "", Scopes: a.Request.OIDC.Scopes,
		Lifetime: min(accessTokenLifetime, decision.Answer.sessionEnds.Sub(now)),
	}
	var key keyring.ID
	if tokens.IDToken, key, err = p.signIDToken(ctx, r.client, token); err != nil {
		return Tokens{}, fmt.Errorf("signing an ID token: %w", err)
	}
	if clientOf(r.client).Refresh {
		tokens.Refresh = nextRefreshToken(r.Token)
		a.Family, f.Latest = []byte(p.familyKey(tokens.Refresh)), p.refreshHash(tokens.Refresh)
	}

	// The tokens leave only with what they were given for spent and their audit event on disk, and only if the decision still holds.
	event := audit.Event{Kind: "oidc.token", Subject: a.Subscriber, Details: maps.Clone(decision.Answer.details)}
	event.Details["token_id"], event.Details["sha256"], event.Details["key"] = token.ID, federation.Fingerprint([]byte(tokens.IDToken)), string(key)
	expiry := now.Add(tokens.Lifetime)
	a.Thumbprint, a.Token, a.Expires = r.proof.Thumbprint, []byte(p.tokenKey(tokens.Access)), expiry.Unix()
	err = decision.Commit(ctx, key, func(tx *store.Tx) error {
		errs := []error{accessTokens.Put(tx, string(a.Token), *a, expiry), p.core.Audit.Append(ctx, tx, event)}
		if len(r.Code) > 0 {
			errs = append(errs, codes.Put(tx, p.codeKey(r.Code), *a, expiry))
		}
		if a.Family != nil {
			errs = append(errs, families.Put(tx, string(a.Family), f, decision.Answer.sessionEnds))
		}
		return errors.Join(errs...)
	})
	if err != nil {
		return Tokens{}, err
	}
	return tokens, nil
}

// decide demands a code or refresh token that is unspent and this client's, and a session that is still live and strong enough.
func (p *Provider) decide(tx *store.Tx, r redemption) (answer, error) {
	find, grantType, client := p.redeemed, "authorization_code", clientOf(r.client)
	if len(r.Token) > 0 {
		find, grantType = p.refreshed, "refresh_token"
	}
	f, g, err := find(tx, r)
	switch {
	case err != nil:
		return answer{}, err
	case !reflect.DeepEqual(g.Party, r.client): // It is no longer the client that was authenticated.
		return answer{}, federation.Overtaken()
	case r.proof.Thumbprint == "" && client.RequireDPoP:
		return answer{}, deny(oidc.InvalidProof, "this client must send a DPoP proof")
	case client.Public:
		if err := p.spendProof(tx, r.proof); err != nil {
			return answer{}, err
		}
		f.Thumbprint = r.proof.Thumbprint
	}
	token := oidc.IDToken{Person: p.person(g), Audience: g.Party.ID, Class: f.First.Class, Methods: f.First.Methods, AuthenticatedAt: f.First.AuthTime}
	if len(r.Code) > 0 {
		token.Nonce = f.Authorisation.Request.OIDC.Nonce
	}
	if client.FullClaims || client.BackChannelURI != "" || len(client.PostLogoutURIs) > 0 {
		token.Session = p.sid(g.Party.ID, g.Session.ID)
	}
	details := f.Authorisation.details(g)
	details["aal"], details["class"], details["dpop_key"], details["grant_type"] = g.Session.Level.String(), token.Class, r.proof.Thumbprint, grantType
	return answer{token: token, family: f, sessionEnds: g.Session.Expires, details: details}, p.join(tx, g, token)
}

// redeemed returns the family that a token request's code would start, and what the code is still worth.
func (p *Provider) redeemed(tx *store.Tx, r redemption) (f family, g federation.Grant, err error) {
	if f.Authorisation, err = p.codeOf(tx, r); err != nil {
		return f, g, err
	}
	if g, err = p.currentGrant(tx, f.Authorisation, oidc.InvalidGrant); err != nil {
		return f, g, err
	}
	f.First = origin{Class: g.Class, Level: g.Standing.Level, Methods: g.Session.References(g.Standing), AuthTime: g.Standing.AuthTime}
	return f, g, nil
}

// codeOf returns what a token request's code stands for, if the request matches the one that got it.
func (p *Provider) codeOf(tx *store.Tx, r redemption) (authorisation, error) {
	a, err := codes.Get(tx, p.codeKey(r.Code), p.core.Now())
	switch asked, client := a.Request.OIDC, p.rules(clientOf(r.client)); {
	case errors.Is(err, store.ErrNotFound), err == nil && a.Request.Party != r.client.ID:
		return a, deny(oidc.InvalidGrant, "the code is unknown, has expired or is another client's")
	case err != nil:
		return a, err
	// Only the verifier tells a public client from someone who has seen its code, and who must not end its tokens.
	case a.Token != nil && (!client.Public || r.Meets(asked.Challenge)):
		return a, errReused
	case r.RedirectURI != asked.Reply.RedirectURI || !client.Redirects(r.RedirectURI):
		return a, deny(oidc.InvalidGrant, "redirect_uri is not that of the request, or is no longer registered")
	case (asked.Challenge != "" || r.HasVerifier() || !client.PKCEOptional) && !r.Meets(asked.Challenge):
		return a, deny(oidc.InvalidGrant, "code_verifier does not match the code_challenge, or one of them is missing")
	case asked.Thumbprint != "" && asked.Thumbprint != r.proof.Thumbprint:
		return a, deny(oidc.InvalidProof, "the code needs a DPoP proof by the key that dpop_jkt named")
	}
	return a, nil
}
