package radiusidp

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/store"
)

// A challenge's State is the password, unchecked and sealed, so that both factors are later
// weighed as one claim. A challenge therefore says nothing of the name or the password, and
// stores nothing. The State is a nonce, its expiry in Unix seconds, and the padded password
// under a key that is derived from those two.
const (
	stateNonce    = 16
	stateHead     = stateNonce + 8
	stateLifetime = 3 * time.Minute
	// maxPassword is all that User-Password can hold.
	maxPassword = 128

	spentStates appliance.Spent = "radius-states"
)

func (p *Provider) stateCipher(head []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(p.core.Vouch("radius state", string(head)))
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// askedBy binds a State to its client, whose ID has no space, and to its username.
func askedBy(r radiuscall.Request) []byte { return slices.Concat([]byte(r.Client+" "), r.Username) }

func (p *Provider) sealState(r radiuscall.Request) ([]byte, error) {
	head := make([]byte, stateNonce)
	_, _ = rand.Read(head) // crypto/rand never fails
	head = binary.BigEndian.AppendUint64(head, uint64(p.core.Now().Add(stateLifetime).Unix()))
	aead, err := p.stateCipher(head)
	if err != nil {
		return nil, err
	}
	padded := make([]byte, maxPassword)
	defer clear(padded)
	copy(padded, r.Password)
	return aead.Seal(head, nil, padded, askedBy(r)), nil
}

func stateExpiry(state []byte) time.Time {
	return time.Unix(int64(binary.BigEndian.Uint64(state[stateNonce:])), 0)
}

// openState returns no password if the request answers no challenge that is still open.
func (p *Provider) openState(tx *store.Tx, r radiuscall.Request) (hsm.Secret, error) {
	if len(r.State) < stateHead || !p.core.Now().Before(stateExpiry(r.State)) {
		return nil, nil
	}
	aead, err := p.stateCipher(r.State[:stateHead])
	if err != nil {
		return nil, err
	}
	padded, forged := aead.Open(nil, nil, r.State[stateHead:], askedBy(r))
	if forged != nil {
		return nil, nil //nolint:nilerr // that is a verdict on the request, not a failure of ours
	}
	if _, err := spentStates.Get(tx, string(r.State[:stateNonce]), p.core.Now()); !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	return bytes.TrimRight(padded, "\x00"), nil
}

// spendState keeps a State, which crosses the network in the clear, from standing for the password twice.
func (p *Provider) spendState(tx *store.Tx, r radiuscall.Request) error {
	if password, err := p.openState(tx, r); err != nil {
		return err
	} else if len(password) == 0 {
		return staleChallenge()
	}
	return spentStates.Put(tx, string(r.State[:stateNonce]), true, stateExpiry(r.State).Add(time.Hour))
}
