package client

import (
	"context"
	"encoding/json"
	"net/url"
	"time"

	"github.com/keyward/keyward/internal/rpc"
)

// A Claim is what a person offers to log in. All of it must hold.
type Claim struct {
	// Username may be empty when a session steps up, and with a passkey.
	Username      string `json:"username,omitempty"`
	EnrolmentCode string `json:"enrolment_code,omitempty"`
	Password      string `json:"password,omitempty"`
	OTP           string `json:"otp,omitempty"`
	LookupCode    string `json:"lookup_code,omitempty"`
	OOBCode       string `json:"oob_code,omitempty"`
	// WebAuthn is the JSON form of what navigator.credentials.get returned.
	WebAuthn json.RawMessage `json:"webauthn,omitempty"`

	// Browser and Request are recorded as the front end's word. They raise no level.
	Browser Browser `json:"browser,omitzero"`
	// Request is the Handle of the relying party's request that the login is for.
	Request string `json:"request,omitempty"`
}

// A Browser is what the front end knows of the claimant's browser.
type Browser struct {
	// ID is a secret of 16 to 128 random characters, which the front end keeps in a
	// lasting cookie. After wrong guesses at an account, an ID that its owner has never
	// logged in with must wait. Without IDs nobody waits, and a stranger soon reaches the limit.
	ID string `json:"id,omitempty"`
	// Address is an IP address without a port.
	Address string `json:"address,omitempty"`
	// UserAgent is cut to 256 bytes.
	UserAgent string `json:"user_agent,omitempty"`
}

// A Session is the result of a login.
type Session struct {
	// Token is a secret, and is new at each login.
	Token   string   `json:"session"`
	AAL     Level    `json:"aal"`
	Methods []Method `json:"methods"`
	// ExpiresAt is the end of its lifetime.
	ExpiresAt time.Time `json:"expires_at"`
	// IdleExpiresAt is when it ends if it is not used again.
	IdleExpiresAt time.Time `json:"idle_expires_at"`
}

// Authenticate logs a person in. Given the token of a session it steps that
// session up, and the old token stops working.
func (c *Client) Authenticate(ctx context.Context, session string, claim Claim) (Session, error) {
	return post[Session](ctx, c, "/v1/authenticate", session, claim)
}

// SessionInfo describes a session without opening it.
type SessionInfo struct {
	ID            string    `json:"id"`
	AAL           Level     `json:"aal"`
	Methods       []Method  `json:"methods"`
	CreatedAt     time.Time `json:"created_at"`
	LastUsedAt    time.Time `json:"last_used_at"`
	ExpiresAt     time.Time `json:"expires_at"`
	IdleExpiresAt time.Time `json:"idle_expires_at"`
	// Address, UserAgent and RelyingParty are what the front end said at its last login.
	Address      string `json:"address,omitempty"`
	UserAgent    string `json:"user_agent,omitempty"`
	RelyingParty string `json:"relying_party,omitempty"`
	// Current marks the session that asked.
	Current bool `json:"current,omitempty"`
}

// An Account is what a session may know of its subscriber.
type Account struct {
	Username string      `json:"username"`
	Session  SessionInfo `json:"session"`
	// Enrolling is true while the session may bind first authenticators.
	Enrolling      bool            `json:"enrolling"`
	Authenticators []Authenticator `json:"authenticators"`
	// MustChangePassword is true while assertions are refused with password_change_required.
	MustChangePassword bool         `json:"must_change_password,omitempty"`
	Terms              Terms        `json:"terms,omitzero"`
	SecondFactor       SecondFactor `json:"second_factor,omitzero"`
	// StaffClosingOnly is true if the subscriber may not close the account.
	StaffClosingOnly bool `json:"staff_closing_only,omitempty"`
}

// Account describes a session and its subscriber. It does not count as use.
func (c *Client) Account(ctx context.Context, session string) (Account, error) {
	return get[Account](ctx, c, "/v1/account", session)
}

// SessionList is a subscriber's live sessions, newest first.
type SessionList struct {
	Sessions []SessionInfo `json:"sessions"`
}

// Sessions lists the subscriber's sessions.
func (c *Client) Sessions(ctx context.Context, session string) (SessionList, error) {
	return get[SessionList](ctx, c, "/v1/sessions", session)
}

// EndSession ends the subscriber's session that has an ID.
func (c *Client) EndSession(ctx context.Context, session, id string) error {
	return remove(ctx, c, "/v1/sessions/"+url.PathEscape(id), session)
}

// Logout ends a session.
func (c *Client) Logout(ctx context.Context, session string) error {
	_, err := post[rpc.None](ctx, c, "/v1/logout", session, rpc.None{})
	return err
}
