package aftermath_test

import (
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/radiusidp"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
)

func TestAReplacedRADIUSSecretDoesNotComeBack(t *testing.T) {
	p := newPast(t)
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, _, err := f.RADIUS.Add(t.Context(), "vpn", radiusidp.Change{Networks: &[]string{"192.0.2.7"}})
	appliancetest.Must(t, err)
	ended := audit.Event{Kind: radiusidp.SecretEnded, Subject: "vpn", Details: map[string]string{"below": "2"}}
	later, err := aftermath.Read(p.export(t, ended), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "from the audit export: radius.end_secret vpn", "client vpn, because it needs a new secret")
	if list, err := f.RADIUS.Clients(t.Context()); err != nil || len(list.Clients[0].Secrets) != 0 {
		t.Errorf("the old secret still works, or %v", err)
	}
}
