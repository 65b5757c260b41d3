// Package password chooses, hashes and verifies memorised secrets (SP 800-63B
// section 5.1.1). A password is salted and stretched in software, and the result
// is keyed with a pepper that only the device holds, so a Record alone allows
// no guessing. The package stores nothing and counts no failures.
package password

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/internal/verifier"
	"github.com/keyward/keyward/hsm"
)

// ErrMismatch means that the password is not the one recorded.
var ErrMismatch = errors.New("wrong password")

const saltSize = 16 // 63B#0550, 63B#0560

// A Pepper computes an HMAC under a key in the device.
type Pepper func(ctx context.Context, digest []byte) ([]byte, error)

// A Record is what is stored of a password.
type Record struct {
	Params Params `json:"params"`
	Form   Form   `json:"form"`
	Salt   []byte `json:"salt"`
	MAC    []byte `json:"mac"`
	// Legacy is set while MAC is that of a digest from another system.
	Legacy *Legacy `json:"legacy,omitempty"`
}

// Decoy returns a record that no password matches, and that costs as much to
// verify as a real one. It stands in for an unknown subscriber's.
func Decoy(params Params, form Form) Record {
	return Record{Params: params, Form: form, Salt: random(saltSize), MAC: random(sha256.Size)}
}

// Traits returns the traits of every password.
func Traits() authenticators.Traits {
	return authenticators.Traits{Method: authenticators.Password, Ceiling: authenticators.AAL3}
}

// Hash makes the record of a password. It does not apply a Policy.
func (h *Hasher) Hash(ctx context.Context, params Params, form Form, password hsm.Secret, pepper Pepper) (Record, error) {
	if len(password) > maxBytes {
		return Record{}, tooLong()
	}
	record := Record{Params: params, Form: form, Salt: random(saltSize)}
	digest, err := h.digest(ctx, record, password)
	if err != nil {
		return Record{}, err
	}
	defer digest.Wipe()
	return record.peppered(ctx, digest, pepper)
}

// Verify checks a password against its record. Any error but ErrMismatch is no
// verdict on the password.
func (h *Hasher) Verify(ctx context.Context, record Record, password hsm.Secret, pepper Pepper) (Match, error) {
	if len(password) > maxBytes {
		return Match{}, ErrMismatch
	}
	digest, err := h.digest(ctx, record, password)
	if err != nil {
		return Match{}, err
	}
	if err := h.compare(ctx, record, password, digest, pepper); err != nil {
		digest.Wipe()
		return Match{}, err
	}
	return h.match(record, password, digest), nil
}

// VerifyBy is Verify for a password that a directory keeps, and of which right gives the
// directory's word. It does the work of Verify on a Decoy first, so that the time that it
// takes tells nothing, and so that Renew can make the password's first record.
func (h *Hasher) VerifyBy(ctx context.Context, decoy Record, password hsm.Secret, pepper Pepper, right func() (bool, error)) (Match, error) {
	if len(password) > maxBytes {
		return Match{}, ErrMismatch
	}
	digest, err := h.digest(ctx, decoy, password)
	if err != nil {
		return Match{}, err
	}
	ok := false
	if _, err = decoy.peppered(ctx, digest, pepper); err == nil {
		ok, err = right()
	}
	if err != nil || !ok || len(password) == 0 {
		digest.Wipe()
		return Match{}, cmp.Or(err, ErrMismatch)
	}
	return h.match(decoy, password, digest), nil
}

func (h *Hasher) match(record Record, password, digest hsm.Secret) Match {
	record.Legacy = nil
	renew := func(ctx context.Context, params Params, form Form, pepper Pepper) (Record, error) {
		if params == record.Params && form == record.Form {
			return record.peppered(ctx, digest, pepper)
		}
		return h.Hash(ctx, params, form, password, pepper)
	}
	return Match{proof: authenticators.Prove(verifier.Mandate{}, Traits()), renew: renew}
}

// compare leaves the digest of an imported record unused. It was derived all
// the same, so that a cheap old hash is never quicker than a Decoy.
func (h *Hasher) compare(ctx context.Context, record Record, password, digest hsm.Secret, pepper Pepper) (err error) {
	if record.Legacy != nil {
		if digest, err = h.legacyDigest(ctx, *record.Legacy, password); err != nil {
			return err
		}
		defer digest.Wipe()
	}
	got, err := record.peppered(ctx, digest, pepper)
	if err == nil && subtle.ConstantTimeCompare(got.MAC, record.MAC) != 1 {
		return ErrMismatch
	}
	return err
}

// A Match is a password that was found to be right.
type Match struct {
	proof authenticators.Proof
	renew func(context.Context, Params, Form, Pepper) (Record, error)
}

// Proof returns the proof that the password gives.
func (m Match) Proof() authenticators.Proof { return m.proof }

// Renew records the same password under newer parameters or a newer pepper. It
// derives a key again only if params or form changed, and then needs the
// password that Verify was given not to have been wiped.
func (m Match) Renew(ctx context.Context, params Params, form Form, pepper Pepper) (Record, error) {
	if m.renew == nil {
		return Record{}, ErrMismatch
	}
	return m.renew(ctx, params, form, pepper)
}

func (r Record) peppered(ctx context.Context, digest hsm.Secret, pepper Pepper) (Record, error) {
	mac, err := pepper(ctx, digest)
	if err != nil {
		return Record{}, fmt.Errorf("peppering a password: %w", err)
	}
	if len(mac) < sha256.Size {
		return Record{}, fmt.Errorf("peppering a password: the device returned %d bytes", len(mac))
	}
	r.MAC = mac
	return r, nil
}

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}
