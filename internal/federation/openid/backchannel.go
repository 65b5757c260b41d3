package openid

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

// Sessions end in many ways, some without a transaction. So no way has to remember the clients:
// each that must be told is on record until its message is in the outbox, and a watch compares
// those records with the sessions.

// participants is keyed by the subscriber's ID and then the sid.
const participants store.Table[participant] = "oidc-participants"

const (
	// sweepEvery bounds the delay for an end that no audit event announces.
	sweepEvery = 5 * time.Minute
	// logoutPatience is how long a client may be away and still be told.
	logoutPatience      = 24 * time.Hour
	logoutTokenLifetime = 2 * time.Minute
)

// A participant is a client with a back channel that got an ID token in a session.
type participant struct {
	Subscriber string `json:"subscriber"`
	Session    string `json:"session"`
	Party      string `json:"party"`
	Subject    string `json:"subject"`
}

func (p *Provider) join(tx *store.Tx, g federation.Grant, token oidc.IDToken) error {
	if clientOf(g.Party).BackChannelURI == "" {
		return nil
	}
	joined := participant{Subscriber: g.Session.Subscriber.ID, Session: g.Session.ID, Party: g.Party.ID, Subject: token.Subject}
	return participants.Put(tx, joined.Subscriber+token.Session, joined)
}

// A LogoutWatch queues a message for each participant of a session that has ended. Each node has one.
type LogoutWatch struct {
	p *Provider
	// seen is the last audit event that was looked at.
	seen  uint64
	swept time.Time
}

// WatchLogouts returns a watch whose first look is at every participant.
func (p *Provider) WatchLogouts() *LogoutWatch { return &LogoutWatch{p: p} }

// Look takes the subscribers whom the audit log has named since the last look, or at times everyone.
func (w *LogoutWatch) Look(ctx context.Context) error {
	core := w.p.core
	log, err := core.Audit.Status(ctx)
	if err != nil {
		return err
	}
	after := w.seen
	w.seen = log.Events
	if core.Now().Sub(w.swept).Abs() >= sweepEvery {
		w.swept = core.Now()
		return w.p.tellEnded(ctx, "")
	}
	if after >= log.Events {
		return nil
	}
	var some []store.Row[participant]
	err = core.Store.View(ctx, func(tx *store.Tx) (err error) {
		some, err = participants.Scan(tx, store.Range{Limit: 1, SkipDamaged: true})
		return err
	})
	if len(some) == 0 {
		return err
	}
	named := map[string]bool{}
	errs := []error{core.Audit.Search(ctx, audit.Query{After: after, Limit: int(log.Events - after)}, func(line []byte) error {
		var e audit.Event
		err := json.Unmarshal(line, &e)
		if ident.Valid(e.Subject) && !strings.HasPrefix(e.Kind, "oidc.") {
			named[e.Subject] = true
		}
		return err
	})}
	for subscriber := range named {
		errs = append(errs, w.p.tellEnded(ctx, subscriber))
	}
	return errors.Join(errs...)
}

// tellEnded looks at one subscriber's participants, or at all. A failure with one keeps no other waiting.
func (p *Provider) tellEnded(ctx context.Context, subscriber string) (failed error) {
	err := participants.Each(ctx, p.core.Store, store.Range{Prefix: subscriber, SkipDamaged: true}, func(row store.Row[participant]) error {
		var over bool
		err := p.core.Store.View(ctx, func(tx *store.Tx) (err error) {
			over, err = p.login.Ended(tx, row.Value.Subscriber, row.Value.Session)
			return err
		})
		if err == nil && over {
			err = p.core.Store.Update(ctx, func(tx *store.Tx) error { return p.queueLogout(tx, row.Key) })
		}
		if err != nil {
			failed = err
		}
		return ctx.Err()
	})
	return errors.Join(err, failed)
}

func (p *Provider) queueLogout(tx *store.Tx, key string) error {
	left, err := participants.Get(tx, key)
	if errors.Is(err, store.ErrNotFound) { // another node was first
		return nil
	} else if err != nil {
		return err
	}
	party, err := p.client(tx, left.Party)
	if refusal.Code(err) != "" || err == nil && clientOf(party).BackChannelURI == "" {
		return participants.Delete(tx, key)
	} else if err != nil {
		return err
	}
	body, err := json.Marshal(left)
	return errors.Join(err, participants.Delete(tx, key), outbox.Add(tx, p.core.Now(), outbox.Message{
		Kind: "oidc.logout", Subscriber: left.Subscriber, Channel: outbox.Logout, To: clientOf(party).BackChannelURI,
		Subject: party.ID, Body: string(body), Expires: p.core.Now().Add(logoutPatience),
	}))
}

// SignLogout gives a claimed message its logout token as the body, and the client's present
// address. A token is short-lived, so each attempt gets a new one.
func (p *Provider) SignLogout(ctx context.Context, m outbox.Message) (outbox.Message, error) {
	var left participant
	if err := json.Unmarshal([]byte(m.Body), &left); err != nil {
		return m, fmt.Errorf("reading a logout message: %w", err)
	}
	decision, err := federation.Decide(ctx, p.fed, func(tx *store.Tx) (*federation.RelyingParty, error) { return p.client(tx, left.Party) })
	if refusal.Code(err) == federation.CodeNoSuchParty || err == nil && clientOf(decision.Answer).BackChannelURI == "" {
		m.To, m.Body = "", "" // which the notifier rejects
		return m, nil
	} else if err != nil {
		return m, err
	}
	client, now := clientOf(decision.Answer), p.core.Now()
	key, algorithm, err := p.signingKey(ctx, client)
	if err != nil {
		return m, err
	}
	token := oidc.LogoutToken{
		ID: ident.New(), Audience: left.Party, Subject: left.Subject, Session: p.sid(left.Party, left.Session),
		Issued: now, Expires: now.Add(logoutTokenLifetime),
	}
	if m.Body, err = p.op.SignLogout(key.Signer, algorithm, token); err == nil {
		m.Body, err = p.encrypted(decision.Answer, m.Body)
	}
	if err != nil {
		return outbox.Message{}, fmt.Errorf("signing a logout token: %w", err)
	}
	m.To = client.BackChannelURI
	event := audit.Event{Kind: "oidc.logout_token", Subject: left.Subscriber, Details: map[string]string{
		"relying_party": left.Party, "session": left.Session, "message": m.ID,
		"token_id": token.ID, "sha256": federation.Fingerprint([]byte(m.Body)), "key": string(key.ID),
	}}
	if err := decision.Commit(ctx, key.ID, func(tx *store.Tx) error { return p.core.Audit.Append(ctx, tx, event) }); err != nil {
		return outbox.Message{}, err
	}
	return m, nil
}
