package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/signer/client"
)

// NewSubscriber is a registrar's request.
type NewSubscriber struct {
	Username   string              `json:"username"`
	Attributes accounts.Attributes `json:"attributes,omitempty"`
}

// An Invitation lets a subscriber bind their first authenticators.
type Invitation struct {
	ID            string    `json:"id"`
	EnrolmentCode string    `json:"enrolment_code"`
	ExpiresAt     time.Time `json:"expires_at"`
}

// A Subscriber is what registrars and officers see of one.
type Subscriber struct {
	ID             string                        `json:"id"`
	Username       string                        `json:"username"`
	State          accounts.State                `json:"state"`
	CreatedAt      time.Time                     `json:"created_at"`
	LastLoginAt    time.Time                     `json:"last_login_at,omitzero"`
	Email          string                        `json:"email,omitempty" doc:"The address that the subscriber confirmed."`
	Attributes     accounts.Attributes           `json:"attributes,omitempty"`
	Failures       map[authenticators.Method]int `json:"failures,omitempty"`
	Authenticators []client.Authenticator        `json:"authenticators"`

	Cause string `json:"cause,omitempty" doc:"Why the subscriber is in a state that bars them."`
	// WaitsUntil is when a browser that is new to the account may next try its password.
	WaitsUntil         time.Time           `json:"waits_until,omitzero"`
	LockedUntil        time.Time           `json:"locked_until,omitzero"`
	ExpiresAt          time.Time           `json:"expires_at,omitzero"`
	PurgeAt            time.Time           `json:"purge_at,omitzero"`
	MustChangePassword bool                `json:"must_change_password,omitempty"`
	SecondFactorDueAt  time.Time           `json:"second_factor_due_at,omitzero" doc:"When one factor stops opening services."`
	Postal             string              `json:"postal,omitempty"`
	Terms              client.Terms        `json:"terms,omitzero"`
	TermsVersion       string              `json:"terms_version,omitempty" doc:"The version that was accepted."`
	Proofings          []accounts.Proofing `json:"proofings,omitempty" doc:"The last is in force."`
	Recovery           *accounts.Recovery  `json:"recovery,omitempty" doc:"A recovery that waits for a second registrar."`
	Revocation         accounts.Revocation `json:"revocation,omitzero"`
	Source             accounts.Source     `json:"source,omitzero" doc:"The directory or the file that the subscriber came from."`
}

// A SubscriberList is one page of subscribers.
type SubscriberList struct {
	Subscribers []Subscriber `json:"subscribers"`
	Next        string       `json:"next,omitempty" doc:"The value of after for the next page."`
}

// AttributeChanges replace the attributes that they name.
type AttributeChanges struct {
	Attributes accounts.Attributes `json:"attributes" doc:"An attribute with no values is removed."`
}

// A Revocation is a request to end an account, with the decision on it.
type Revocation struct {
	Reason      string            `json:"reason"`
	RequestedBy string            `json:"requested_by,omitempty" doc:"The caller, by default."`
	Authority   string            `json:"authority,omitempty" doc:"The requester's right to ask, and how they were authenticated. Needed with requested_by."`
	Decision    accounts.Decision `json:"decision,omitempty" doc:"upheld (the default) revokes, pending suspends, denied lifts that suspension."`
}

const (
	// MaxImportBody is the limit of an ImportBatch, in bytes.
	MaxImportBody = 16 << 20
	// SafeImportBody is too few bytes to hold more JSON values than a request may.
	SafeImportBody = 500 << 10
)

// An ImportBatch is part of another identity provider's subscribers.
type ImportBatch struct {
	Subscribers []importer.Person `json:"subscribers" doc:"1 to 200."`
	DryRun      bool              `json:"dry_run,omitempty"`
	Updating    bool              `json:"update,omitempty" doc:"Also bring the names, attributes and restrictions of earlier imports up to date."`
	Whole       bool              `json:"whole,omitempty" doc:"An update removes the attributes that an earlier import gave, and this one leaves out."`
}

// Options returns the batch's.
func (b ImportBatch) Options() importer.Options {
	return importer.Options{DryRun: b.DryRun, Update: b.Updating, Whole: b.Whole}
}

// ImportResults are in the order of their batch.
type ImportResults struct {
	Results []importer.Result `json:"results"`
}

// AddSubscriber creates a subscriber, with a code that works once.
func (c *Client) AddSubscriber(ctx context.Context, in NewSubscriber) (Invitation, error) {
	return call[Invitation](ctx, c, route("POST /v1/subscribers"), in)
}

// Subscribers returns one page of the subscribers.
func (c *Client) Subscribers(ctx context.Context, page Page) (SubscriberList, error) {
	return call[SubscriberList](ctx, c, route("GET /v1/subscribers").with(page.query()), none{})
}

// FindSubscriber returns the subscriber who has a username, or an empty list.
func (c *Client) FindSubscriber(ctx context.Context, username string) (SubscriberList, error) {
	return call[SubscriberList](ctx, c, route("GET /v1/subscribers").with(url.Values{"username": {username}}), none{})
}

// Subscriber shows a subscriber.
func (c *Client) Subscriber(ctx context.Context, id string) (Subscriber, error) {
	return call[Subscriber](ctx, c, route("GET /v1/subscribers/{id}", id), none{})
}

// SetAttributes changes a subscriber's attributes.
func (c *Client) SetAttributes(ctx context.Context, subscriber string, in AttributeChanges) error {
	return send(ctx, c, route("POST /v1/subscribers/{id}/attributes", subscriber), in)
}

// EditAttributes changes attributes or single values, and says what changed.
func (c *Client) EditAttributes(ctx context.Context, subscriber string, in accounts.AttributeEdit) (accounts.AttributeDifference, error) {
	return call[accounts.AttributeDifference](ctx, c, route("POST /v1/subscribers/{id}/attribute-edits", subscriber), in)
}

// Invite replaces the code of a subscriber who has bound nothing.
func (c *Client) Invite(ctx context.Context, subscriber string) (Invitation, error) {
	return call[Invitation](ctx, c, route("POST /v1/subscribers/{id}/enrolment-code", subscriber), none{})
}

// UnlockSubscriber lifts the lock that the failure limit set.
func (c *Client) UnlockSubscriber(ctx context.Context, id string) error {
	return send(ctx, c, route("POST /v1/subscribers/{id}/unlock", id), none{})
}

// Sessions lists a subscriber's sessions.
func (c *Client) Sessions(ctx context.Context, subscriber string) (client.SessionList, error) {
	return call[client.SessionList](ctx, c, route("GET /v1/subscribers/{id}/sessions", subscriber), none{})
}

// EndSessions ends all of a subscriber's sessions.
func (c *Client) EndSessions(ctx context.Context, subscriber string) error {
	return send(ctx, c, route("DELETE /v1/subscribers/{id}/sessions", subscriber), none{})
}

// ImportSubscribers imports subscribers with their authenticators.
func (c *Client) ImportSubscribers(ctx context.Context, in ImportBatch) (ImportResults, error) {
	answer, err := call[ImportResults](ctx, c, route("POST /v1/subscriber-imports"), in)
	return answer, cmp.Or(err, answer.answers(len(in.Subscribers)))
}

func (r ImportResults) answers(people int) error {
	if len(r.Results) != people {
		return fmt.Errorf("keyward answered for %d of %d people", len(r.Results), people)
	}
	return nil
}
