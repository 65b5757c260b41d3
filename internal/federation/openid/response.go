package openid

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/signer/oidc"
	"github.com/keyward/keyward/store"
)

const codeLifetime = time.Minute

// A Redirection is a code or an error for the browser to carry to a client.
type Redirection struct {
	oidc.Response
	// Failure is empty if it holds a code.
	Failure oidc.Code
}

// Respond answers a request with a code for the session's subscriber, or with an
// error if the request allows nothing else. A refusal leaves the request usable.
func (p *Provider) Respond(ctx context.Context, token login.SessionToken, handle string, choice federation.Choice) (Redirection, error) {
	if err := choice.Check(); err != nil {
		return Redirection{}, err
	}
	return p.answer(ctx, token, handle, choice, "")
}

// Refuse answers a request with an error, as when the person gives up.
func (p *Provider) Refuse(ctx context.Context, handle string, code oidc.Code) (Redirection, error) {
	if err := federation.OneOf("error", code, oidc.AccessDenied, oidc.UnmetRequirements, oidc.LoginRequired); err != nil {
		return Redirection{}, err
	}
	return p.answer(ctx, login.SessionToken{}, handle, federation.Choice{}, code)
}

// answer spends a request on a code, or on an *oidc.Error. Any other error leaves it as it is.
func (p *Provider) answer(ctx context.Context, token login.SessionToken, handle string, choice federation.Choice, refused oidc.Code) (out Redirection, err error) {
	var event audit.Event
	var answered federation.Request
	err = p.core.DecideAndCommit(ctx, func(tx *store.Tx) error {
		r, party, err := p.pending(tx, handle)
		if err != nil {
			return err
		}
		var code string
		answered = r.Request
		event = audit.Event{Kind: "oidc.response", Details: map[string]string{"relying_party": party.ID}}
		switch {
		case refused != "":
			err = &oidc.Error{Code: refused}
		case r.Failure != "":
			err = &oidc.Error{Code: oidc.Code(r.Failure), Description: r.OIDC.Cause}
		default:
			code, err = p.issueCode(ctx, tx, token, r, party, choice, &event)
		}
		switch failure, failed := errors.AsType[*oidc.Error](err); {
		case failed:
			out = Redirection{p.op.Refuse(r.OIDC.Reply, *failure), failure.Code}
			event.Outcome, event.Cause = audit.Denied, string(failure.Code)
		case err != nil:
			return err
		default:
			out = Redirection{Response: p.op.Respond(r.OIDC.Reply, code)}
		}
		if event.Subject == "" {
			return nil
		}
		return errors.Join(p.fed.Spend(tx, handle, answered), p.core.Audit.Append(ctx, tx, event))
	})
	if err == nil && event.Subject == "" {
		err = p.fed.Dismiss(ctx, handle, answered, event)
	}
	if err != nil {
		return Redirection{}, err
	}
	return out, nil
}

// issueCode tells event whom the answer is about, as soon as that is known.
func (p *Provider) issueCode(
	ctx context.Context, tx *store.Tx, token login.SessionToken, r request, party *federation.RelyingParty, choice federation.Choice, event *audit.Event,
) (string, error) {
	g, err := p.fed.Grant(tx, token, r.Request, party)
	if refused, ok := errors.AsType[*refusal.Error](err); ok && r.Passive && federation.NotAllowed(err, event.Details) {
		event.Subject = refused.Subject
		return "", &oidc.Error{Code: oidc.AccessDenied}
	} else if r.Passive && ok {
		return "", &oidc.Error{Code: oidc.LoginRequired}
	} else if err != nil {
		return "", err
	}
	event.Subject, event.Details["session"] = g.Session.Subscriber.ID, g.Session.ID
	released, undecided, err := p.fed.Agreed(tx, g, choice)
	switch {
	case err != nil:
		return "", err
	case r.OIDC.Subject != "" && r.OIDC.Subject != p.fed.Persistent(g.Session.Subscriber, party):
		return "", &oidc.Error{Code: oidc.LoginRequired, Description: "the person who is logged in is not the one asked for"}
	case r.Passive && undecided:
		return "", &oidc.Error{Code: oidc.ConsentRequired}
	}
	a, err := p.authorise(tx, r, g, released)
	if err != nil {
		return "", err
	}
	a.Remembered, event.Details["grant"] = choice.Remember || choice.Release == nil, a.ID
	code := rand.Text() + rand.Text()
	return code, errors.Join(p.fed.Use(ctx, tx, g, choice), codes.Put(tx, p.codeKey([]byte(code)), a, p.core.Now().Add(codeLifetime)))
}
