package openid

import (
	"context"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/signer/oidc"
)

func (p *Provider) signingKey(ctx context.Context, client *Client) (federation.Key, oidc.Algorithm, error) {
	key, err := p.fed.AssertionKey(ctx)
	if err != nil {
		return key, "", err
	}
	algorithm := client.algorithm(key.Signer.Public())
	if algorithm == "" {
		return key, "", client.errAlgorithm()
	}
	return key, algorithm, nil
}

// encrypted returns a signed token as it leaves for a client.
func (p *Provider) encrypted(party *federation.RelyingParty, signed string) (string, error) {
	switch cipher, err := clientOf(party).cipher(party.Policy, p.core.Profile().Federation.RequireEncryption); {
	case err != nil:
		return "", err
	case cipher == "":
		return signed, nil
	default:
		return oidc.Encrypt(signed, *clientOf(party).EncryptionKey, joseCipher(cipher))
	}
}

func (p *Provider) signIDToken(ctx context.Context, party *federation.RelyingParty, token oidc.IDToken) (string, keyring.ID, error) {
	key, algorithm, err := p.signingKey(ctx, clientOf(party))
	if err != nil {
		return "", "", err
	}
	compact, err := p.op.Sign(key.Signer, algorithm, token)
	if err == nil {
		compact, err = p.encrypted(party, compact)
	}
	return compact, key.ID, err
}
