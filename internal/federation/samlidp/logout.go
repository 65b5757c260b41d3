package samlidp

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

const (
	// rounds holds each logout under way, under the request whose answer it awaits.
	rounds        store.Ephemeral[round] = "saml-logouts"
	roundLifetime                        = 10 * time.Minute
)

// A round takes the browser to each relying party of a session that has
// already ended here, so one that never sends it back keeps no session alive.
type round struct {
	Left roster `json:"left"`
	// Origin is the relying party that asked, to be answered last.
	Origin *saml.Reply `json:"origin,omitempty"`
}

// A LogoutStep is the next thing for the front end to send. If its Binding is
// empty there is nothing more.
type LogoutStep struct {
	saml.Outbound
	// Partial is true if some relying party so far has not confirmed the logout.
	Partial bool
	// Unmatched is true if a LogoutRequest ended no session.
	Unmatched bool
}

// StartLogout ends a session and begins to tell its relying parties.
func (p *Provider) StartLogout(ctx context.Context, token login.SessionToken) (LogoutStep, error) {
	var r round
	err := p.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		session, err := p.login.Session(tx, token)
		if err != nil {
			return err
		}
		r.Left, err = p.roster(tx, session.ID)
		return errors.Join(err, rosters.Delete(tx, session.ID), session.End(ctx, tx, "single_logout"))
	})
	if err != nil {
		return LogoutStep{}, err
	}
	return p.advance(ctx, r)
}

// ReceiveLogout is ReceiveLogoutIn for a message that came with no session.
func (p *Provider) ReceiveLogout(ctx context.Context, binding saml.Binding, received string) (LogoutStep, error) {
	return p.ReceiveLogoutIn(ctx, nil, binding, received)
}

// ReceiveLogoutIn takes a LogoutRequest or a LogoutResponse as its binding delivered it.
// The browser's session matters only to a request that has no SessionIndex.
func (p *Provider) ReceiveLogoutIn(ctx context.Context, token login.SessionToken, binding saml.Binding, received string) (LogoutStep, error) {
	m, party, err := p.receive(ctx, binding, received)
	if err != nil {
		return LogoutStep{}, err
	}
	var r round
	if m.IsLogoutResponse() {
		r, err = p.logoutAnswered(ctx, m, party)
	} else {
		r, err = p.logoutRequested(ctx, token, m, party)
	}
	if err != nil {
		return LogoutStep{}, refusal.About(party.ID, err)
	}
	return p.advance(ctx, r)
}

func (p *Provider) logoutRequested(ctx context.Context, token login.SessionToken, m *saml.Message, party *federation.RelyingParty) (round, error) {
	asked, err := p.idp.CheckLogoutRequest(m, metadata(party), p.core.Now())
	if err != nil {
		return round{}, badMessage(err)
	}
	r := round{Origin: &asked.Reply}
	err = p.core.DecideAndCommit(ctx, func(tx *store.Tx) (err error) {
		if err := p.unseen(tx, asked.Reply); err != nil {
			return err
		}
		named := asked
		if len(named.SessionIndexes) == 0 {
			if named.SessionIndexes, err = p.browsersIndex(tx, token, party, asked.Subject); err != nil {
				return err
			}
		}
		// One that ends no session commits nothing: without a signing key, anyone can send it.
		if r.Left, err = p.leave(ctx, tx, named); err != nil || r.Left.Subscriber == "" {
			return err
		}
		return errors.Join(p.spend(tx, asked.Reply), p.core.Audit.Append(ctx, tx, logoutEvent("saml.logout_request", r, party.ID)))
	})
	if err == nil && r.Left.Subscriber == "" {
		event := logoutEvent("saml.logout_request", r, party.ID)
		event.Outcome, event.Cause = audit.Denied, string(saml.UnknownPrincipal)
		err = p.core.Audit.Fold(ctx, event)
	}
	if asked.Reply.Endpoint.Binding == saml.SOAP && len(r.Left.Participants) > 0 { // no browser to send round
		r.Left.Participants, r.Left.Partial = nil, true
	}
	return r, err
}

