package accounts

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/keyward/keyward/hsm"
)

// Enrolment is a subscriber's right to bind first authenticators.
type Enrolment struct {
	// CodeHash is empty once the code is used. The code has 130 bits, so a plain
	// hash cannot be searched.
	CodeHash []byte    `json:"code_hash,omitempty"`
	Expires  time.Time `json:"expires,omitzero"`
	// Open is true from the use of the code until the first multi-factor login.
	Open bool `json:"open,omitempty"`
}

// NewEnrolmentCode gives the subscriber a code, and ends any earlier code and
// every session. It is called in the transaction that stores the subscriber.
func (a *Accounts) NewEnrolmentCode(s *Subscriber) hsm.Secret {
	code := newCode()
	s.Invitation.Void()
	s.Enrolment = Enrolment{CodeHash: hashCode(code), Expires: a.core.Now().UTC().Add(a.core.Profile().Enrolment.CodeLifetime.Duration)}
	s.SessionEpoch++
	return code
}

// Accepts reports whether code, in any case and spacing, is the one outstanding.
func (e Enrolment) Accepts(code hsm.Secret, now time.Time) bool {
	return subtle.ConstantTimeCompare(hashCode(code), e.CodeHash) == 1 && now.Before(e.Expires)
}

// Unenrolled reports whether the subscriber has bound nothing of their own.
func (s *Subscriber) Unenrolled() bool {
	// A token that was assigned ahead of enrolment makes the subscriber active.
	ownChoice := slices.ContainsFunc(s.Authenticators, func(a Authenticator) bool { return !a.fromInventory() })
	return s.State == Pending || s.State == Active && s.LastLogin.IsZero() && len(s.Authenticators) > 0 && !ownChoice
}

func newCode() hsm.Secret {
	var code []byte
	for group := range slices.Chunk([]byte(rand.Text()), 7) {
		code = append(append(code, group...), '-')
	}
	return code[:len(code)-1]
}

func hashCode(code hsm.Secret) []byte {
	sum := sha256.Sum256([]byte(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Pd, r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, string(code))))
	return sum[:]
}
