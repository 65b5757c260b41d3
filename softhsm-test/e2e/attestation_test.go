package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/signer/client"
)

func TestAttestationTrust(t *testing.T) {
	t.Parallel()
	a, maker := start(t), webauthntest.NewMaker()
	device := maker.New(devOrigin, webauthntest.Packed, webauthntest.EdDSA)
	ada := a.keyholder(t, "ada", device.Create)
	var session string
	at := func(t *testing.T, want client.Level) {
		t.Helper()
		account, err := a.signer.Account(t.Context(), session)
		if must(t, err); account.Session.AAL != want {
			t.Errorf("the live session is at %s, not %s", account.Session.AAL, want)
		}
	}

	t.Run("roots and marks", func(t *testing.T) {
		model := hex.EncodeToString(maker.AAGUID[:])
		root := decode[admin.AttestationRoot](t, a.run(t, "attestation-root", "add", a.keep(t, "root.der", string(maker.Root.Raw)), "--aal=3", "--aaguid", model, "--json").ok(t))
		contains(t, a.run(t, "attestation-root", "list").ok(t), root.ID, "Test Authenticator Root", "AAL3")
		session = a.logInByKey(t, a.logIn(t, ada, 1), "", device.Get, 3)
		a.run(t, "model", "mark", model, "--reason", "keys can be extracted").ok(t)
		contains(t, a.run(t, "model", "list").ok(t), "keys can be extracted")
		if got := a.assert(t, session).level; got != 2 {
			t.Errorf("after the mark the SAML response says %s", got)
		}
		keys, err := rpc.Get[admin.SecurityKeyList](t.Context(), a.admin, "/v1/subscribers/"+ada.id+"/webauthn")
		if must(t, err); len(keys.Keys) != 1 || keys.Keys[0].Attestation != "compromised" || keys.Keys[0].ChainPEM != webauthntest.PEM(maker.Batch.Raw) {
			t.Errorf("keys: %+v", keys)
		}
		a.run(t, "model", "unmark", model).ok(t)
		at(t, 3)
		a.run(t, "attestation-root", "remove", root.ID).ok(t)
		at(t, 2)
	})
	t.Run("the FIDO example blob", func(t *testing.T) {
		blob, root := testenv.PublicFile(t, "webauthn/mds-example-blob.jwt"), testenv.PublicFile(t, "webauthn/mds-example-root.pem")
		a.run(t, "fido-metadata", "show").fails(t, "no FIDO metadata")
		contains(t, a.run(t, "fido-metadata", "load", blob, "--root", root).ok(t), "15", "2020-03-30", "is stale")
		contains(t, a.run(t, "alert", "list").ok(t), "stale_fido_metadata")
	})
	t.Run("metadata", func(t *testing.T) {
		alliance := webauthntest.NewMaker()
		blob := func(number int, statuses ...string) string {
			content := webauthntest.Blob{Number: number, NextUpdate: time.Now().AddDate(0, 1, 0), Entries: []webauthntest.Entry{maker.Entry(statuses...)}}
			content.Entries[0].Statement.Roots = append(content.Entries[0].Statement.Roots, "AAAA")
			return a.keep(t, "blob.jwt", string(alliance.Publish(content)))
		}
		loaded := a.run(t, "fido-metadata", "load", blob(20), "--root", a.keep(t, "alliance.pem", alliance.RootPEM())).ok(t)
		contains(t, loaded, "Unusable root", "Test Key", "malformed certificate", "1 usable")
		session = a.logInByKey(t, "", "", device.Get, 3)
		a.run(t, "fido-metadata", "load", blob(21, "USER_KEY_PHYSICAL_COMPROMISE")).ok(t)
		a.run(t, "fido-metadata", "load", blob(20)).fails(t, "blob 20 is older than blob 21")
		a.run(t, "fido-metadata", "load", a.keep(t, "page.html", "<html>Too many requests")).fails(t, "JWT is malformed")
		at(t, 1)
		contains(t, a.run(t, "model", "list").ok(t), "USER_KEY_PHYSICAL_COMPROMISE", "Test Key")
	})
	t.Run("malformed input", func(t *testing.T) {
		_, err := rpc.Post[admin.AttestationRoot](t.Context(), a.admin, "/v1/attestation-roots", admin.NewAttestationRoot{PEM: webauthntest.PEM(maker.Root.Raw[:99]), AAL: 3})
		contains(t, refused(t, err, http.StatusBadRequest, "invalid_certificate").Detail, "PEM block 1")
		a.run(t, "attestation-root", "add", a.keep(t, "cut.der", string(maker.Root.Raw[:99])), "--aal=3").fails(t, "cut.der", "no whole certificate")
		contains(t, a.run(t, "attestation-root", "list").ok(t), "Roots: 0")

		bob, device := a.invite(t, "bob"), maker.New(devOrigin, webauthntest.Packed, webauthntest.RS256)
		pending, err := a.signer.BeginWebAuthn(t.Context(), bob.enrolment, client.WebAuthnOptions{})
		must(t, err)
		good, err := device.Create(pending.PublicKey)
		must(t, err)
		encoded := decode[struct{ Response map[string]string }](t, string(good)).Response["attestationObject"]
		object, err := base64.RawURLEncoding.DecodeString(encoded)
		must(t, err)
		for want, bad := range map[string][]byte{
			"CBOR is malformed":          object[:len(object)/2],
			"nested level":               bytes.Repeat([]byte{0x81}, 10_000),
			"certificate 1 is malformed": bytes.Replace(object, maker.Batch.Raw, make([]byte, len(maker.Batch.Raw)), 1),
		} {
			credential := json.RawMessage(strings.Replace(string(good), encoded, base64.RawURLEncoding.EncodeToString(bad), 1))
			_, err := a.signer.Confirm(t.Context(), bob.enrolment, pending.ID, client.Confirmation{WebAuthn: credential})
			contains(t, refused(t, err, http.StatusBadRequest, "invalid_credential").Detail, want)
		}
		_, err = a.signer.Confirm(t.Context(), bob.enrolment, pending.ID, client.Confirmation{WebAuthn: good})
		must(t, err)
		a.logInByKey(t, "", "bob", device.Get, 1)
	})
}
