package radiusidp

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	answerEvent = "radius.answer"
	inexactName = "inexact_username"
)

// Decide answers an Access-Request. After an error, a refusal included, the client is to get no answer.
func (p *Provider) Decide(ctx context.Context, r radiuscall.Request) (radiuscall.Answer, error) {
	answer, err := p.decide(ctx, r)
	if rejected, ok := errors.AsType[*rejected](err); ok {
		event := eventOf(r)
		event.Outcome, event.Cause = audit.Denied, rejected.cause
		return reject(rejected.message), p.core.Audit.Fold(ctx, event)
	}
	return answer, err
}

func (p *Provider) decide(ctx context.Context, r radiuscall.Request) (radiuscall.Answer, error) {
	var party *federation.RelyingParty
	var password hsm.Secret
	err := p.core.Store.View(ctx, func(tx *store.Tx) (err error) {
		if party, err = p.asker(tx, r); err == nil {
			password, err = p.openState(tx, r)
		}
		return err
	})
	defer password.Wipe()
	if err == nil {
		err = wellFormed(r)
	}
	if err != nil {
		return radiuscall.Answer{}, err
	}

	claim := p.claimOf(r)
	switch way := ClientOf(party).Login; {
	case way == CodeAlone:
		claim.Evidence = withCode(evidence{}, r.Password)
	case way == Combined:
		if claim.Evidence, err = p.split(ctx, r); err != nil {
			return radiuscall.Answer{}, err
		}
	case len(password) > 0:
		claim.Evidence = withCode(evidence{authenticators.Password: password}, r.Password)
	case len(r.State) > 0:
		return radiuscall.Answer{}, staleChallenge()
	case party.Policy.MinAAL > authenticators.AAL1:
		return p.challenge(r)
	default:
		claim.Evidence = evidence{authenticators.Password: r.Password}
	}

	var answer radiuscall.Answer
	err = p.login.Pass(ctx, claim, func(tx *store.Tx, token login.SessionToken) (err error) {
		answer, err = p.answer(ctx, tx, token, r, ClientOf(party).Login)
		return err
	})
	if refusal.Code(err) == login.Failed().Code {
		return reject("Login failed."), nil // the login's own event has the cause
	} else if err != nil {
		return radiuscall.Answer{}, err
	}
	return answer, nil
}

// asker holds a request against its client's record as it is now, whatever keyward-radius last heard.
func (p *Provider) asker(tx *store.Tx, r radiuscall.Request) (*federation.RelyingParty, error) {
	party, err := p.client(tx, r.Client)
	if err != nil {
		return nil, err
	}
	kept, err := p.secretsOf(tx, party.ID)
	if err != nil {
		return nil, err
	}
	from, _ := netip.ParseAddr(r.From) // no network contains the zero address
	var cause radiuscall.Cause
	switch client := ClientOf(party); {
	case !slices.ContainsFunc(prefixes(client.Networks), func(network netip.Prefix) bool { return network.Contains(from) }):
		cause = radiuscall.UnknownAddress
	case !slices.ContainsFunc(kept.valid(p.core.Now()), func(s keptSecret) bool { return s.Number == r.SecretNumber }):
		cause = radiuscall.WrongSecret
	case !r.MessageAuthenticator && !client.Exempt:
		cause = radiuscall.NoMessageAuthenticator
	default:
		_, err := p.fed.Outline(party)
		return party, refusal.About(party.ID, err)
	}
	return nil, refusal.About(party.ID, refusal.New(refusal.Forbidden, string(cause), "the request does not fit the record of its RADIUS client"))
}

