package aftermath_test

import (
	"reflect"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/store"
)

func TestARestorePutsNobodyBackIntoAGroupThatARuleNames(t *testing.T) {
	p := newPast(t)
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, _, err := f.OIDC.AddClient(t.Context(), "pay", openid.ClientChange{RedirectURIs: &[]string{"https://pay.example.org/"}})
	appliancetest.Must(t, err)
	held := accounts.Attributes{"isMemberOf": {"cn=Payroll,dc=org", "cn=choir,dc=org"}, "ou": {"sales"}}
	appliancetest.Must(t, all.Update(t.Context(), p.alice, func(_ *store.Tx, s *accounts.Subscriber) error {
		s.Attributes = held
		return nil
	}))

	// She left the group, and only then did the rule come.
	later, err := aftermath.Read(p.export(t,
		audit.Event{Kind: "subscriber.update", Subject: p.alice, Details: map[string]string{"attributes": "memberOf,title"}},
		audit.Event{Kind: "relying_party.update", Subject: "pay", Details: map[string]string{
			"encryption": "auto", "allow": `"memberOf=cn=payroll,dc=org" "ou=sales"`,
		}},
	), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{})
	s, err := all.Show(t.Context(), p.alice)
	appliancetest.Must(t, err)
	if !reflect.DeepEqual(s.Attributes["isMemberOf"], []string{"cn=choir,dc=org"}) || s.Attributes["ou"] == nil {
		t.Errorf("%v", s.Attributes)
	}
}
