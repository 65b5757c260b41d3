package main

import (
	"cmp"
	"strings"

	"github.com/keyward/keyward/internal/federation"
)

// AccessFlags set the part of a policy that every protocol has. One that is left out changes nothing.
type AccessFlags struct {
	MinAAL  *int     `name:"min-aal" placeholder:"1|2|3" help:"The lowest level that may log in (at first 1)."`
	Allow   []string `sep:"none" placeholder:"ATTRIBUTE=VALUE" help:"Let in only people with this value. Repeat the flag for more. Or anyone (as at first), or nobody."`
	Release []string `sep:"none" placeholder:"NAME,..." help:"The attributes that it may be told (at first none)."`
}

func (p AccessFlags) change() federation.PolicyChange {
	change := federation.PolicyChange{MinAAL: p.MinAAL}
	if p.Allow != nil {
		change.Allow = &p.Allow
	}
	if p.Release != nil {
		change.Release = new(strings.Split(strings.Join(p.Release, ","), ","))
	}
	return change
}

func showAccess(t *table, p federation.Policy) {
	t.row("Lowest level", p.MinAAL.String())
	if len(p.Allow) == 0 {
		t.row("Allow", "anyone")
	}
	for _, rule := range p.Allow {
		t.row("Allow", rule)
	}
	t.row("Release", cmp.Or(strings.Join(p.Release, ", "), "-"))
}

// AssertionFlags add what SAML and OpenID Connect share.
type AssertionFlags struct {
	AccessFlags `embed:""`
	Sector      *string `placeholder:"NAME" help:"Share pairwise identifiers within this sector. Changing it changes them."`
	Encryption  *string `placeholder:"HOW" help:"auto, required, off, aes256-gcm, aes128-gcm, aes256-cbc or aes128-cbc."`
}

func (p AssertionFlags) change() federation.PolicyChange {
	change := p.AccessFlags.change()
	change.Sector, change.Encryption = p.Sector, p.Encryption
	return change
}

// PolicyFlags add what only SAML has.
type PolicyFlags struct {
	AssertionFlags `embed:""`
	Sign           *string `placeholder:"WHAT" help:"both, response or assertion."`
	NameID         *string `name:"name-id" placeholder:"FORMAT" help:"auto, persistent, transient or email."`
	SignedRequests *bool   `negatable:"" help:"Refuse unsigned requests, whatever its metadata says."`
	HolderOfKey    *bool   `negatable:"" help:"Never send it a bearer assertion."`
}

func (p PolicyFlags) change() federation.PolicyChange {
	change := p.AssertionFlags.change()
	change.Sign, change.NameID, change.SignedRequests, change.HolderOfKey = p.Sign, p.NameID, p.SignedRequests, p.HolderOfKey
	return change
}
