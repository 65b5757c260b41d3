package subscriberfile

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/appliance/policy"
)

// Remarks are what the reader knows of a person and the daemon is not told.
type Remarks struct {
	// Notes say what was assumed or left behind, in the same words for everyone it concerns.
	Notes []string `json:",omitempty"`
	// Factor names what shows that the source has a second factor for the person.
	Factor string `json:",omitempty"`
	// Unread says why a password that the source has is not carried.
	Unread string `json:",omitempty"`
}

func (m *Remarks) note(text string) {
	const mostNotes = 20
	if len(m.Notes) < mostNotes && !slices.Contains(m.Notes, text) {
		m.Notes = append(m.Notes, text)
	}
}

// lose records a second factor that cannot be carried.
func (m *Remarks) lose(factor string) {
	m.Factor = factor
	m.note("not carried over: " + factor)
}

func (e *Entry) hasFactor() bool { return len(e.OTP)+len(e.Keys) > 0 }

// stricter prefers any other reason to a lockout, which passes by itself.
func stricter(a, b accounts.Shut) accounts.Shut {
	if a == accounts.ShutLockedOut {
		return cmp.Or(b, a)
	}
	return cmp.Or(a, b)
}

// restrict gives e the stricter of its own restrictions and another row's.
func (e *Entry) restrict(by Entry) {
	e.Shut, e.Until = stricter(e.Shut, by.Shut), policy.Earlier(e.Until, by.Until)
	e.MustChangePassword = e.MustChangePassword || by.MustChangePassword
	e.MustAddFactor = e.MustAddFactor || by.MustAddFactor
	e.Factor, e.Unread = cmp.Or(e.Factor, by.Factor), cmp.Or(e.Unread, by.Unread)
}

// onlyShut keeps of a shut account what identifies it, so that no other cell can keep it from being suspended.
func (e Entry) onlyShut() Entry {
	return Entry{Line: e.Line, Person: importer.Person{Username: e.Username, Entry: e.Entry, EntryCreated: e.EntryCreated, Shut: e.Shut}}
}

// settled decides, once every row of a person is known, whether they would be weaker here than in the source.
func (e Entry) settled(factorsLater bool) Entry {
	if e.Skip != "" || e.Shut != "" {
		return e
	}
	if e.Factor != "" && !e.hasFactor() {
		if !factorsLater {
			const why = "the source has a second factor that this file does not carry (%s): add it to the file, or use --factors-later"
			return skipped(e, fmt.Sprintf(why, e.Factor))
		}
		e.MustAddFactor = true
		e.note("the second factor is not in this file, so there is no access until one is imported or bound")
	}
	if e.Unread != "" && e.PasswordHash == "" {
		e.note("no password is carried over: " + e.Unread)
		if e.hasFactor() { // any one authenticator logs in, and could then choose the password
			e.OTP, e.Keys, e.MustAddFactor = nil, nil, true
			e.note("seeds and keys are left behind with the password, since alone they would open the account")
		}
	}
	return e
}
