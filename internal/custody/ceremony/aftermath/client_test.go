package aftermath_test

import (
	"bytes"
	"net/url"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/custody/backup"
	"github.com/keyward/keyward/internal/custody/ceremony/aftermath"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/signer/oidc"
)

func TestAReplacedClientSecretDoesNotComeBack(t *testing.T) {
	p := newPast(t)
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, secret, err := f.OIDC.AddClient(t.Context(), "app", openid.ClientChange{RedirectURIs: &[]string{"https://app.example.org/"}})
	appliancetest.Must(t, err)
	redeem := func() string {
		_, err := f.OIDC.Redeem(t.Context(), oidc.Call{Method: "POST", Form: url.Values{
			"grant_type": {"authorization_code"}, "code": {"none"}, "code_verifier": {strings.Repeat("v", 43)},
			"client_id": {"app"}, "client_secret": {string(secret)},
		}.Encode()})
		return refusal.Code(err)
	}
	before := redeem()
	later, err := aftermath.Read(p.export(t, audit.Event{Kind: "relying_party.end_secret", Subject: "app"}), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "from the audit export: relying_party.end_secret app", "client app, because it needs a new secret")
	if after := redeem(); before != "invalid_grant" || after != "invalid_client" {
		t.Errorf("the old secret got %s before and %s after", before, after)
	}
}

func TestAnOldClientSecretThatWasEndedDoesNotComeBack(t *testing.T) {
	p := newPast(t)
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, old, err := f.OIDC.AddClient(t.Context(), "app", openid.ClientChange{RedirectURIs: &[]string{"https://app.example.org/"}})
	appliancetest.Must(t, err)
	_, next, err := f.OIDC.ChangeClient(t.Context(), "app", openid.ClientChange{NewSecret: true, KeepOldSecret: 3600})
	appliancetest.Must(t, err)
	works := func(secret []byte) bool {
		return f.OIDC.Revoke(t.Context(), oidc.Call{Method: "POST", Form: "token=none&client_id=app&client_secret=" + string(secret)}) == nil
	}
	before := works(old)
	var file bytes.Buffer // the backup is from the time of the two secrets
	_, err = backup.Write(t.Context(), &file, p.Store, p.Audit, p.Keys, p.Now)
	appliancetest.Must(t, err)
	p.backup, err = backup.Check(&file)
	appliancetest.Must(t, err)
	later, err := aftermath.Read(p.export(t, audit.Event{Kind: "relying_party.end_old_secret", Subject: "app"}), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "from the audit export: relying_party.end_old_secret app")
	if !before || works(old) || !works(next) {
		t.Errorf("the old secret: %t before, %t after; the new one: %t", before, works(old), works(next))
	}
}

func TestAClientThatIsLeftUnusableIsNamed(t *testing.T) {
	p := newPast(t)
	all := accounts.New(p.Core)
	f := protocols.New(p.Core, all, login.New(p.Core, all), approval.New(p.Core), federation.Names{})
	_, _, err := f.OIDC.AddClient(t.Context(), "app", openid.ClientChange{RedirectURIs: &[]string{"https://app.example.org/"}})
	appliancetest.Must(t, err)
	details := map[string]string{"encryption": "auto", "endpoints": "https://new.example.org/"}
	moved := audit.Event{Kind: "relying_party.update", Subject: "app", Details: details}
	later, err := aftermath.Read(p.export(t, moved), audit.Keys{p.backup.Key}, p.backup)
	appliancetest.Must(t, err)
	p.settle(t, later, aftermath.Options{}, "client app, because it needs its redirect URIs")
}
