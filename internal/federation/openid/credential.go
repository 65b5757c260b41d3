package openid

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

const (
	// credentials has the same keys as parties.
	credentials store.Table[credential] = "oidc-credentials"
	// spent holds the blind index of each client assertion and DPoP proof that could still be replayed.
	spent appliance.Spent = "oidc-one-time"
)

// maxOverlap is the longest that a client has two secrets, in seconds.
const maxOverlap = 30 * 24 * 60 * 60

// A credential is new with each registration, and each secret that does not overlap
// with the last. Codes and tokens name it, and end with it.
type credential struct {
	ID string `json:"id"`
	// Secret is a keyed hash, and is empty if the client has keys or is public.
	Secret string `json:"secret,omitempty"`
	// Old is the secret before it, which works until OldUntil.
	Old      string    `json:"old,omitempty"`
	OldUntil time.Time `json:"old_until,omitzero"`
}

func checkSecret(secret string) error {
	if secret != "" && (len(secret) < 32 || len(secret) > 256 || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return refusal.BadRequest("a client secret has 32 to 256 ASCII characters and no spaces")
	}
	return nil
}

func (p *Provider) secretHash(id string, secret hsm.Secret) string {
	return p.fed.Derive("client-secret", id, string(secret))
}

// renewCredential leaves the credential as it is for a change that keeps the secret, or that goes from keys to keys.
func (p *Provider) renewCredential(ctx context.Context, tx *store.Tx, id string, before, after *Client, change ClientChange) (secret hsm.Secret, err error) {
	if registered := before.RedirectURIs != nil; registered && after.Secrets == before.Secrets && (before.Keys == nil) == (after.Keys == nil) {
		if change.EndOldSecret {
			err = p.endOldSecret(ctx, tx, id)
		}
		return nil, err
	}
	c, ended := credential{ID: ident.New()}, secretEnded(id)
	if change.KeepOldSecret > 0 {
		if c, err = credentials.Get(tx, p.fed.PartyKey(id)); err != nil {
			return nil, err
		}
		c.Old, c.OldUntil = c.Secret, p.core.Now().UTC().Add(time.Duration(change.KeepOldSecret)*time.Second).Truncate(time.Second)
		ended.Details = map[string]string{"until": c.OldUntil.Format(time.RFC3339)}
	}
	if after.Keys == nil && !after.Public {
		secret = hsm.Secret(cmp.Or(change.Secret, rand.Text()+rand.Text()))
		c.Secret = p.secretHash(id, secret)
	}
	if before.Keys == nil && before.Secrets > 0 {
		err = p.core.Audit.Append(ctx, tx, ended)
	}
	if change.Secret != "" {
		secret = nil
	}
	return secret, errors.Join(err, credentials.Put(tx, p.fed.PartyKey(id), c))
}

func secretEnded(id string) audit.Event {
	return audit.Event{Kind: "relying_party.end_secret", Subject: id}
}

// EndSecret leaves a client without a secret until it is given a new one. A
// restore does so for a secret that was replaced after the backup.
func (p *Provider) EndSecret(ctx context.Context, id string) error {
	return p.core.Store.Update(ctx, func(tx *store.Tx) error {
		if _, err := p.client(tx, id); err != nil {
			return err
		}
		return errors.Join(credentials.Put(tx, p.fed.PartyKey(id), credential{ID: ident.New()}), p.core.Audit.Append(ctx, tx, secretEnded(id)))
	})
}

// EndOldSecret ends a secret that was kept beside a new one. A restore does so for one that was ended after the backup.
func (p *Provider) EndOldSecret(ctx context.Context, id string) error {
	return p.core.Store.Update(ctx, func(tx *store.Tx) error {
		if _, err := p.client(tx, id); err != nil {
			return err
		}
		return p.endOldSecret(ctx, tx, id)
	})
}

func (p *Provider) endOldSecret(ctx context.Context, tx *store.Tx, id string) error {
	c, err := credentials.Get(tx, p.fed.PartyKey(id))
	if err != nil || c.Old == "" {
		return err
	}
	c.Old, c.OldUntil = "", time.Time{}
	return errors.Join(credentials.Put(tx, p.fed.PartyKey(id), c), p.core.Audit.Append(ctx, tx, audit.Event{Kind: "relying_party.end_old_secret", Subject: id}))
}

// OldSecretUntil returns when a client's old secret ends, or zero if none works.
func (p *Provider) OldSecretUntil(ctx context.Context, id string) (until time.Time, err error) {
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		c, err := credentials.Get(tx, p.fed.PartyKey(id))
		if p.core.Now().Before(c.OldUntil) {
			until = c.OldUntil
		}
		return err
	})
	return until, err
}

func (p *Provider) opens(c credential, id string, secret hsm.Secret) bool {
	if len(secret) == 0 {
		return false
	}
	hash := []byte(p.secretHash(id, secret))
	return hmac.Equal([]byte(c.Secret), hash) || p.core.Now().Before(c.OldUntil) && hmac.Equal([]byte(c.Old), hash)
}

// oauth makes a refusal of what a client is to be told. Other errors pass unchanged.
func oauth(err error) error {
	e, ok := errors.AsType[*oidc.Error](err)
	if !ok {
		return err
	}
	return deny(e.Code, e.Description)
}

func deny(code oidc.Code, description string) *refusal.Error {
	kind := refusal.Invalid
	if code == oidc.InvalidClient || code == oidc.InvalidToken {
		kind = refusal.Unauthenticated
	}
	return refusal.New(kind, string(code), "%s", description)
}

// authenticate finds the client of a token request, and spends its assertion.
func (p *Provider) authenticate(tx *store.Tx, r oidc.Redemption) (*federation.RelyingParty, error) {
	failed := deny(oidc.InvalidClient, "client authentication failed")
	party, err := p.client(tx, r.ClientID)
	if refusal.Code(err) != "" {
		return nil, failed
	} else if err != nil {
		return nil, err
	}
	failed.Subject = party.ID
	switch client := clientOf(party); {
	case client.Public && len(r.Secret)+len(r.Assertion) > 0:
		return nil, refusal.About(party.ID, deny(oidc.InvalidClient, "this client is public: send client_id, and no secret or assertion"))
	case client.Public:
		return party, nil
	case client.Keys == nil:
		c, err := credentials.Get(tx, p.fed.PartyKey(party.ID))
		if err == nil && !p.opens(c, party.ID, r.Secret) && !p.opens(c, party.ID, r.Verbatim) {
			err = failed
		}
		return party, err
	}
	assertion, err := p.op.CheckAssertion(r, clientOf(party).Keys, p.core.Now())
	if err == nil {
		err = p.spendOnce(tx, party.ID, assertion, oidc.InvalidClient)
	}
	return party, refusal.About(party.ID, oauth(err))
}

// spendOnce keeps each sender's values apart, so that none can spend another's.
func (p *Provider) spendOnce(tx *store.Tx, sender string, value oidc.OneTime, code oidc.Code) error {
	key := p.core.Store.Blind("oidc-"+string(code), sender+" "+value.ID)
	switch _, err := spent.Get(tx, key, p.core.Now()); {
	case err == nil:
		return deny(code, "a JWT with this jti was already received: it is a replay")
	case !errors.Is(err, store.ErrNotFound):
		return err
	}
	return spent.Put(tx, key, true, value.Until)
}

func (p *Provider) spendProof(tx *store.Tx, proof oidc.Proof) error {
	if proof.Thumbprint == "" {
		return nil
	}
	return p.spendOnce(tx, proof.Thumbprint, proof.OneTime, oidc.InvalidProof)
}
