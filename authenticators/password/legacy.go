package password

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/md5"
	"crypto/pbkdf2"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"

	"github.com/go-crypt/x/argon2"
	"github.com/go-crypt/x/bcrypt"
	"github.com/go-crypt/x/crypt"
	"github.com/go-crypt/x/yescrypt"

	"github.com/keyward/keyward/hsm"
)

// legacyLabel keeps the MAC of an imported digest apart from a password's own.
const legacyLabel = "keyward imported password 1\x00"

// maxCryptBytes is the longest password that crypt(3) takes. The work of SHA-crypt,
// MD5-crypt and phpass grows with the length, which the claimant chooses.
const maxCryptBytes = 511

// The schemes, as they are stored.
const (
	schemeBcrypt    = "bcrypt"
	schemeDjango    = "bcrypt-django"    // over SHA-256, in hex
	schemePasslib1  = "bcrypt-passlib-1" // over SHA-256, in base64
	schemePasslib2  = "bcrypt-passlib-2" // over HMAC-SHA256, in base64
	schemeWordPress = "bcrypt-wordpress" // over HMAC-SHA384, in base64
	schemeArgon2id  = "argon2id"
	schemeArgon2i   = "argon2i"
	schemeArgon2d   = "argon2d"
	schemePBKDF2    = "pbkdf2"
	schemeSHACrypt  = "sha-crypt"
	schemeSSHA      = "ssha"
	schemeYescrypt  = "yescrypt"
	schemeMD5Crypt  = "md5-crypt"
	schemeApache    = "md5-crypt-apache"
	schemePhpass    = "phpass"
	schemeDrupal    = "phpass-drupal" // with SHA-512, cut short
)

// Legacy says how another system hashed a password. It does not hold the digest.
type Legacy struct {
	Scheme string `json:"scheme"`
	// Hash is set for the schemes that can use several.
	Hash string `json:"hash,omitempty"`
	// Cost is a number of rounds or passes, or for bcrypt, phpass and yescrypt its logarithm.
	Cost      uint32 `json:"cost,omitempty"`
	MemoryKiB uint32 `json:"memory_kib,omitempty"`
	Lanes     uint32 `json:"lanes,omitempty"`
	Salt      []byte `json:"salt,omitempty"`
	// Size is the length of the digest.
	Size int `json:"size"`
}

// Import returns a record that the digest's password matches. Only the pepper's
// MAC of the digest is in it. Until the record is renewed, verifying it takes
// the work of the old hash and of params together.
func (l Legacy) Import(ctx context.Context, digest hsm.Secret, params Params, form Form, pepper Pepper) (Record, error) {
	if err := l.validate(); err != nil {
		return Record{}, err
	}
	if len(digest) != l.Size {
		return Record{}, errDamagedHash
	}
	message := legacyMessage(digest)
	defer message.Wipe()
	return Record{Params: params, Form: form, Salt: random(saltSize), Legacy: &l}.peppered(ctx, message, pepper)
}

func legacyMessage(digest []byte) hsm.Secret { return append([]byte(legacyLabel), digest...) }

func (l Legacy) newHash() func() hash.Hash {
	return map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New}[l.Hash]
}

// validate bounds the work that a claimant can cause by naming the account.
func (l Legacy) validate() error {
	if l.Size < 16 || l.Size > 128 || len(l.Salt) > 128 {
		return errDamagedHash
	}
	h := l.newHash()
	switch l.Scheme {
	case schemeBcrypt, schemeDjango, schemePasslib1, schemePasslib2, schemeWordPress:
		return within("bcrypt's cost", l.Cost, 4, 15)
	case schemeYescrypt:
		return cmp.Or(within("yescrypt's memory in KiB", l.MemoryKiB, 128, 256<<10), within("the logarithm of yescrypt's N", l.Cost, 10, 18))
	case schemePhpass, schemeDrupal:
		return within("the logarithm of phpass's number of rounds", l.Cost, 7, 20)
	case schemeMD5Crypt, schemeApache:
		return nil
	case schemeArgon2id, schemeArgon2i, schemeArgon2d:
		return cmp.Or(
			within("Argon2's number of lanes", l.Lanes, 1, 16),
			within("Argon2's memory in KiB", l.MemoryKiB, 8*l.Lanes, 256<<10),
			within("Argon2's number of passes over that memory", l.Cost, 1, min(64, (1<<20)/max(l.MemoryKiB, 1))),
		)
	case schemePBKDF2:
		if h != nil {
			blocks := (l.Size + h().Size() - 1) / h().Size()
			return within("PBKDF2's number of rounds", l.Cost, 1, 5_000_000/uint32(blocks))
		}
	case schemeSHACrypt:
		if h != nil {
			return within("SHA-crypt's number of rounds", l.Cost, 1000, 1_000_000)
		}
	case schemeSSHA:
		if h != nil {
			return nil
		}
	}
	return errors.New("the scheme or its hash function is not supported")
}

