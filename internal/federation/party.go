package federation

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// parties holds each RelyingParty as JSON, under the blind index of its ID.
const parties store.Table[[]byte] = "relying-parties"

// A RelyingParty is a service that may be sent assertions. One that was read
// from the store is shared between requests: change only a copy.
type RelyingParty struct {
	// ID is its name in its protocol: the entity ID or the client ID.
	ID         string `json:"id"`
	Name       string `json:"name,omitempty"`
	PrivacyURL string `json:"privacy_url,omitempty"`
	Policy     Policy `json:"policy"`

	// Registration is stored after the other fields, under its protocol's name.
	Registration Registration `json:"-"`
	// First, if set, amends the default policy of one that Register finds to be new.
	First *PolicyChange `json:"-"`
	// Former, if set, is the policy with which it left its source. It takes the place of First.
	Former *Policy `json:"-"`
	// Refreshed is true if no officer is behind this registration, which therefore chooses no policy.
	Refreshed bool `json:"-"`
}

func (party RelyingParty) encode() ([]byte, error) {
	shared, err := json.Marshal(party)
	if err != nil {
		return nil, err
	}
	own, err := json.Marshal(map[string]Registration{party.Registration.Protocol(): party.Registration})
	if err != nil {
		return nil, err
	}
	return slices.Concat(shared[:len(shared)-1], []byte(","), own[1:]), nil
}

// A partyCache spares a request the decoding of a record that it has just read
// and authenticated, so it can never be stale.
type partyCache [256]atomic.Pointer[decodedParty]

type decodedParty struct {
	record []byte
	party  *RelyingParty
}

func (f *Federation) decodeParty(record []byte) (*RelyingParty, error) {
	var party RelyingParty
	var fields map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(record, &party), json.Unmarshal(record, &fields)); err != nil {
		return nil, fmt.Errorf("decoding a relying party: %w", err)
	}
	for _, protocol := range f.protocols {
		party.Registration = protocol.NewRegistration()
		if own, ok := fields[party.Registration.Protocol()]; ok {
			if err := json.Unmarshal(own, party.Registration); err != nil {
				return nil, fmt.Errorf("decoding relying party %.200q: %w", party.ID, err)
			}
			return &party, nil
		}
	}
	return nil, fmt.Errorf("relying party %.200q speaks a protocol that this build does not: upgrade Keyward", party.ID)
}

// PartyKey is the key of a relying party's records.
func (f *Federation) PartyKey(id string) string { return f.core.Store.Blind("relying-party", id) }

// CodeNoSuchParty is the code of NoSuchParty.
const CodeNoSuchParty = "no_such_relying_party"

// NoSuchParty refuses an ID that is not registered.
func NoSuchParty(id string) error {
	return refusal.New(refusal.NotFound, CodeNoSuchParty, "relying party %.200q is not registered", id)
}

// PartyIn is Party inside a transaction.
func (f *Federation) PartyIn(tx *store.Tx, id string) (*RelyingParty, error) {
	key := f.PartyKey(id)
	record, err := parties.Get(tx, key)
	if errors.Is(err, store.ErrNotFound) {
		return nil, NoSuchParty(id)
	} else if err != nil {
		return nil, err
	}
	slot := &f.decoded[key[0]]
	if cached := slot.Load(); cached != nil && bytes.Equal(cached.record, record) {
		return cached.party, nil
	}
	party, err := f.decodeParty(record)
	if err == nil {
		slot.Store(&decodedParty{record, party})
	}
	return party, err
}

// Party returns one relying party.
func (f *Federation) Party(ctx context.Context, id string) (party *RelyingParty, err error) {
	err = f.core.Store.View(ctx, func(tx *store.Tx) error {
		party, err = f.PartyIn(tx, id)
		return err
	})
	return party, err
}

// EachParty calls fn for every relying party, in order of ID. It holds only their IDs,
// and passes over one that is removed meanwhile.
func (f *Federation) EachParty(ctx context.Context, fn func(*RelyingParty) error) error {
	var ids []string
	err := parties.Each(ctx, f.core.Store, store.Range{}, func(row store.Row[[]byte]) error {
		party, err := f.decodeParty(row.Value)
		if err == nil {
			ids = append(ids, party.ID)
		}
		return err
	})
	if err != nil {
		return err
	}
	slices.Sort(ids)
	for _, id := range ids {
		party, err := f.Party(ctx, id)
		if err == nil {
			err = fn(party)
		}
		if err != nil && refusal.Code(err) != CodeNoSuchParty {
			return err
		}
	}
	return nil
}
