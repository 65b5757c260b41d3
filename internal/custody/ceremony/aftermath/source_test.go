package aftermath_test

import (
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
