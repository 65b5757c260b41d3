package radiusidp_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/custodian"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
)

func TestTheDaemonsRecordDecidesWhoMayAsk(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	q := request("ada", r.code())
	elsewhere, stale, bare, other := q, q, q, q
	elsewhere.From, stale.SecretNumber, bare.MessageAuthenticator, other.Client = "192.0.3.7", 2, false, "wiki"
	r.unanswered(elsewhere, "unknown_address")
	r.unanswered(stale, "wrong_secret")
	r.unanswered(bare, "no_message_authenticator")
	r.unanswered(other, "no_such_relying_party")
	r.Profile().Federation.RequireEncryption = true
	r.unanswered(q, "policy_unmet")
	r.Profile().Federation.RequireEncryption = false
	r.set(change{Exempt: new(true)})
	r.accepts(bare)

	appliancetest.Must(t, r.Remove(t.Context(), "vpn"))
	r.unanswered(request("ada", r.code()), "no_such_relying_party")
	if left := got(r.RADIUS.Clients(t.Context())); len(left.Clients) != 0 {
		t.Errorf("%+v", left)
	}
}

func (r *rig) secrets(numbers ...int) {
	r.t.Helper()
	var have []int
	for _, s := range got(r.RADIUS.Clients(r.t.Context())).Clients[0].Secrets {
		if have = append(have, s.Number); len(s.Value) != 32 || strings.Contains(fmt.Sprint(r.Events(r.t, "relying_party.update")), s.Value) {
			r.t.Error("a secret is short, or in the log")
		}
	}
	if !slices.Equal(have, numbers) {
		r.t.Errorf("the secrets are %v, want %v", have, numbers)
	}
}

func TestSecretsRollOver(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	r.set(change{NewSecret: true, OverlapSeconds: 3600})
	r.set(change{Name: new("The VPN")})
	r.secrets(2, 1)
	r.accepts(request("ada", r.code()))
	r.Advance(time.Hour)
	r.secrets(2)
	r.unanswered(request("ada", r.code()), "wrong_secret")

	r.set(change{NewSecret: true, OverlapSeconds: 3600})
	r.secrets(3, 2)
	appliancetest.Must(t, r.RADIUS.EndOldSecret(t.Context(), "vpn"))
	r.secrets(3)
	r.set(change{NewSecret: true})
	r.secrets(4)
}

func TestARestoreGivesNothingBack(t *testing.T) {
	loose := change{Exempt: new(true), Replies: &[]string{"Class=admins if memberOf=ops"}}
	later, restored := newRig(t, radiusidp.CodeAlone), newRig(t, radiusidp.CodeAlone)
	later.set(loose)
	restored.set(loose)
	repeat := func(c change) (bool, *federation.RelyingParty) {
		later.set(c)
		return got(restored.NarrowPolicy(t.Context(), later.last("relying_party.update"))), got(restored.Party(t.Context(), "vpn"))
	}

	if changed, _ := repeat(change{Networks: &[]string{"192.0.0.0/16", "2001:db8::1"}}); changed {
		t.Error("a wider registration changed the restored one")
	}
	_, party := repeat(change{
		Networks: &[]string{"192.0.2.7", "198.51.100.1"}, Exempt: new(false), Login: new("combined"),
		Policy: federation.PolicyChange{MinAAL: new(2), Allow: &[]string{"memberOf=staff"}},
	})
	c := radiusidp.ClientOf(party)
	if c.Exempt || c.Login != radiusidp.Combined || !slices.Equal(c.Networks, []string{"192.0.2.7/32"}) || party.Policy.MinAAL != 2 || party.Policy.Allow == nil {
		t.Errorf("%+v %+v", c, party.Policy)
	}
	if _, party = repeat(change{Replies: &[]string{}}); len(radiusidp.ClientOf(party).Networks) != 0 {
		t.Error("a reply that was taken away is sent again")
	}
	later.set(change{NewSecret: true, OverlapSeconds: 60})
	appliancetest.Must(t, restored.RADIUS.EndSecretAgain(t.Context(), later.last(radiusidp.SecretEnded)))
	restored.secrets()
}

func TestARestoreClosesAClientWhoseWaysCannotBeRanked(t *testing.T) {
	for _, c := range []struct {
		own, later, want radiusidp.Way
		level            int
		open             bool
	}{
		{radiusidp.ByChallenge, radiusidp.CodeAlone, radiusidp.CodeAlone, 1, false},
		{radiusidp.CodeAlone, radiusidp.ByChallenge, radiusidp.ByChallenge, 1, false},
		{radiusidp.CodeAlone, radiusidp.ByChallenge, radiusidp.ByChallenge, 2, true},
		{radiusidp.Combined, radiusidp.CodeAlone, radiusidp.Combined, 1, true},
		{radiusidp.ByChallenge, radiusidp.ByChallenge, radiusidp.ByChallenge, 1, true},
	} {
		later, restored := newRig(t, c.own), newRig(t, c.own)
		restored.set(change{Policy: federation.PolicyChange{MinAAL: new(1)}})
		later.set(change{Login: new(string(c.later)), Policy: federation.PolicyChange{MinAAL: &c.level}})
		got(restored.NarrowPolicy(t.Context(), later.last("relying_party.update")))
		client, preview := radiusidp.ClientOf(got(restored.Party(t.Context(), "vpn"))), got(restored.Preview(t.Context(), "vpn", "ada"))
		if client.Login != c.want || (len(client.Networks) > 0) != c.open || (len(preview.Refusals) == 0) != c.open {
			t.Errorf("%+v: %+v, %+v", c, client, preview.Refusals)
		}
	}
}

