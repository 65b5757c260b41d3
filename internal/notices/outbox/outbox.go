// Package outbox holds messages until a notifier delivers them, so that the
// daemon needs no network. Only the notifier role may read it: it carries codes.
package outbox

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/store"
)

// messages are keyed by channel and by when they are due, so that a claim reads
// only what it takes, however long another channel's queue is.
const messages store.Ephemeral[Message] = "outbox"

// Logout is the channel of messages that tell an OpenID Connect client of a session's end.
// To is the client's URL, and the body becomes a signed token when the message is claimed.
const Logout oob.Channel = "logout"

// patience is how long a message with no expiry of its own waits for delivery.
const patience = 30 * 24 * time.Hour

// keptYears puts a record beyond the store's sweep, which would drop it in
// silence. Expire drops it.
const keptYears = 100

// always is a time at which no record has expired.
func always() time.Time { return time.Time{} }

// A Message is plain text for one subscriber, or for the officers.
type Message struct {
	ID string `json:"id"`
	// Kind says what happened, as an audit event's does.
	Kind string `json:"kind"`
	// Subscriber is empty in a message for the officers.
	Subscriber string      `json:"subscriber,omitempty"`
	Channel    oob.Channel `json:"channel"`
	// To is empty for the officers, and if the subscriber has no address.
	To      string    `json:"to,omitempty"`
	Subject string    `json:"subject"`
	Body    string    `json:"body"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires"`
	// Due is when it may next be claimed.
	Due      time.Time `json:"due"`
	Attempts int       `json:"attempts,omitempty"`
	// Bulk is one of many, which waits while any other message of its channel is due.
	Bulk bool `json:"bulk,omitempty"`
}

// queue is the start of the keys of a channel's messages. Bulk ones sort after all others.
func queue(channel oob.Channel, bulk bool) string {
	if bulk {
		return "waiting-" + string(channel) + "-"
	}
	return string(channel) + "-"
}

// Receipt names the message until it is next claimed or reported.
func (m Message) Receipt() string {
	return fmt.Sprintf("%s%016x-%s", queue(m.Channel, m.Bulk), m.Due.UnixNano(), m.ID)
}

// Add queues a message in the transaction of the change that it reports. It
// fills in ID, Created and Due, and Expires if that is zero.
func Add(tx *store.Tx, now time.Time, m Message) error {
	return m.created(now).put(tx)
}

// AddBulk queues one message of many, to leave no sooner than at. Thousands of them keep no code waiting.
func AddBulk(tx *store.Tx, at time.Time, m Message) (receipt string, err error) {
	m = m.created(at)
	m.Bulk = true
	return m.Receipt(), m.put(tx)
}

// Recall takes a message back, unless it has been claimed.
func Recall(tx *store.Tx, receipt string) error {
	if receipt == "" {
		return nil
	}
	return messages.Delete(tx, receipt)
}

func (m Message) created(now time.Time) Message {
	m.ID, m.Created = fmt.Sprintf("%016x%.16s", now.UnixNano(), ident.New()), now.UTC()
	if m.Due = m.Created; m.Expires.IsZero() {
		m.Expires = m.Created.Add(patience)
	}
	return m
}

func (m Message) put(tx *store.Tx) error {
	return messages.Put(tx, m.Receipt(), m, m.Expires.AddDate(keptYears, 0, 0))
}

func (m Message) expired(now time.Time) bool { return !now.Before(m.Expires) }

// Waiting returns some of the messages, at most limit, sorted by age.
func Waiting(tx *store.Tx, now time.Time, limit int) ([]Message, error) {
	waiting, err := scan(tx, store.Range{Limit: limit}, now)
	slices.SortFunc(waiting, func(a, b Message) int { return cmp.Compare(a.ID, b.ID) })
	return waiting, err
}

// scan passes over expired and damaged messages, which do not count towards the limit.
func scan(tx *store.Tx, r store.Range, now time.Time) ([]Message, error) {
	waiting := []Message{}
	r.SkipDamaged = true
	for {
		rows, err := messages.Scan(tx, r, now)
		if err != nil {
			return nil, err
		}
		for _, row := range rows {
			if r.After = row.Key; row.Value.expired(now) {
				continue
			}
			if waiting = append(waiting, row.Value); len(waiting) == r.Limit {
				return waiting, nil
			}
		}
		if r.Limit == 0 || len(rows) < r.Limit {
			return waiting, nil
		}
	}
}
