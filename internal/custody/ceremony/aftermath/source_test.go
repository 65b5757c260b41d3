package aftermath_test

import (
	"crypto/elliptic"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

func TestARemovedSourceIsNotFollowedAgain(t *testing.T) {
	p, metadata := newPast(t), samltest.SP{Host: "sp.example.org"}.Metadata()
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, err := f.SAML.ImportFrom(t.Context(), strings.NewReader(metadata), samlidp.Origin{Source: "sp"}, federation.PolicyChange{})
	appliancetest.Must(t, err)
	sources, err := f.SAML.Sources(t.Context())
	appliancetest.Must(t, err)
	later, err := aftermath.Read(p.export(t, audit.Event{Kind: samlidp.EventSourceRemove, Subject: sources[0].ID}), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "sources of SAML metadata")
	if _, err := f.SAML.Refresh(t.Context(), "sp", strings.NewReader(metadata), true); refusal.Code(err) != "no_such_source" {
		t.Errorf("got %v", err)
	}
}

func TestASourceUndoesNothingThatWasDecidedAfterTheBackup(t *testing.T) {
	testenv.Tool(t, "xmlsec1")
	p, key := newPast(t), samltest.ECKey(elliptic.P256())
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	id := func(host string) string { return samltest.SP{Host: host}.EntityID() }
	edition := func(hosts ...string) *strings.Reader {
		parts := []string{key.Template("#all")}
		for _, host := range hosts {
			parts = append(parts, samltest.SP{Host: host}.Metadata())
		}
		signed, err := key.Sign(samltest.Aggregate(`ID="all"`, parts...))
		appliancetest.Must(t, err)
		return strings.NewReader(signed)
	}
	_, err := f.SAML.ImportFrom(t.Context(), edition("old"), samlidp.Origin{Source: "fed", Signers: [][]byte{key.Certificate}}, federation.PolicyChange{})
	appliancetest.Must(t, err)
	later, err := aftermath.Read(p.export(t,
		audit.Event{Kind: "relying_party.update", Subject: id("restricted")},
		audit.Event{Kind: "relying_party.remove", Subject: id("removed")},
		audit.Event{Kind: "relying_party.create", Subject: id("by-hand")},
		audit.Event{Kind: "relying_party.create", Subject: id("untouched"), Cause: federation.CauseRefresh},
		audit.Event{Kind: "relying_party.update", Subject: id("untouched"), Cause: federation.CauseRefresh},
	), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "recorded as removed", id("restricted"), id("removed"), id("by-hand"))
	result, err := f.SAML.Refresh(t.Context(), "fed", edition("old", "restricted", "removed", "by-hand", "untouched"), true)
	if err != nil || !slices.Equal(result.Imported, []string{id("old"), id("untouched")}) {
		t.Errorf("%+v, %v", result, err)
	}
}
