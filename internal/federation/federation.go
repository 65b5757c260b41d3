// Package federation decides what each relying party is told about a
// subscriber, and has it signed. Everything in an assertion comes from the
// appliance's own records: a caller can only name a request, show a session and
// hold attributes back.
//
// It holds what all protocols share: relying parties, requests, assurance,
// identifiers, consent, and the one way to issue. It speaks no protocol. Each has a
// folder here and a line in package protocols.
package federation

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/memo"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/login"
)

// Names are what relying parties know the identity provider by. A site that
// replaces another identity provider sets them to keep the old ones.
type Names struct {
	// EntityID is the issuer if left empty.
	EntityID string `toml:"entity_id,omitempty"`
	// Scope ends subject identifiers. It is the issuer's host if left empty.
	Scope string `toml:"scope,omitempty"`
	About
}

// Check refuses names that relying parties would.
func (n Names) Check() error {
	if u, err := url.Parse(n.EntityID); n.EntityID != "" && (err != nil || !u.IsAbs() || len(n.EntityID) > 1024) {
		return fmt.Errorf("entity_id %.100q is not a URI such as https://idp.example.org/idp", n.EntityID)
	}
	if !regexp.MustCompile(`^([a-z0-9][a-z0-9.-]{0,126})?$`).MatchString(n.Scope) {
		return fmt.Errorf("scope %.100q is not a lower-case domain such as example.org", n.Scope)
	}
	return n.check()
}

// A Federation serves the relying parties of one appliance.
type Federation struct {
	core      *appliance.Core
	accounts  *accounts.Accounts
	login     *login.Login
	proposals *approval.Proposals
	names     Names
	protocols []Protocol
	decoded   partyCache
	handles   handles
	// met holds how far this node has seen a request get without a commit.
	met memo.Map[string, progress]
}

// New returns an appliance's federation, which has no protocol yet.
func New(core *appliance.Core, a *accounts.Accounts, l *login.Login, proposals *approval.Proposals, names Names) *Federation {
	if issuer, err := url.Parse(core.Issuer); err == nil {
		names.Scope = cmp.Or(names.Scope, strings.ToLower(issuer.Hostname()))
	}
	names.EntityID = cmp.Or(names.EntityID, core.Issuer)
	return &Federation{core: core, accounts: a, login: l, proposals: proposals, names: names, handles: handles{vouch: core.Vouch}}
}

// Names returns the identity provider's names, with none left empty.
func (f *Federation) Names() Names { return f.names }
