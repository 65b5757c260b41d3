package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/signer/client"
)

// ProofCommands record what a registrar has checked.
type ProofCommands struct {
	Proof           subscriberProofCmd   `cmd:"" help:"Record identity proofing."`
	Terms           subscriberTermsCmd   `cmd:"" help:"Record that the terms of service were accepted."`
	Address         subscriberAddressCmd `cmd:"" help:"Record confirmed addresses."`
	Recover         subscriberRecoverCmd `cmd:"" help:"Let someone who was proofed again bind new authenticators."`
	ApproveRecovery subscriberApproveCmd `cmd:"" help:"Approve a recovery as the second registrar."`
}

// ProofingFlags describe one proofing.
type ProofingFlags struct {
	Level      policy.AL `required:"" help:"The level reached, 1 to 4."`
	Method     string    `required:"" help:"in_person, supervised_remote, remote, relationship or self_asserted."`
	Evidence   []string  `sep:"none" placeholder:"REFERENCE" help:"A reference to what was seen. Repeat the flag for more."`
	GivenName  string    `placeholder:"NAME" help:"The verified given name."`
	FamilyName string    `placeholder:"NAME" help:"The verified family name."`
	Date       string    `placeholder:"YYYY-MM-DD" help:"When it was done (default today)."`
}

type subscriberProofCmd struct {
	OneSubscriber `embed:""`
	ProofingFlags `embed:""`
}

func (subscriberProofCmd) Help() string {
	return example(`keyward subscriber proof alice --level 2 --method in_person --evidence "passport, file 2291" --given-name Alice --family-name Example`)
}

func (c *subscriberProofCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.RecordProofing(ctx, id, admin.NewProofing(c.ProofingFlags)), "Recorded.")
}

type subscriberTermsCmd struct {
	OneSubscriber `embed:""`
	Accepted      string `placeholder:"VERSION" help:"The version accepted (default the profile's)."`
}

func (subscriberTermsCmd) Help() string { return example("keyward subscriber terms alice") }

func (c *subscriberTermsCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.RecordTerms(ctx, id, client.TermsAcceptance{Version: c.Accepted}), "Recorded.")
}

type subscriberAddressCmd struct {
	OneSubscriber `embed:""`
	Email         string `placeholder:"ADDRESS" help:"The email address, to which notices then go."`
	Postal        string `placeholder:"ADDRESS" help:"The postal address, on one line."`
}

func (subscriberAddressCmd) Help() string {
	return example("keyward subscriber address alice --email alice@example.org")
}

func (c *subscriberAddressCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	return c.confirm(api.RecordAddresses(ctx, id, admin.Addresses{Email: c.Email, Postal: c.Postal}), "Recorded.")
}

type subscriberRecoverCmd struct {
	OneSubscriber `embed:""`
	Reason        string   `required:"" help:"Why, for the audit log."`
	Keep          []string `placeholder:"ID" help:"An authenticator that they still have. All others are revoked."`
	ProofingFlags `embed:""`
}

func (subscriberRecoverCmd) Help() string {
	return example(`keyward subscriber recover alice --reason "lost her phone" --level 2 --method in_person --evidence "passport, file 2291" --given-name Alice --family-name Example`)
}

func (c *subscriberRecoverCmd) Run(ctx context.Context) error {
	request := admin.NewRecovery{Reason: c.Reason, Proofing: admin.NewProofing(c.ProofingFlags), Keep: c.Keep}
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	recovered, err := api.Recover(ctx, id, request)
	if err != nil {
		return err
	}
	return show(c.Output, recovered, func(t *table) { showRecovered(t, recovered) })
}

func showRecovered(t *table, r admin.Recovered) {
	if r.EnrolmentCode == "" {
		t.row("Another registrar must run keyward subscriber approve-recovery by " + when(r.ExpiresAt) + ".")
		return
	}
	t.row("Enrolment code", r.EnrolmentCode)
	t.row("Good once, until", when(r.ExpiresAt))
}

type subscriberApproveCmd struct {
	OneSubscriber `embed:""`
}

func (subscriberApproveCmd) Help() string {
	return example("keyward subscriber show alice", "keyward subscriber approve-recovery alice")
}

func (c *subscriberApproveCmd) Run(ctx context.Context) error {
	api, id, err := c.find(ctx)
	if err != nil {
		return err
	}
	recovered, err := api.ApproveRecovery(ctx, id)
	if err != nil {
		return err
	}
	return show(c.Output, recovered, func(t *table) { showRecovered(t, recovered) })
}

func showLifecycle(t *table, s admin.Subscriber) {
	optional := func(label, value string) {
		if value != "" && value != when(time.Time{}) {
			t.row(label, value)
		}
	}
	optional("Because", s.Cause)
	if s.Source.Followed {
		t.row("Follows the entry", s.Source.Entry)
	}
	optional("At their source", s.Source.Shut.Words())
	optional("Their source shuts it", when(s.Source.Until))
	optional("Locked until", when(s.LockedUntil))
	optional("New browsers wait until", when(s.WaitsUntil))
	optional("Expires", when(s.ExpiresAt))
	optional("Purge due", when(s.PurgeAt))
	optional("Confirmed address", s.Postal)
	optional("Terms accepted", strings.TrimSpace(when(s.Terms.AcceptedAt)+" "+s.TermsVersion))
	optional("Terms due", when(s.Terms.DueAt))
	if s.MustChangePassword {
		t.row("Password", "must be changed")
	}
	for _, p := range s.Proofings {
		t.row("Proofing", describeProofing(p))
	}
	if r := s.Recovery; r != nil {
		t.row("Recovery waits", fmt.Sprintf("%s; keeps %v; %s", r.Reason, r.Keep, describeProofing(r.Proofing)))
	}
	if r := s.Revocation; r.Decision != "" {
		t.row("Revocation", fmt.Sprintf("%s, by %s on %s: %s; asked by %s (%s)", r.Decision, r.DecidedBy, when(r.At), r.Reason, r.RequestedBy, r.Authority))
		optional("Revoked unless denied by", when(r.Due))
	}
}

func describeProofing(p accounts.Proofing) string {
	return fmt.Sprintf("level %d, %s, %s, by %s: %q, evidence %q",
		p.Level, p.Method, p.Date.Format(time.DateOnly), p.RecordedBy, strings.TrimSpace(p.GivenName+" "+p.FamilyName), p.Evidence)
}
