package openid

import (
	"cmp"
	"context"
	"crypto/hmac"
	"encoding/json"
	"errors"
	"maps"
	"strings"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// An introspection is the answer of RFC 7662 section 2.2.
type introspection struct {
	Active   bool   `json:"active"`
	Issuer   string `json:"iss,omitempty"`
	ClientID string `json:"client_id,omitempty"`
	Subject  string `json:"sub,omitempty"`
	Scope    string `json:"scope,omitempty"`
	// Type is that of an access token. A refresh token has none.
	Type         string `json:"token_type,omitempty"`
	Expires      int64  `json:"exp,omitempty"`
	Class        string `json:"acr,omitempty"`
	AuthTime     int64  `json:"auth_time,omitempty"`
	Confirmation struct {
		Thumbprint string `json:"jkt"`
	} `json:"cnf,omitzero"`
}

// Introspect answers the introspection endpoint with JSON. A client learns only of its own tokens.
func (p *Provider) Introspect(ctx context.Context, call oidc.Call) ([]byte, error) {
	r, err := p.admit(ctx, oidc.ReadIntrospection, withoutProof(call))
	if err != nil {
		return nil, oauth(err)
	}
	if clientOf(r.client).Public {
		return nil, refusal.About(r.ClientID, deny(oidc.InvalidClient, "a public client cannot authenticate, which introspection needs"))
	}
	var answer introspection
	err = p.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		answer = introspection{Active: true, Issuer: p.op.Issuer, ClientID: r.client.ID}
		a, g, err := p.inspect(tx, r, &answer)
		if err != nil {
			return err
		}
		answer.Subject, answer.Scope = p.person(g).Subject, strings.Join(a.Request.OIDC.Scopes, " ")
		answer.Class, answer.AuthTime = g.Class, g.Standing.AuthTime.Unix()
		g.Bundle = nil
		return p.core.Audit.Append(ctx, tx, audit.Event{Kind: "oidc.introspect", Subject: a.Subscriber, Details: a.details(g)})
	})
	if refused, ok := errors.AsType[*refusal.Error](err); ok && refused.Code == string(oidc.InvalidToken) {
		answer, err = introspection{}, p.core.Audit.Fold(ctx, inactive(r, refused))
	} else if errors.Is(err, store.ErrNotFound) {
		answer, err = introspection{}, nil
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(answer)
}

// inactive records why a token that is on record is worth nothing, which the client is not told.
func inactive(r redemption, why *refusal.Error) audit.Event {
	details := map[string]string{"relying_party": r.client.ID}
	maps.Copy(details, why.Audit)
	return audit.Event{Kind: "oidc.introspect", Subject: why.Subject, Outcome: audit.Denied, Cause: cmp.Or(why.Reason, why.Code), Details: details}
}

// inspect finds a token of either kind, and gives the answer what depends on the kind.
func (p *Provider) inspect(tx *store.Tx, r redemption, answer *introspection) (a authorisation, g federation.Grant, err error) {
	if a, err = p.accessOf(tx, r); err == nil {
		answer.Type, answer.Expires, answer.Confirmation.Thumbprint = tokenType(a.Thumbprint), a.Expires, a.Thumbprint
		g, err = p.currentGrant(tx, a, oidc.InvalidToken)
		return a, g, err
	} else if !errors.Is(err, store.ErrNotFound) {
		return a, g, err
	}
	f, err := p.familyOf(tx, r)
	if err != nil {
		return a, g, err
	}
	if !hmac.Equal(f.Latest, p.refreshHash(r.Token)) || !clientOf(r.client).Refresh {
		return a, g, store.ErrNotFound
	}
	if g, err = p.familyGrant(tx, f, oidc.InvalidToken); err == nil {
		answer.Expires = g.Session.IdleExpires.Unix()
	}
	return f.Authorisation, g, err
}

func tokenType(thumbprint string) string {
	if thumbprint != "" {
		return "DPoP"
	}
	return "Bearer"
}
