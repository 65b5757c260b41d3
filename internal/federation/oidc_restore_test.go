package federation_test

import (
	"crypto/ecdsa"
	"crypto/rand"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/federation/openid"
)

// restored returns a client as a backup has it, narrowed by a change that came after the backup.
func restored(t *testing.T, first, later clientChange) *app {
	t.Helper()
	lost, a := newRig(t).addApp("app", first), newRig(t).addApp("app", first)
	got(lost.change(later))
	got(a.NarrowPolicy(t.Context(), lost.Events(t, "relying_party.update")[0]))
	return a
}

func (a *app) lacks(want string) {
	a.t.Helper()
	lacks := strings.Join(got(a.Lacks(a.t.Context(), got(a.Party(a.t.Context(), a.id)))), "; ")
	refusals := got(a.Preview(a.t.Context(), a.id, "ada")).Refusals
	if !strings.Contains(lacks, want) || (lacks == "") != (want == "") || (len(refusals) == 0) != (want == "") {
		a.t.Errorf("it lacks %q, not %q, and the preview has %v", lacks, want, refusals)
	}
}

func (a *app) provesWith(key *ecdsa.PrivateKey) bool {
	assertion := signJWT(key, nil, claims{"iss": a.id, "sub": a.id, "aud": a.Issuer, "jti": rand.Text(), "exp": a.Now().Unix() + 60}, nil)
	return a.OIDC.Revoke(a.t.Context(), a.call("", fields{
		"token": "none", "client_assertion": assertion, "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
	})) == nil
}

func TestARestoreGivesAClientNoKeyBack(t *testing.T) {
	gone, kept := newKey(), newKey()
	both := clientChange{Keys: new(`{"keys":[` + *publicJWK(gone) + "," + *publicJWK(kept) + "]}")}
	a := restored(t, both, clientChange{Keys: publicJWK(kept)})
	if a.lacks(""); a.provesWith(gone) || !a.provesWith(kept) {
		t.Error("it has other keys than those that both had")
	}
	for _, later := range []clientChange{{Keys: publicJWK(newKey())}, {NewSecret: true}} {
		a = restored(t, both, later)
		if secret := got(a.change(clientChange{Name: new("App")})); secret != "" || a.provesWith(gone) || a.provesWith(kept) {
			t.Error("something authenticates a client whose keys were all replaced")
		}
		a.lacks("new keys")
		a.secret = got(a.change(later))
		a.lacks("")
	}
	a.tokens(nil)
	wantCode(t, a.OIDC.EndSecret(t.Context(), a.id), "")
	a.lacks("new secret")
}

func TestARestoreGivesAClientNoRedirectURIBack(t *testing.T) {
	a := restored(t, clientChange{}, clientChange{RedirectURIs: &[]string{callback, goodbye}})
	a.tokens(nil)
	for _, uri := range []string{callback + "?tenant=1", goodbye} {
		wantCode(t, failure(a.request(fields{"redirect_uri": uri})), "invalid_request")
	}
	a = restored(t, clientChange{}, clientChange{RedirectURIs: &[]string{goodbye}})
	wantCode(t, failure(a.request(nil)), "invalid_request")
	a.lacks("redirect URIs")
	if got(a.change(clientChange{RedirectURIs: &[]string{callback}})) != "" {
		t.Error("it was taken for a new client")
	}
	a.tokens(nil)
}

func TestARestoreEncryptsToNoReplacedKey(t *testing.T) {
	first := clientChange{EncryptionKey: publicJWK(newKey()), Policy: change{Encryption: new("required")}}
	restored(t, first, clientChange{Name: new("App")}).lacks("")
	for _, first := range []clientChange{first, {}} {
		a := restored(t, first, clientChange{EncryptionKey: publicJWK(newKey()), Policy: change{Encryption: new("required")}})
		a.lacks("encryption key")
		if got(a.Party(t.Context(), a.id)).Registration.(*openid.Client).EncryptionKey != nil {
			t.Error("the replaced key is back")
		}
		wantCode(t, failure(a.change(clientChange{RedirectURIs: &[]string{callback}})), "policy_unmet")
	}
}
