package accounts

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// addresses maps an email address's blind index to its first subscriber, for good.
// Each later one who shares it has an entry of their own.
const addresses store.Table[[]byte] = "addresses"

const maxAddresses = 8

// mail returns the addresses that a registrar recorded as an attribute, under
// any name that an assertion would take for it.
func (attributes Attributes) mail() (all []string) {
	for name, values := range attributes {
		if strings.EqualFold(strings.TrimPrefix(name, "urn:mace:dir:attribute-def:"), "mail") || name == "urn:oid:0.9.2342.19200300.100.1.3" {
			all = append(all, values...)
		}
	}
	return all
}

// RecordedMail returns the addresses that staff or a source recorded, which the subscriber cannot change.
func (s *Subscriber) RecordedMail() []string { return s.Attributes.mail() }

// claim makes addresses that staff or a source recorded a subscriber's, for good.
// A refusal comes before any write.
func (a *Accounts) claim(tx *store.Tx, id string, wanted ...string) error {
	var fresh []string
	for _, address := range wanted {
		if strings.TrimSpace(address) == "" {
			continue
		}
		key := a.addressKey(address)
		owner, err := addresses.Get(tx, key)
		if err == nil && string(owner) != id {
			key = a.sharerKey(address, id)
			if _, err = addresses.Get(tx, key); errors.Is(err, store.ErrNotFound) {
				err = cmp.Or(a.mayShare(tx, string(owner), address), err)
			}
		}
		if errors.Is(err, store.ErrNotFound) {
			fresh = append(fresh, key)
		} else if err != nil {
			return err
		}
	}
	if len(fresh) > maxAddresses {
		return refusal.BadRequest("there are %d new email addresses, over the limit of %d", len(fresh), maxAddresses)
	}
	for _, key := range fresh {
		if err := addresses.Put(tx, key, []byte(id)); err != nil {
			return err
		}
	}
	return nil
}

// mayShare allows sharing and never inheriting: relying parties may still know the
// first holder by an address that they have given up, or have left behind.
func (a *Accounts) mayShare(tx *store.Tx, owner, address string) error {
	if a.core.Profile == nil || !a.core.Profile().Lifecycle.SharedAddresses {
		return addressTaken()
	}
	first, err := a.Get(tx, owner)
	if errors.Is(err, store.ErrNotFound) {
		return addressTaken()
	} else if err != nil {
		return err
	}
	same := func(held string) bool { return FoldUsername(held) == FoldUsername(address) }
	if !first.MayLogIn() || !slices.ContainsFunc(append(first.Attributes.mail(), first.Email), same) {
		return addressTaken()
	}
	return nil
}

// AnothersAddress reports whether some other subscriber had an address first.
func (a *Accounts) AnothersAddress(tx *store.Tx, id, address string) (bool, error) {
	owner, err := addresses.Get(tx, a.addressKey(address))
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return string(owner) != id, err
}

// ownOrFree keeps subscribers from starting to share by themselves. A moment's sight of
// somebody else's mail would otherwise make that address theirs for good.
func (a *Accounts) ownOrFree(tx *store.Tx, id, address string) error {
	if anothers, err := a.AnothersAddress(tx, id, address); err != nil || !anothers {
		return err
	}
	_, err := addresses.Get(tx, a.sharerKey(address, id))
	if errors.Is(err, store.ErrNotFound) {
		return addressTaken()
	}
	return err
}

func (a *Accounts) addressKey(address string) string {
	return a.core.Store.Blind("address", FoldUsername(address))
}

func (a *Accounts) sharerKey(address, id string) string {
	return a.core.Store.Blind("shared-address", id+"\x00"+FoldUsername(address))
}

func addressTaken() error {
	return refusal.New(refusal.Conflict, "address_taken", "that email address is or was another subscriber's")
}

// SettlesIn is how long the owner has to notice an address or a second factor that a thief of one factor gave.
const SettlesIn = 7 * 24 * time.Hour

