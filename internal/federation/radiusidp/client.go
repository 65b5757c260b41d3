package radiusidp

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
)

// A Way is how a client's people give their password and code.
type Way string

// The ways.
const (
	// ByChallenge takes the password, and then asks for the code.
	ByChallenge Way = "challenge"
	// Combined takes the password with the code at its end.
	Combined Way = "combined"
	// CodeAlone is for a client that has checked a first factor itself, which counts for nothing here.
	CodeAlone Way = "code"
)

// A Client is the part of a relying party that RADIUS needs.
type Client struct {
	Networks []string `json:"networks" doc:"Where its requests may come from."`
	Login    Way      `json:"login" doc:"challenge, combined or code."`
	Exempt   bool     `json:"exempt,omitempty" doc:"Its requests may lack Message-Authenticator."`
	Replies  []string `json:"replies,omitempty" doc:"The attributes of an Access-Accept."`
	// The secrets themselves are kept apart, so that custodians can approve a record before one is drawn.
	Secrets        int `json:"secrets" doc:"The number of its newest secret."`
	OverlapSeconds int `json:"overlap_seconds,omitempty" doc:"How long the secret before that one was kept beside it."`
}

// ClientOf is nil for a relying party of another protocol.
func ClientOf(party *federation.RelyingParty) *Client {
	c, _ := party.Registration.(*Client)
	return c
}

// Protocol is radius.
func (*Client) Protocol() string { return "radius" }

// Outline refuses settings that a client would seem to have and not get.
func (c *Client) Outline(policy federation.Policy, profileEncrypts bool) (o federation.Outline, err error) {
	o.Endpoints = c.Networks
	if c.Exempt {
		o.Warnings = append(o.Warnings, "its requests need no Message-Authenticator, so whoever is on the path can alter them, "+
			"and can forge an answer unless the client checks ours (CVE-2024-3596)")
	}
	switch {
	case policy.MinAAL == authenticators.AAL3:
		o.Warnings = append(o.Warnings, "AAL3 takes a security key, which RADIUS cannot carry, so every login is refused")
	case c.Login == CodeAlone && policy.MinAAL == authenticators.AAL2:
		o.Warnings = append(o.Warnings, "a code alone is AAL1, so only people with a multi-factor token get in")
	case c.Login == CodeAlone:
		o.Warnings = append(o.Warnings, "Keyward checks only the code, which is AAL1: the client must check the first factor itself")
	case c.Login == ByChallenge && policy.MinAAL == authenticators.AAL1:
		o.Warnings = append(o.Warnings, "a password alone is AAL1, so people are not asked for a code")
	}

	plain := federation.DefaultPolicy()
	plain.MinAAL, plain.Allow = policy.MinAAL, policy.Allow
	switch {
	case stored(policy) != stored(plain):
		return o, refusal.BadRequest("of a policy only min_aal and allow are for RADIUS clients: what they are told is set by reply")
	case profileEncrypts:
		return o, refusal.New(refusal.Conflict, "policy_unmet", "the profile requires encryption, and RADIUS has none")
	}
	return o, nil
}

func stored(policy federation.Policy) string {
	encoded, _ := json.Marshal(policy) // it is plain data
	return string(encoded)
}

// Describe tells auditors and custodians who may ask, and what an answer may grant.
func (c *Client) Describe(details map[string]string) {
	for name := range details {
		if name != "min_aal" && name != "allow" && name != "encryption" { // a restore reads these
			delete(details, name)
		}
	}
	details["endpoints"], details["login"] = strings.Join(c.Networks, " "), string(c.Login)
	details["require_message_authenticator"] = strconv.FormatBool(!c.Exempt)
	details["secret_number"], details["old_secret_kept_seconds"] = strconv.Itoa(c.Secrets), strconv.Itoa(c.OverlapSeconds)
	quoted := make([]string, len(c.Replies))
	for i, rule := range c.Replies {
		quoted[i] = strconv.Quote(rule)
	}
	details["reply"] = strings.Join(quoted, " ")
}

// Narrowed keeps the addresses that a later registration kept, and an exemption only if that had one.
func (c *Client) Narrowed(details map[string]string) federation.Registration {
	n := *c
	n.Exempt = c.Exempt && details["require_message_authenticator"] == "false"
	var ranked bool
	n.Login, ranked = stricterWay(c.Login, details)
	n.Networks = []string{}
	for _, own := range prefixes(c.Networks) {
		for _, later := range prefixes(strings.Fields(details["endpoints"])) {
			if own.Overlaps(later) {
				n.Networks = append(n.Networks, slices.MaxFunc([]netip.Prefix{own, later}, byBits).String())
			}
		}
	}
	n.Networks = slices.Compact(slices.Sorted(slices.Values(n.Networks)))
	// A reply may restrict as well as grant, as a Filter-Id does. So if they differ, or neither way
	// is the stricter, nobody gets in until an officer has looked.
	if !ranked || !sameReplies(c, details) {
		n.Networks = []string{}
	}
	if n.Exempt == c.Exempt && n.Login == c.Login && slices.Equal(n.Networks, c.Networks) {
		return nil
	}
	return &n
}

// stricterWay returns the way that asks for all that either does. If there is none it returns the later one, and false.
func stricterWay(own Way, details map[string]string) (_ Way, ranked bool) {
	switch later := Way(details["login"]); {
	case own == later, own == Combined:
		return own, true
	case later == Combined:
		return later, true
	case later == ByChallenge: // at AAL1 it takes a password alone
		return later, details["min_aal"] != authenticators.AAL1.String()
	}
	return CodeAlone, false
}

func sameReplies(c *Client, details map[string]string) bool {
	own := map[string]string{}
	c.Describe(own)
	return own["reply"] == details["reply"]
}

func byBits(a, b netip.Prefix) int { return a.Bits() - b.Bits() }

// prefixes leaves out what it cannot read, which then admits nobody.
func prefixes(networks []string) (all []netip.Prefix) {
	for _, text := range networks {
		if prefix, err := netip.ParsePrefix(text); err == nil {
			all = append(all, prefix)
		}
	}
	return all
}