// derive computes the old digest, of the password as it was typed.
func (l Legacy) derive(password []byte) ([]byte, error) {
	switch l.Scheme {
	case schemeArgon2id:
		return argon2.IDKey(password, l.Salt, l.Cost, l.MemoryKiB, l.Lanes, uint32(l.Size)), nil
	case schemeArgon2i:
		return argon2.IKey(password, l.Salt, l.Cost, l.MemoryKiB, l.Lanes, uint32(l.Size)), nil
	case schemeArgon2d:
		return argon2.DKey(password, l.Salt, l.Cost, l.MemoryKiB, l.Lanes, uint32(l.Size)), nil
	case schemePBKDF2:
		return pbkdf2.Key(l.newHash(), string(password), l.Salt, int(l.Cost), l.Size)
	case schemeYescrypt:
		n := 1 << l.Cost
		return yescrypt.Key(password, l.Salt, n, int(l.MemoryKiB)*8/n, 1, l.Size) // the memory is 128·N·r bytes
	case schemeSHACrypt, schemeMD5Crypt, schemeApache, schemePhpass, schemeDrupal:
		if len(password) > maxCryptBytes {
			return nil, nil // no imported digest is empty
		}
		return l.crypt(password), nil
	case schemeSSHA:
		h := l.newHash()()
		h.Write(password)
		h.Write(l.Salt)
		return h.Sum(nil), nil
	default:
		return l.bcrypt(password)
	}
}

// crypt computes the schemes that hash the whole password in every round.
func (l Legacy) crypt(password []byte) []byte {
	switch l.Scheme {
	case schemeMD5Crypt:
		return crypt.KeyMD5Crypt(password, l.Salt)
	case schemeApache:
		return apacheMD5(password, l.Salt)
	case schemePhpass:
		return phpass(md5.New(), password, l.Salt, l.Cost)
	case schemeDrupal:
		return phpass(sha512.New(), password, l.Salt, l.Cost)[:drupalLength]
	default:
		return crypt.KeySHACrypt(l.newHash(), password, l.Salt, int(l.Cost))
	}
}

// bcrypt keeps the salt as text, which is how passlib keys its HMAC.
func (l Legacy) bcrypt(password []byte) ([]byte, error) {
	switch sum := sha256.Sum256(password); l.Scheme {
	case schemeDjango:
		password = hex.AppendEncode(nil, sum[:])
	case schemePasslib1:
		password = base64.StdEncoding.AppendEncode(nil, sum[:])
	case schemePasslib2:
		mac := hmac.New(sha256.New, l.Salt)
		mac.Write(password)
		password = base64.StdEncoding.AppendEncode(nil, mac.Sum(nil))
	case schemeWordPress:
		mac := hmac.New(sha512.New384, []byte("wp-sha384"))
		mac.Write(password)
		password = base64.StdEncoding.AppendEncode(nil, mac.Sum(nil))
	}
	salt, err := bcrypt.Base64Decode(slices.Clone(l.Salt))
	if err != nil {
		return nil, err
	}
	return bcrypt.Key(password, salt, int(l.Cost))
}

// legacyDigest returns the message that the pepper keyed at the import.
func (h *Hasher) legacyDigest(ctx context.Context, l Legacy, password hsm.Secret) (hsm.Secret, error) {
	if err := l.validate(); err != nil {
		return nil, fmt.Errorf("hashing a password: %w", err)
	}
	var key []byte
	var failure error
	typed := slices.Clone(password) // the job may outlive the caller
	err := h.run(ctx, func() {
		defer clear(typed)
		key, failure = l.derive(typed)
	})
	if err != nil {
		return nil, err
	}
	if failure != nil {
		return nil, fmt.Errorf("hashing a password: %w", failure)
	}
	defer clear(key)
	return legacyMessage(key), nil
}