func (p *Provider) roundKey(requestID, party string) string {
	return p.core.Store.Blind("saml-logout", requestID+"\x00"+party)
}

func (p *Provider) logoutAnswered(ctx context.Context, m *saml.Message, party *federation.RelyingParty) (r round, err error) {
	answer, err := p.idp.CheckLogoutResponse(m, metadata(party), p.core.Now())
	if err != nil {
		return round{}, badMessage(err)
	}
	key := p.roundKey(answer.InResponseTo, party.ID)
	err = p.core.Store.Update(ctx, func(tx *store.Tx) error {
		if r, err = rounds.Get(tx, key, p.core.Now()); errors.Is(err, store.ErrNotFound) {
			return federation.NoSuchRequest()
		} else if err != nil {
			return err
		}
		event := logoutEvent("saml.logout_response", r, party.ID)
		event.Details["confirmed"] = strconv.FormatBool(answer.Success)
		return errors.Join(rounds.Delete(tx, key), p.core.Audit.Append(ctx, tx, event))
	})
	r.Left.Partial = r.Left.Partial || !answer.Success
	return r, err
}

func logoutEvent(kind string, r round, party string) audit.Event {
	return audit.Event{Kind: kind, Subject: r.Left.Subscriber, Details: map[string]string{"relying_party": party}}
}

// advance signs a request to the next relying party that can take one, or else
// the answer to the one that asked.
func (p *Provider) advance(ctx context.Context, r round) (LogoutStep, error) {
	next, party, err := p.nextReachable(ctx, &r.Left)
	step := LogoutStep{Partial: r.Left.Partial, Unmatched: r.Origin != nil && r.Left.Subscriber == ""}
	if err != nil || party == nil && (r.Origin == nil || r.Origin.Endpoint.Binding == "") {
		return step, err
	}
	key, keyID, err := p.assertionKey(ctx)
	if err != nil {
		return LogoutStep{}, err
	}
	if party != nil {
		step.Outbound, err = p.idp.RequestLogout(key, metadata(party), next.Subject, next.Index, p.core.Now())
	} else {
		next.Party = r.Origin.EntityID
		step.Outbound, err = p.idp.AnswerLogout(key, *r.Origin, r.status(), p.core.Now())
	}
	if err != nil {
		return LogoutStep{}, err
	}
	event := logoutEvent("saml.logout_send", r, next.Party)
	event.Details["message_id"], event.Details["key"] = step.ID, string(keyID)
	anonymous := r.Left.Subscriber == ""
	err = p.core.Store.Update(ctx, func(tx *store.Tx) (err error) {
		if party != nil {
			err = rounds.Put(tx, p.roundKey(step.ID, party.ID), r, p.core.Now().Add(roundLifetime))
		}
		if err := errors.Join(err, p.core.Keys.StillActive(tx, keyID)); err != nil || anonymous {
			return err
		}
		return p.core.Audit.Append(ctx, tx, event)
	})
	if err == nil && anonymous {
		err = p.core.Audit.Fold(ctx, event)
	}
	if err != nil {
		return LogoutStep{}, err
	}
	return step, nil
}

// nextReachable takes participants off a roster until one has a logout service.
func (p *Provider) nextReachable(ctx context.Context, r *roster) (participant, *federation.RelyingParty, error) {
	for len(r.Participants) > 0 {
		next := r.Participants[0]
		r.Participants = r.Participants[1:]
		party, err := p.fed.Party(ctx, next.Party)
		if err != nil && refusal.Code(err) != federation.CodeNoSuchParty {
			return participant{}, nil, err
		}
		if err == nil && metadata(party) != nil && len(metadata(party).Logout) > 0 {
			return next, party, nil
		}
		r.Partial = true
	}
	return participant{}, nil, nil
}

func (r round) status() saml.Status {
	switch {
	case r.Left.Subscriber == "":
		return saml.UnknownPrincipal
	case r.Left.Partial:
		return saml.PartialLogout
	default:
		return ""
	}
}
