package radiusidp

import (
	"strings"

	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
)

// A rejected request is one that is refused whoever it names, before any evidence is weighed.
type rejected struct{ cause, message string }

func (r *rejected) Error() string { return r.cause }

func rejection(cause, message string) error { return &rejected{cause, message} }

func staleChallenge() error { return rejection("stale_challenge", "That took too long. Start again.") }

func replyMessage(message string) radiuscall.Attribute {
	return radiuscall.Attribute{Type: typeReplyMessage, Value: []byte(strings.ToValidUTF8(message[:min(len(message), maxValue)], ""))}
}

func reject(message string) radiuscall.Answer {
	return radiuscall.Answer{Verdict: radiuscall.Reject, Attributes: []radiuscall.Attribute{replyMessage(message)}}
}

func (p *Provider) challenge(r radiuscall.Request) (radiuscall.Answer, error) {
	state, err := p.sealState(r)
	return radiuscall.Answer{Verdict: radiuscall.Challenge, Attributes: []radiuscall.Attribute{
		replyMessage("Code from your app or token: "), {Type: typeState, Value: state},
	}}, err
}

// advice is only for someone whose evidence held. What they owe takes a browser.
func (p *Provider) advice(e *refusal.Error) string {
	switch e.Code {
	case federation.CodeNotAllowed:
		return "Your account is not among those that may use this service."
	case "step_up_required":
		return "This service needs a stronger login than that. Ask your help desk."
	case "password_change_required":
		return "First change your password at " + p.core.Issuer
	case "terms_required":
		return "First accept the terms at " + p.core.Issuer
	case "second_factor_required":
		return "First add a second factor at " + p.core.Issuer
	}
	return "First log in at " + p.core.Issuer
}
