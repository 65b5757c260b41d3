package samlidp

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

// A Delivery is a signed response for the browser to carry to a relying party.
type Delivery struct {
	URL, RelayState string
	// Either Response is posted, or Artifact stands for it.
	Response []byte
	Artifact string
	// Failure is empty if the response holds an assertion.
	Failure saml.Status
}

// Respond answers a request with an assertion about the session's subscriber, or with
// a signed error if the request allows nothing else. A refusal leaves the request usable.
func (p *Provider) Respond(ctx context.Context, token login.SessionToken, handle string, choice federation.Choice) (Delivery, error) {
	if err := choice.Check(); err != nil {
		return Delivery{}, err
	}
	return p.issue(ctx, token, handle, choice, "")
}

// Refuse answers a request with a signed error, as when the person gives up.
func (p *Provider) Refuse(ctx context.Context, handle string, status saml.Status) (Delivery, error) {
	if err := federation.OneOf("status", status, saml.AuthnFailed, saml.NoAuthnContext, saml.NoPassive, saml.RequestDenied); err != nil {
		return Delivery{}, err
	}
	return p.issue(ctx, login.SessionToken{}, handle, federation.Choice{}, status)
}

// issue is the whole of a response: it decides, signs and commits.
func (p *Provider) issue(ctx context.Context, token login.SessionToken, handle string, choice federation.Choice, failure saml.Status) (Delivery, error) {
	decision, err := federation.Decide(ctx, p.fed, func(tx *store.Tx) (answer, error) {
		// The request must be one that Keyward checked, and that is not spent.
		r, party, err := p.pending(tx, handle)
		if err != nil {
			return answer{}, err
		}
		a := answer{request: r.Request, reply: r.SAML.Reply, failure: cmp.Or(failure, saml.Status(r.Failure))}
		if a.failure != "" {
			return a, nil
		}
		if a.protection, err = protection(metadata(party), party.Policy, p.core.Profile().Federation.RequireEncryption); err != nil {
			return a, err
		}

		// The session must be live and strong enough. Of what policy allows, only what was agreed to leaves.
		var released []federation.Attribute
		var undecided bool
		g, err := p.fed.Grant(tx, token, r.Request, party)
		if err == nil {
			s := g.Session
			a.subscriber, a.session, a.epoch, a.level = s.Subscriber.ID, s.ID, s.Subscriber.SessionEpoch, s.Level
			released, undecided, err = p.fed.Agreed(tx, g, choice)
		}
		if refused, ok := errors.AsType[*refusal.Error](err); ok && r.Passive && refused.Code == federation.CodeNotAllowed {
			a.failure, a.subscriber, a.rule = saml.RequestDenied, refused.Subject, refused.Audit
			return a, nil
		} else if r.Passive && (refusal.Code(err) != "" || undecided) {
			a.failure = saml.NoPassive
			return a, nil
		} else if err != nil {
			return a, err
		}

		if err := p.fill(tx, &a, r, g, released, undecided); err != nil || a.failure != "" {
			return a, err
		}
		if a.reply.Endpoint.Binding == saml.Artifact {
			a.basis = p.fed.BasisOf(g, released, choice)
		}
		return a, errors.Join(p.fed.Use(ctx, tx, g, choice), p.join(tx, g, a.assertion))
	})
	if err != nil {
		return Delivery{}, err
	}

	a := decision.Answer
	if a.failure != "" && a.reply.RequestID == "" {
		return Delivery{}, refusal.About(a.subscriber, refusal.New(refusal.Conflict, "launch_failed",
			"the login ends with %s, and a service that asked nothing is sent no error", a.failure))
	}
	response, key, err := p.sign(ctx, a)
	if err != nil {
		return Delivery{}, fmt.Errorf("signing a response: %w", err)
	}
	delivery := Delivery{URL: a.reply.Endpoint.URL, RelayState: a.reply.RelayState, Response: response.XML, Failure: a.failure}
	if a.reply.Endpoint.Binding == saml.Artifact {
		delivery.Response, delivery.Artifact = nil, p.idp.NewArtifact()
	}

	// The signature leaves only if the decision still holds, and what it says of a
	// subscriber only with the request spent and the audit event on disk.
	event, anonymous := a.event(response, key), a.subscriber == ""
	err = decision.Commit(ctx, key, func(tx *store.Tx) (err error) {
		if delivery.Artifact != "" {
			err = p.hold(tx, delivery.Artifact, a, response, key)
		}
		if anonymous {
			return err
		}
		return errors.Join(err, p.fed.Spend(tx, handle, a.request), p.core.Audit.Append(ctx, tx, event))
	})
	if err == nil && anonymous {
		err = p.fed.Dismiss(ctx, handle, a.request, event)
	}
	if err != nil {
		return Delivery{}, err
	}
	return delivery, nil
}

func (p *Provider) sign(ctx context.Context, a answer) (response saml.Response, id keyring.ID, err error) {
	key, id, err := p.assertionKey(ctx)
	switch {
	case err != nil:
	case a.failure != "":
		response, err = p.idp.Refuse(key, a.reply, a.failure, p.core.Now())
	default:
		response, err = p.idp.Respond(key, a.reply, a.assertion, a.protection, p.core.Now())
	}
	return response, id, err
}