func TestGroupsMapToReplies(t *testing.T) {
	r := newRig(t, radiusidp.CodeAlone)
	r.edit(func(s *accounts.Subscriber) { s.Attributes["memberOf"] = []string{"CN=Ops,DC=example", "staff"} })
	r.set(change{Replies: &[]string{
		"class = admins if memberOf=cn=ops, dc=example", "Class=payroll if memberOf=payroll", "Class=staff if isMemberOf=staff", "Class=staff",
		"Session-Timeout=60 if memberOf=ops", "Session-Timeout=3600", "Framed-IP-Address=10.8.0.1",
		"Cisco-AVPair=shell:priv-lvl=15", "Vendor-3076-85-Integer=1",
	}})
	a := r.accepts(request("ada", r.code()))
	for number, want := range map[int]string{
		25: "admins|staff", 27: "\x00\x00\x00\x3c", 8: "\x0a\x08\x00\x01",
		26: "\x00\x00\x00\x09\x01\x13shell:priv-lvl=15|\x00\x00\x0c\x04\x55\x06\x00\x00\x00\x01",
	} {
		if have := attribute(a, number); have != want {
			t.Errorf("attribute %d is %q, want %q", number, have, want)
		}
	}
}

func TestBadSettingsNameTheirCause(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	address := func(text ...string) change { return change{Networks: &text} }
	reply := func(rules ...string) change { return change{Replies: &rules} }
	for cause, c := range map[string]change{
		"1 to 32":               address(),
		"not an IP address":     address("vpn.example.org"),
		"one host or a network": address("192.0.2.7/24"),
		"every address":         address("0.0.0.0/0"),
		"use one of":            {Login: new("chap")},
		"up to 30 days":         {NewSecret: true, OverlapSeconds: 1 << 30},
		"only min_aal":          {Policy: federation.PolicyChange{Release: &[]string{"mail"}}},
		"write NAME=VALUE":      reply("Class=admins if"),
		"NAME=VALUE if":         reply("Class=admins if memberOf="),
		"none of":               reply("State=x"),
		"Vendor-ID-TYPE":        reply("Vendor-9-256=x"),
		"takes a number":        reply("Session-Timeout=1h"),
		"IPv4":                  reply("Framed-IP-Address=::1"),
		"limit of 247 bytes":    reply("Cisco-AVPair=" + strings.Repeat("x", 248)),
		"replies together":      reply(slices.Repeat([]string{"Class=" + strings.Repeat("x", 250)}, 9)...),
	} {
		if _, _, err := r.RADIUS.Change(t.Context(), "vpn", c); refusal.Code(err) != "invalid_request" || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	if _, _, err := r.RADIUS.Add(t.Context(), "vpn", address("192.0.2.7")); refusal.Code(err) != "relying_party_exists" {
		t.Error(err)
	}
}

func TestReportsOfDropsAreBounded(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	drop := radiuscall.Drop{Cause: radiuscall.Malformed, Count: 3, From: "192.0.2.9"}
	for _, bad := range [][]radiuscall.Drop{{{Cause: "free text", Count: 1, From: drop.From}}, slices.Repeat([]radiuscall.Drop{drop}, 99)} {
		if err := r.RADIUS.RecordDrops(t.Context(), radiuscall.Drops{Drops: bad}); refusal.Code(err) != "invalid_request" {
			t.Error(err)
		}
	}
	var err error
	for i := 0; i < 40 && err == nil; i++ {
		err = r.RADIUS.RecordDrops(t.Context(), radiuscall.Drops{Drops: []radiuscall.Drop{drop}})
	}
	if e := r.last("radius.drop"); refusal.Code(err) != "overloaded" || e.Outcome != audit.Denied || e.Details["count"] != "3" {
		t.Errorf("%v, %+v", err, e)
	}
}

func TestCustodiansSeeWhatAClientWouldBeAllowed(t *testing.T) {
	r := newRig(t, radiusidp.ByChallenge)
	key, _, err := custodian.Generate("custodian", nil)
	appliancetest.Must(t, err)
	roster := custodian.Roster{Threshold: 1, Recovery: r.Recovery.Public(), Commitments: [][]byte{{1}},
		Custodians: []custodian.Custodian{{Name: "custodian", SigningKey: key.Public(), ShareKey: key.Public()}}}
	appliancetest.Must(t, r.Store.Update(t.Context(), roster.Write))
	proposals := approval.New(r.Core)
	approve := func(p approval.Proposal) {
		got(proposals.Approve(t.Context(), p.ID, got(key.Sign(approval.Namespace, []byte(p.Statement)))))
	}
	approve(got(proposals.ProposeRule(t.Context(), approval.Rule{Topic: approval.RelyingParties, Required: true})))

	for showing, c := range map[string]change{
		"require_message_authenticator false": {Exempt: new(true)},
		`reply "Class=admins"`:                {Replies: &[]string{"Class=admins"}},
		"old_secret_kept_seconds 60":          {NewSecret: true, OverlapSeconds: 60},
	} {
		_, secret, err := r.RADIUS.Change(t.Context(), "vpn", c)
		e, _ := errors.AsType[*refusal.Error](err)
		if e == nil || e.Code != "approval_required" || secret != nil {
			t.Fatalf("got %v, want a proposal", err)
		}
		p := got(proposals.Get(t.Context(), e.Subject))
		if !strings.Contains(p.Statement, showing) {
			t.Errorf("%q is not in:\n%s", showing, p.Statement)
		}
		approve(p)
		r.set(c)
	}
	appliancetest.Must(t, r.RADIUS.EndOldSecret(t.Context(), "vpn"))
	r.secrets(2)
}
