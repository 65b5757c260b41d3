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
	Release []string `sep:"none" placeholder:"NAME[=AS],..." help:"The attributes that it may be told (at first none). NAME=AS sends one under another name."`
}

func (p AccessFlags) change() federation.PolicyChange {
	change := federation.PolicyChange{MinAAL: p.MinAAL}
	if p.Allow != nil {
		change.Allow = &p.Allow
	}
	change.Release = commaList(p.Release)
	return change
}

// commaList is nil for a flag that was left out.
func commaList(given []string) *[]string {
	if given == nil {
		return nil
	}
	return new(strings.Split(strings.Join(given, ","), ","))
}

func showAccess(t *table, p federation.Policy) {
	t.row("Lowest level", p.MinAAL.String())
	if len(p.Allow) == 0 {
		t.row("Allow", "anyone")
	}
	for _, rule := range p.Allow {
		t.row("Allow", rule)
	}
	t.row("Release", cmp.Or(strings.Join(p.Entries(), ", "), "-"))
	if len(p.Require) > 0 {
		t.row("Required", strings.Join(p.Require, ", "))
	}
	for _, fixed := range p.Fixed {
		t.row("Fixed", fixed)
	}
	for _, pattern := range p.GroupFilter {
		t.row("Group filter", pattern)
	}
	if p.ShortGroups {
		t.row("Groups", "by short name")
	}
	if p.Subject != "" {
		t.row("Subject", p.Subject)
	}
	if p.WaiveConsent {
		t.row("Consent", "waived")
	}
}

// AssertionFlags add what SAML and OpenID Connect share.
type AssertionFlags struct {
	AccessFlags  `embed:""`
	Require      []string `sep:"none" placeholder:"NAME,..." help:"Released attributes that are always sent, and that people cannot hold back."`
	Fixed        []string `sep:"none" placeholder:"NAME=VALUE" help:"Send this about everyone. Repeat the flag for more."`
	GroupFilter  []string `sep:"none" placeholder:"GROUP" help:"Send only these groups: a DN, a short name, PREFIX* or *,PARENT-DN. Repeat the flag for more. * is all."`
	ShortGroups  *bool    `negatable:"" help:"Send groups by short name: staff for cn=staff,ou=groups,dc=example,dc=org."`
	Subject      *string  `placeholder:"ATTRIBUTE" help:"Take the NameID or sub from this attribute. Empty is the pairwise identifier."`
	WaiveConsent *bool    `negatable:"" help:"Ask nobody before sending, where the profile allows. For the site's own services."`
	Sector       *string  `placeholder:"NAME" help:"Share pairwise identifiers within this sector. Changing it changes them."`
	Encryption   *string  `placeholder:"HOW" help:"auto, required, off, aes256-gcm, aes128-gcm, aes256-cbc or aes128-cbc."`
}

func (p AssertionFlags) change() federation.PolicyChange {
	change := p.AccessFlags.change()
	change.Sector, change.Encryption = p.Sector, p.Encryption
	change.Require, change.ShortGroups, change.Subject, change.WaiveConsent = commaList(p.Require), p.ShortGroups, p.Subject, p.WaiveConsent
	if p.Fixed != nil {
		change.Fixed = &p.Fixed
	}
	if p.GroupFilter != nil {
		change.GroupFilter = &p.GroupFilter
	}
	return change
}

// PolicyFlags add what only SAML has.
type PolicyFlags struct {
	AssertionFlags `embed:""`
	Sign           *string `placeholder:"WHAT" help:"both, response or assertion."`
	NameID         *string `name:"name-id" placeholder:"FORMAT" help:"auto, persistent, transient or email."`
	SignedRequests *bool   `negatable:"" help:"Refuse unsigned requests, whatever its metadata says."`
	HolderOfKey    *bool   `negatable:"" help:"Never send it a bearer assertion."`
	IDPInitiated   *bool   `name:"idp-initiated" negatable:"" help:"List it on the account page, and let a login begin there."`
	IgnoreExpiry   *bool   `negatable:"" help:"Serve it after its metadata's validUntil."`
}

func (p PolicyFlags) change() federation.PolicyChange {
	change := p.AssertionFlags.change()
	change.Sign, change.NameID, change.SignedRequests, change.HolderOfKey = p.Sign, p.NameID, p.SignedRequests, p.HolderOfKey
	change.IDPInitiated, change.IgnoreExpiry = p.IDPInitiated, p.IgnoreExpiry
	return change
}
