package federation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// requests holds the JSON of those that are too large for a sealed handle.
	requests store.Ephemeral[[]byte] = "requests"
	// answered holds the key of each request that a subscriber has answered.
	answered appliance.Spent = "requests-answered"

	// requestLifetime leaves time to find a phone, or to enrol.
	requestLifetime = 30 * time.Minute
	// storedHandle is the length of a stored request's handle.
	storedHandle = 26
)

// progress is how far a request has got with nobody logged in.
type progress int

const (
	handled progress = iota + 1
	dismissed
)

// A Request is a relying party's checked wish for an assertion. It is answered once.
// A protocol embeds it in a type of its own, and adds one field under its own name.
type Request struct {
	Party string `json:"party"`
	// Message, if set, is the relying party's own name for the request. However often
	// that is sent, it is answered once. The protocol must refuse it once it is requestLifetime old.
	Message string   `json:"message,omitempty"`
	Demand  Demand   `json:"demand,omitzero"`
	Wanted  []Wanted `json:"wanted,omitempty"`
	// Passive forbids asking the subscriber anything.
	Passive bool `json:"passive,omitempty"`
	// AskAgain sets a remembered choice aside.
	AskAgain bool `json:"ask_again,omitempty"`
	// Failure, if set, is the only possible answer, in the protocol's word for it.
	Failure string `json:"failure,omitempty"`
}

func (r Request) shared() Request { return r }

// An Asking is a type that embeds Request.
type Asking interface{ shared() Request }

// Accepted tells a front end what a request needs.
type Accepted struct {
	// Handle names the request from now on.
	Handle  string
	Party   *RelyingParty
	MinAAL  authenticators.Level
	Wanted  []Wanted
	Fresh   bool
	Passive bool
	Failure string
	Expires time.Time
	// LoginHint is the relying party's guess at the username.
	LoginHint string
}

func (f *Federation) requestKey(handle string) string { return f.core.Store.Blind("request", handle) }

// spentKey is the same for every handle of one message.
func (f *Federation) spentKey(handle string, r Request) string {
	if r.Message != "" {
		return f.core.Store.Blind("request message", r.Party+"\x00"+r.Message)
	}
	return f.requestKey(handle)
}

// Accept gives a request its handle. Unless the request is very large, that commits nothing.
func Accept[R Asking](ctx context.Context, f *Federation, whole R, party *RelyingParty) (a Accepted, err error) {
	r := whole.shared()
	a = Accepted{
		Party: party, MinAAL: party.Policy.MinAAL, Wanted: party.Wants(r.Wanted), Passive: r.Passive, Failure: r.Failure,
		// Under a MaxAge the session may be young enough as it is.
		Fresh:   !r.Demand.Since.IsZero() && r.Demand.MaxAge == 0,
		Expires: f.core.Now().Add(requestLifetime).UTC().Truncate(time.Second),
	}
	if acceptable := f.acceptable(r.Demand); len(acceptable) > 0 && !r.Demand.Voluntary {
		a.MinAAL = max(a.MinAAL, easiest(acceptable).level)
	}
	if r.Message != "" {
		if err := f.acceptOnce(ctx, r); err != nil {
			return Accepted{}, err
		}
	}

	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false) // or a stranger's "<" would take six bytes
	if err := encoder.Encode(whole); err != nil {
		return Accepted{}, err
	}
	if a.Handle, err = f.handles.seal(encoded.Bytes(), a.Expires); err != nil || a.Handle != "" {
		return a, err
	}
	a.Handle = rand.Text()[:storedHandle]
	return a, f.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		return errors.Join(f.Charge(tx, encoded.Len()), requests.Put(tx, f.requestKey(a.Handle), encoded.Bytes(), a.Expires))
	})
}

// acceptOnce refuses a message that was answered, or that this node remembers. Another
// node may give it a second handle, and Spend sees to it that only one gets an assertion.
func (f *Federation) acceptOnce(ctx context.Context, r Request) error {
	key := f.spentKey("", r)
	var spent bool
	err := f.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		spent, err = f.spent(tx, key)
		return err
	})
	if err == nil && (spent || f.met.Change(key, func(p progress) progress { return max(p, handled) }) != 0) {
		return Replayed(r.Party)
	}
	return err
}

func (f *Federation) spent(tx *store.Tx, key string) (bool, error) {
	if p, _ := f.met.Get(key); p == dismissed {
		return true, nil
	}
	_, err := answered.Get(tx, key, f.core.Now())
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return true, err
}

// Replayed refuses a relying party's message that came before.
func Replayed(party string) error {
	return refusal.About(party, refusal.New(refusal.Conflict, "replayed_message", "a message with this ID was already received: it is a replay"))
}

// NoSuchRequest refuses a handle that leads nowhere.
func NoSuchRequest() error {
	return refusal.New(refusal.NotFound, "no_such_request", "the request is unknown, has expired or was already answered")
}

func unmeetable(cause string) error {
	return refusal.New(refusal.Conflict, "request_unmeetable", "the request can only be answered with an error: %s", cause)
}

// Pending returns an unanswered request with its relying party as it is now.
func Pending[R Asking](f *Federation, tx *store.Tx, handle string) (r R, party *RelyingParty, err error) {
	encoded, err := f.unfold(tx, handle)
	if err != nil {
		return r, nil, err
	}
	if err := json.Unmarshal(encoded, &r); err != nil {
		return r, nil, fmt.Errorf("decoding a request: %w", err)
	}
	if spent, err := f.spent(tx, f.spentKey(handle, r.shared())); err != nil || spent {
		return r, nil, cmp.Or(err, NoSuchRequest())
	}
	party, err = f.PartyIn(tx, r.shared().Party)
	return r, party, err
}

// unfold returns the JSON that a handle stands for, until it expires.
func (f *Federation) unfold(tx *store.Tx, handle string) ([]byte, error) {
	if len(handle) == storedHandle {
		encoded, err := requests.Get(tx, f.requestKey(handle), f.core.Now())
		if errors.Is(err, store.ErrNotFound) {
			return nil, NoSuchRequest()
		}
		return encoded, err
	}
	encoded, expires, err := f.handles.open(handle)
	if err == nil && !f.core.Now().Before(expires) {
		return nil, NoSuchRequest()
	}
	tx.Until(expires)
	return encoded, err
}

// PartyAsking returns the relying party of an unanswered request, or "" if there is no such request.
func (f *Federation) PartyAsking(ctx context.Context, handle string) (party string, err error) {
	if handle == "" {
		return "", nil
	}
	err = f.core.Store.View(ctx, func(tx *store.Tx) error {
		r, _, err := Pending[Request](f, tx, handle)
		if party = r.Party; refusal.Code(err) != "" {
			return nil
		}
		return err
	})
	return party, err
}

// Spend ends a request that a subscriber answers, in the transaction that read it with Pending.
func (f *Federation) Spend(tx *store.Tx, handle string, r Request) error {
	// Its message can still be given a new handle, and that has a lifetime of its own.
	return answered.Put(tx, f.spentKey(handle, r), true, f.core.Now().Add(2*requestLifetime))
}

// Dismiss ends a request that gets an error with nobody logged in. Anyone can ask for that,
// so only this node remembers it, and in a flood its event is only counted.
func (f *Federation) Dismiss(ctx context.Context, handle string, r Request, event audit.Event) error {
	f.met.Put(f.spentKey(handle, r), dismissed)
	return f.core.Audit.Fold(ctx, event)
}