func wellFormed(r radiuscall.Request) error {
	if err := federation.OneOf("method", r.Method, radiuscall.PAP, radiuscall.CHAP, radiuscall.MSCHAP, radiuscall.EAP, radiuscall.NoMethod); err != nil {
		return err
	}
	switch {
	case len(r.Password) > maxPassword || max(len(r.Username), len(r.State), len(r.Station)) > maxValue || bytes.IndexByte(r.Password, 0) >= 0:
		return refusal.BadRequest("no RADIUS packet can have said this")
	case r.Method != radiuscall.PAP && r.Method != radiuscall.NoMethod:
		return rejection("unsupported_"+strings.ReplaceAll(string(r.Method), "-", "_"),
			strings.ToUpper(string(r.Method))+" is not supported. Set the RADIUS client to PAP.")
	case len(r.Username) == 0 || len(r.Password) == 0:
		return rejection("nothing_to_verify", "The username, password or code is empty.")
	case !utf8.Valid(r.Username) || !utf8.Valid(r.Password):
		return rejection("not_utf8", "The username or password is not UTF-8.")
	case len(bytes.TrimSpace(r.Username)) != len(r.Username): // no subscriber's name is so
		return rejection(inexactName, "Type your username without spaces around it.")
	}
	return nil
}

// sameButForCase is stricter than the search for a subscriber, because a client applies its own rules
// to the name as it was typed. strings.EqualFold would take the long s and the Kelvin sign for s and k.
func sameButForCase(a, b string) bool {
	return strings.ToLower(a) == strings.ToLower(b) && strings.ToUpper(a) == strings.ToUpper(b) //nolint:staticcheck // see above
}

// answer runs in the transaction of a login whose evidence held. If the person is refused, their code is spent all the same.
func (p *Provider) answer(ctx context.Context, tx *store.Tx, token login.SessionToken, r radiuscall.Request, way Way) (radiuscall.Answer, error) {
	party, err := p.asker(tx, r)
	if err == nil && ClientOf(party).Login != way {
		err = federation.Overtaken()
	}
	if err == nil && way == ByChallenge && len(r.State) > 0 {
		err = p.spendState(tx, r)
	}
	if err != nil {
		return radiuscall.Answer{}, err
	}

	event := eventOf(r)
	event.Details["login"] = string(way)
	g, err := p.fed.Grant(tx, token, federation.Request{Demand: federation.Demand{SecondStep: way == CodeAlone}}, party)
	if refused, ok := errors.AsType[*refusal.Error](err); ok {
		if refused.StepUp != nil && way == ByChallenge && len(r.State) == 0 {
			// The client is content with a password, but this person's account is not.
			return p.challenge(r)
		}
		event.Subject, event.Outcome, event.Cause = refused.Subject, audit.Denied, refused.Code
		maps.Copy(event.Details, refused.Audit)
		return reject(p.advice(refused)), p.core.Audit.Append(ctx, tx, event)
	} else if err != nil {
		return radiuscall.Answer{}, err
	}

	event.Subject = g.Session.Subscriber.ID
	if !sameButForCase(string(r.Username), g.Session.Subscriber.Username) {
		event.Outcome, event.Cause = audit.Denied, inexactName
		return reject("Type your username exactly as your account has it."), p.core.Audit.Append(ctx, tx, event)
	}

	replies, err := p.repliesFor(g.Session.Subscriber, party)
	if err != nil {
		return radiuscall.Answer{}, err
	}
	answer, names := radiuscall.Answer{Verdict: radiuscall.Accept}, []string{}
	for _, reply := range replies {
		answer.Attributes, names = append(answer.Attributes, reply.attribute), append(names, strconv.Quote(reply.name+"="+reply.value))
	}
	event.Details["aal"], event.Details["session"], event.Details["reply"] = g.Standing.Level.String(), g.Session.ID, strings.Join(names, " ")
	return answer, p.core.Audit.Append(ctx, tx, event)
}

// eventOf takes a request that asker has passed.
func eventOf(r radiuscall.Request) audit.Event {
	return audit.Event{Kind: answerEvent, Details: map[string]string{
		"relying_party": r.Client, "from": r.From, "secret_number": strconv.Itoa(r.SecretNumber),
		"message_authenticator": strconv.FormatBool(r.MessageAuthenticator),
	}}
}
