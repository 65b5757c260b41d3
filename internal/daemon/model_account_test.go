package daemon_test

import (
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/signer/client"
)

// This file is the model's own idea of an account and its level. It follows
// docs/sessions.md and docs/webauthn.md, and asks the product nothing.

type level = client.Level

type kind string

const (
	password   kind = "password"
	counterApp kind = "HOTP app"
	clockApp   kind = "TOTP app"
	codeList   kind = "look-up codes"
	// A person's texts and calls go to one number.
	texts kind = "number for texts"
	calls kind = "number for calls"
	// A pinKey and a touchKey are attested, and only the first verifies its user.
	pinKey   kind = "key with a PIN"
	touchKey kind = "touch-only key"
	plainKey kind = "unattested key"
)

func allKinds() []kind {
	return []kind{password, counterApp, clockApp, codeList, texts, calls, pinKey, touchKey, plainKey}
}

func (k kind) method() client.Method {
	switch k {
	case password:
		return authenticators.Password
	case counterApp, clockApp:
		return authenticators.OTP
	case codeList:
		return authenticators.Lookup
	case texts, calls:
		return authenticators.OOB
	case pinKey, touchKey, plainKey:
		return authenticators.WebAuthn
	}
	panic("no such kind: " + k)
}

// A state is spelt as staff see it.
type state string

const (
	active    state = "active"
	locked    state = "locked"
	suspended state = "suspended"
	expired   state = "expired"
	revoked   state = "revoked"
)

type authenticator struct {
	id   string
	kind kind
	// state is never locked: the model knows only whether it mayBeLocked.
	state       state
	mayBeLocked bool
	// byStaff is true of a suspension that only staff may lift.
	byStaff bool

	// secret is a password or a telephone number.
	secret string
	seed   []byte
	// used counts the codes that are spent.
	used  uint64
	codes []string
	key   *webauthntest.Authenticator
}

// thing is the same for authenticators that are stolen together.
func (a *authenticator) thing() string {
	if a.kind.method() == authenticators.OOB {
		return a.secret
	}
	return a.id
}

// A person is the account's owner, or the player.
type person struct {
	name            string
	holds           []*authenticator
	mailboxes       []string
	enrolmentCode   string
	number, browser string
	// session is their latest, which they go on trying after it has ended.
	session *session
}

func (p *person) has(a *authenticator) bool { return slices.Contains(p.holds, a) }

type session struct {
	token  string
	proofs map[*authenticator]time.Time
	// shown is the level that the product gave it when it was opened.
	shown  level
	opened time.Time
	// untrusted is true if a proof was given while the keys' maker was not trusted. Later trust raises no proof.
	untrusted bool
	// enrolUntil ends what an enrolment code allows.
	enrolUntil time.Time
	ended      bool
}

type account struct {
	id, username   string
	authenticators []*authenticator
	// level is the highest that they have reached together.
	level level
	// rooted and marked say what the officers think of the keys' maker.
	rooted, marked bool
	leaked         bool
	// enrolling lasts until a multi-factor login, and recovering until the enrolment code has bound something.
	enrolling, recovering bool
	suspended, closed     bool
	// closesAt is set while a closing can be undone.
	closesAt time.Time
	// address gets the notices. Codes go to earlier until settlesAt.
	address, earlier string
	settlesAt        time.Time
	// trialEnds is a week after one factor added a second.
	trialEnds  time.Time
	invitation invitation
}

// gives returns the level that the authenticators reach together.
func (a *account) gives(all []*authenticator) (best level) {
	withPassword := slices.ContainsFunc(all, func(each *authenticator) bool { return each.kind == password })
	trusted := a.rooted && !a.marked
	for _, each := range all {
		switch {
		case trusted && (each.kind == pinKey || each.kind == touchKey && withPassword):
			best = 3
		case each.kind != password && withPassword:
			best = max(best, 2)
		default:
			best = max(best, 1)
		}
	}
	return best
}

func those(all []*authenticator, keep func(*authenticator) bool) []*authenticator {
	return slices.DeleteFunc(slices.Clone(all), func(a *authenticator) bool { return !keep(a) })
}

func inUse(a *authenticator) bool { return a.state == active }
func bound(a *authenticator) bool { return a.state != revoked }

// current returns the account's authenticator of a kind, or nil.
func (a *account) current(k kind) *authenticator {
	for _, each := range a.authenticators {
		if each.kind == k && bound(each) {
			return each
		}
	}
	return nil
}

// rise follows every step. Nothing but startOver lowers the level.
func (a *account) rise() { a.level = max(a.level, a.gives(those(a.authenticators, bound))) }

// startOver follows a removal at the account's level, and the end of a recovery.
func (a *account) startOver() { a.level = a.gives(those(a.authenticators, bound)) }

// proved returns the authenticators in use that a session has shown since a time.
func (a *account) proved(s *session, since time.Time) []*authenticator {
	return those(a.authenticators, func(each *authenticator) bool {
		at, shown := s.proofs[each]
		return shown && !s.ended && inUse(each) && !at.Before(since)
	})
}

func (a *account) open() bool { return !a.suspended && !a.closed && a.closesAt.IsZero() }

func (a *account) codeAddress(now time.Time) string {
	if now.Before(a.settlesAt) {
		return a.earlier
	}
	return a.address
}

// leak marks the password as known to someone else, which takes back an address that has not settled.
func (a *account) leak(now time.Time) {
	a.leaked, a.address, a.settlesAt = true, a.codeAddress(now), time.Time{}
}

// suspend takes a thing out of use, under each of its authenticators.
func (a *account) suspend(lost *authenticator, byStaff bool) {
	for _, each := range a.authenticators {
		if each == lost || each.thing() == lost.thing() && inUse(each) {
			each.state, each.byStaff = suspended, byStaff
		}
	}
}
