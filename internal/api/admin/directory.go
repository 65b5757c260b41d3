package admin

import (
	"cmp"
	"context"
	"time"

	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/login/passwords"
)

// Links are a page of the subscribers who came from a directory or a file.
type Links struct {
	Links []importer.Link `json:"links"`
	Next  string          `json:"next,omitempty" doc:"The value of after for the next page."`
	Time  time.Time       `json:"time" doc:"The daemon's."`
}

// Entries are those of a pass that differ from their subscribers.
type Entries struct {
	directory.Reading
	Entries []directory.Entry `json:"entries" doc:"1 to 200."`
}

// A LeaverCount is an officer's approval of the suspensions that are held.
type LeaverCount struct {
	Count int `json:"count" doc:"How many are held, as the status showed."`
}

// A PasswordCheck is empty if no login needed one in time.
type PasswordCheck struct {
	ID       string `json:"id,omitempty"`
	Entry    string `json:"entry,omitempty"`
	Password string `json:"password,omitempty"`
}

// A NewName is a subscriber's.
type NewName struct {
	Username string `json:"username"`
}

// Rename gives a subscriber another username.
func (c *Client) Rename(ctx context.Context, subscriber string, in NewName) error {
	return send(ctx, c, route("POST /v1/subscribers/{id}/username", subscriber), in)
}

// Links returns one page of the subscribers who came from a directory or a file.
func (c *Client) Links(ctx context.Context, page Page) (Links, error) {
	return call[Links](ctx, c, route("GET /v1/directory/links").with(Page{After: page.After}.query()), none{})
}

// FollowEntries creates, updates and resumes the subscribers of some entries.
func (c *Client) FollowEntries(ctx context.Context, in Entries) (ImportResults, error) {
	answer, err := call[ImportResults](ctx, c, route("POST /v1/directory/entries"), in)
	return answer, cmp.Or(err, answer.answers(len(in.Entries)))
}

// SuspendLeavers sends all the leavers of a pass.
func (c *Client) SuspendLeavers(ctx context.Context, in directory.Leavers) (directory.Suspended, error) {
	return call[directory.Suspended](ctx, c, route("POST /v1/directory/leavers"), in)
}

// ReportPass says how a pass ended.
func (c *Client) ReportPass(ctx context.Context, in directory.Pass) error {
	return send(ctx, c, route("POST /v1/directory/passes"), in)
}

// ClaimPasswordCheck waits some seconds for a login that needs the directory.
func (c *Client) ClaimPasswordCheck(ctx context.Context) (PasswordCheck, error) {
	return call[PasswordCheck](ctx, c, route("POST /v1/directory/password-checks"), none{})
}

// AnswerPasswordCheck gives the directory's word.
func (c *Client) AnswerPasswordCheck(ctx context.Context, id string, in passwords.Answer) error {
	return send(ctx, c, route("POST /v1/directory/password-checks/{id}", id), in)
}

// DirectoryStatus shows the last pass, its problems and the suspensions that are held.
func (c *Client) DirectoryStatus(ctx context.Context) (directory.Status, error) {
	return call[directory.Status](ctx, c, route("GET /v1/directory"), none{})
}

// ApproveLeavers suspends those who are held.
func (c *Client) ApproveLeavers(ctx context.Context, in LeaverCount) error {
	return send(ctx, c, route("POST /v1/directory/approval"), in)
}

// Adopt lets the entry with a subscriber's username take them.
func (c *Client) Adopt(ctx context.Context, subscriber string) error {
	return send(ctx, c, route("POST /v1/subscribers/{id}/adoption", subscriber), none{})
}
