package client

import (
	"context"
	"net/url"
	"time"
)

// An Answer is a person's choice about a request.
type Answer struct {
	Request string `json:"request"`
	// Release names the attributes agreed to. If it is nil, and not just empty,
	// a remembered choice applies; without one nothing is released.
	Release []string `json:"release,omitzero" doc:"The attributes that the person agreed to. If absent, their remembered choice, or none."`
	// Remember keeps the choice for as long as the same attributes have the same values.
	Remember bool `json:"remember,omitempty" doc:"Keep the choice for exactly these attributes and values."`
	// Shown is that of the Prompt. With it, nothing leaves that the person did not see.
	Shown string `json:"shown,omitempty" doc:"From the prompt. If it is given and the prompt would now differ, the answer is 409 prompt_outdated."`
}

// A PromptQuery names the request to prompt for.
type PromptQuery struct {
	Request string `json:"request"`
}

// A Prompt is what a person must see before their attributes are released.
type Prompt struct {
	RelyingParty string      `json:"relying_party"`
	Name         string      `json:"name,omitempty"`
	PrivacyURL   string      `json:"privacy_url,omitempty"`
	Attributes   []Attribute `json:"attributes"`
	// Decided means that there is nothing to ask: answer with a nil Release.
	Decided bool `json:"decided" doc:"There are no attributes, or a remembered choice or a waiver covers them."`
	// Shown goes back in the Answer.
	Shown string `json:"shown" doc:"Stands for these attributes and values. Send it back with the choice."`
}

// An Attribute is one that a request would release.
type Attribute struct {
	Name   string   `json:"name"`
	Values []string `json:"values"`
	// Required means that the relying party, or an officer, says it cannot work without it.
	Required bool `json:"required"`
}

// A Consent is a remembered choice.
type Consent struct {
	ID           string    `json:"id"`
	RelyingParty string    `json:"relying_party"`
	Name         string    `json:"name,omitempty"`
	Released     []string  `json:"released"`
	Declined     []string  `json:"declined"`
	GivenAt      time.Time `json:"given_at"`
}

// A ConsentList is a subscriber's remembered choices, newest first.
type ConsentList struct {
	Consents []Consent `json:"consents"`
}

// Prompt returns the values that a request would release. It changes nothing,
// and is refused with step_up_required whenever the answer would be.
func (c *Client) Prompt(ctx context.Context, session, request string) (Prompt, error) {
	return post[Prompt](ctx, c, "/v1/consent-prompts", session, PromptQuery{Request: request})
}

// Consents lists the subscriber's remembered choices.
func (c *Client) Consents(ctx context.Context, session string) (ConsentList, error) {
	return get[ConsentList](ctx, c, "/v1/consents", session)
}

// WithdrawConsent forgets a choice, so that the person is asked again.
func (c *Client) WithdrawConsent(ctx context.Context, session, id string) error {
	return remove(ctx, c, "/v1/consents/"+url.PathEscape(id), session)
}