// Unsettled keeps the address to which codes go until a newer one has stood for a while.
type Unsettled struct {
	// Earlier is empty if there was none.
	Earlier string    `json:"earlier,omitempty"`
	Until   time.Time `json:"until"`
}

// ConfirmEmail moves notices to an address, and tells the one that they went to
// before. Unless it is settled, codes follow later. The caller stores the subscriber.
func (a *Accounts) ConfirmEmail(ctx context.Context, tx *store.Tx, s *Subscriber, address string, settled bool) error {
	if err := a.ownOrFree(tx, s.ID, address); err != nil {
		return err
	}
	if err := a.claim(tx, s.ID, address); err != nil {
		return err
	}
	err := a.Record(ctx, tx, s, Change{Kind: "email.confirm", Headline: "Your account has a new email address", Detail: "Notices now go to " + address + "."})
	now := a.core.Now().UTC()
	earlier := s.CodeAddress(now)
	s.Email, s.Unsettled, s.OwnAddress = address, Unsettled{}, !settled
	if !settled && earlier != address {
		s.Unsettled = Unsettled{Earlier: earlier, Until: now.Add(SettlesIn)}
	}
	return err
}

// RecordAddresses records the addresses that a registrar has confirmed. One that
// is empty stays as it was.
func (a *Accounts) RecordAddresses(ctx context.Context, id, email, postal string) (err error) {
	if email != "" {
		if email, err = oob.Email.Address(email); err != nil {
			return refusal.BadRequest("email: %s", err)
		}
	}
	if postal != "" || email == "" {
		if err := CheckLine("an address", postal, MaxReason); err != nil {
			return err
		}
	}
	return a.Edit(ctx, id, audit.Event{Kind: "subscriber.confirm_address"}, func(tx *store.Tx, s *Subscriber) error {
		if s.State == Revoked {
			return WrongState("the subscriber is revoked")
		}
		s.Postal = cmp.Or(postal, s.Postal)
		switch email {
		case "":
			return nil
		case s.Email:
			s.Unsettled, s.OwnAddress = Unsettled{}, false
			return nil
		}
		if err := a.claim(tx, id, email); err != nil {
			return err
		}
		return a.ConfirmEmail(ctx, tx, s, email, true)
	})
}

// NoticeAddress returns the subscriber's confirmed address, or else the one that
// a registrar recorded as the attribute "mail", or "".
func (s *Subscriber) NoticeAddress() string {
	to := s.Email
	if recorded := s.Attributes["mail"]; to == "" && len(recorded) > 0 {
		to, _ = oob.Email.Address(recorded[0]) // one that is malformed is none
	}
	return to
}

// CodeAddress returns where a code that confirms a change is sent, or "".
func (s *Subscriber) CodeAddress(now time.Time) string {
	if now.Before(s.Unsettled.Until) {
		return s.Unsettled.Earlier
	}
	return s.NoticeAddress()
}

// InvitationAddress is CodeAddress, unless that may be one which a thief of the password
// chose and waited for. It is never any other address.
func (s *Subscriber) InvitationAddress(now time.Time) string {
	to := s.CodeAddress(now)
	// An earlier release kept no OwnAddress, but left Unsettled behind.
	chosen := s.OwnAddress || s.Email != "" && !s.Unsettled.Until.IsZero()
	if chosen && !slices.ContainsFunc(s.Attributes.mail(), func(recorded string) bool { return strings.EqualFold(recorded, to) }) {
		return ""
	}
	return to
}

// dropUnsettled takes back an address that has not settled, which may be a thief's.
func (s *Subscriber) dropUnsettled(now time.Time) {
	if !now.Before(s.Unsettled.Until) {
		return
	}
	earlier := s.Unsettled.Earlier
	s.Email, s.Unsettled = "", Unsettled{}
	if s.NoticeAddress() != earlier {
		s.Email = earlier
	}
}
