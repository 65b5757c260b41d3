package webauthn_test

import (
	"bytes"
	"crypto/x509"
	"slices"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
)

func TestLevels(t *testing.T) {
	m, other := webauthntest.NewMaker(), webauthntest.NewMaker()
	const present, verified = webauthntest.UserPresent, webauthntest.UserPresent | webauthntest.UserVerified
	with := func(trust *webauthn.Trust, change func(*webauthn.Trust)) *webauthn.Trust { change(trust); return trust }
	listed := func(entries ...webauthntest.Entry) *webauthn.Trust {
		blob := other.Publish(webauthntest.Blob{Number: 1, Entries: entries})
		return &webauthn.Trust{Metadata: must(webauthn.ReadMetadata(blob, []*x509.Certificate{other.Root}, time.Now())), MetadataLevel: 3}
	}
	batch := new(webauthn.Trust).Judge(register(t, m.New(origin, webauthntest.Packed, webauthntest.ES256))).Key
	rootKey := new(webauthn.Trust).Judge(webauthn.Credential{}, webauthn.Chain{m.Root.Raw}).Key
	software, wrongRoot, wrongModel, byKey := m.Entry(), m.Entry(), m.Entry(), m.Entry()
	software.Statement.KeyProtection = []string{"software", "tee"}
	wrongRoot.Statement.Roots = []string{"AAAA", other.Entry().Statement.Roots[0]}
	wrongModel.AAGUID = other.Entry().AAGUID
	byKey.AAGUID, byKey.Keys = "", []string{batch.String()}
	lenient := func(t *webauthn.Trust) { t.UnattestedMultiFactor = true }
	marked := func(t *webauthn.Trust) { t.CompromisedModels = []webauthn.AAGUID{m.AAGUID} }

	for _, test := range []struct {
		name   string
		format webauthntest.Format
		flags  webauthntest.Flags
		trust  *webauthn.Trust
		want   levels
	}{
		{"trusted and verified", "packed", verified, trusting(m, 3), levels{3, 3}},
		{"trusted and only touched", "packed", present, trusting(m, 3), levels{1, 3}},
		{"U2F", "fido-u2f", present, trusting(m, 3), levels{1, 3}},
		{"U2F claiming verification", "fido-u2f", verified, trusting(m, 3), levels{1, 3}},
		{"syncable", "packed", verified | webauthntest.BackupEligible, trusting(m, 3), levels{2, 2}},
		{"root at AAL2", "packed", verified, trusting(m, 2), levels{2, 2}},
		{"root at AAL1", "packed", verified, trusting(m, 1), levels{1, 1}},
		{"highest of three roots", "packed", verified, &webauthn.Trust{Roots: slices.Concat(trusting(m, 1).Roots, trusting(m, 3).Roots, trusting(m, 2).Roots)}, levels{3, 3}},
		{"another maker's root", "packed", verified, trusting(other, 3), levels{1, 2}},
		{"root for this model", "packed", verified, with(trusting(m, 3), func(t *webauthn.Trust) { t.Roots[0].AAGUIDs = []webauthn.AAGUID{m.AAGUID} }), levels{3, 3}},
		{"root for another model", "packed", verified, with(trusting(m, 3), func(t *webauthn.Trust) { t.Roots[0].AAGUIDs = []webauthn.AAGUID{other.AAGUID} }), levels{1, 2}},
		{"none", "none", verified, trusting(m, 3), levels{1, 2}},
		{"self", "self", verified, trusting(m, 3), levels{1, 2}},
		{"unknown format", "android-safetynet", verified, trusting(m, 3), levels{1, 2}},
		{"none, believed", "none", verified, with(trusting(m, 3), lenient), levels{2, 2}},
		{"marked model", "packed", verified, with(with(trusting(m, 3), marked), lenient), levels{1, 2}},
		{"marked model posing as U2F", "fido-u2f", present, with(trusting(m, 3), marked), levels{1, 2}},
		{"a mark never raises", "packed", verified, with(trusting(m, 1), marked), levels{1, 1}},
		{"marked batch", "packed", verified, with(trusting(m, 3), func(t *webauthn.Trust) { t.CompromisedKeys = []webauthn.KeyID{batch} }), levels{1, 2}},
		{"marked authority", "packed", verified, with(trusting(m, 3), func(t *webauthn.Trust) { t.CompromisedKeys = []webauthn.KeyID{rootKey} }), levels{1, 2}},
		{"listed", "packed", verified, listed(other.Entry(), m.Entry("UPDATE_AVAILABLE")), levels{3, 3}},
		{"listed by key", "fido-u2f", present, listed(byKey), levels{1, 3}},
		{"listed but unattested", "none", verified, listed(m.Entry()), levels{1, 2}},
		{"listed as software", "packed", verified, listed(software), levels{2, 2}},
		{"listed under another root", "packed", verified, listed(wrongRoot), levels{1, 2}},
		{"root listed for another model", "packed", verified, listed(wrongModel), levels{1, 2}},
		{"metadata at AAL2", "packed", verified, with(listed(m.Entry()), func(t *webauthn.Trust) { t.MetadataLevel = 2 }), levels{2, 2}},
		{"a root outweighs the metadata", "packed", verified, with(listed(m.Entry()), func(t *webauthn.Trust) { t.Roots = trusting(m, 2).Roots }), levels{2, 2}},
		{"revoked outweighs a root", "packed", verified, with(listed(m.Entry("REVOKED")), func(t *webauthn.Trust) { t.Roots = trusting(m, 3).Roots }), levels{1, 2}},
		{"bypass, then an update", "packed", verified, listed(m.Entry("USER_VERIFICATION_BYPASS", "UPDATE_AVAILABLE")), levels{1, 2}},
		{"attestation key stolen", "packed", verified, listed(m.Entry("ATTESTATION_KEY_COMPROMISE")), levels{1, 2}},
		{"remote compromise", "packed", verified, listed(m.Entry("USER_KEY_REMOTE_COMPROMISE")), levels{1, 2}},
		{"physical compromise", "packed", verified, listed(m.Entry("USER_KEY_PHYSICAL_COMPROMISE")), levels{1, 2}},
	} {
		t.Run(test.name, func(t *testing.T) {
			device := m.New(origin, test.format, webauthntest.ES256)
			device.Flags = test.flags
			c, chain := register(t, device)
			proof, _, err := verify(get(device), c, test.trust.Judge(c, chain))
			if got := reach(proof.Traits()); err != nil || got != test.want {
				t.Errorf("reaches %v, %v; want %v", got, err, test.want)
			}
		})
	}
}

func TestBatchCertificateAsRoot(t *testing.T) {
	m := webauthntest.NewMaker()
	m.SelfSignBatch()
	trust := webauthn.Trust{Roots: []webauthn.Root{{Certificate: m.Batch, Level: authenticators.AAL3}}}
	m.SelfSignBatch()
	if got := trust.Judge(register(t, m.New(origin, webauthntest.Packed, webauthntest.ES256))).Status; got != webauthn.Trusted {
		t.Errorf("signed anew with the same key: %s", got)
	}
	m.Batch = webauthntest.NewMaker().Certify(m.BatchTemplate(), m.Batch.PublicKey)
	if got := trust.Judge(register(t, m.New(origin, webauthntest.Packed, webauthntest.ES256))).Status; got != webauthn.Untrusted {
		t.Errorf("the same key in a stranger's certificate: %s", got)
	}
}

func TestChainIsHeldToTheTimeOfRegistration(t *testing.T) {
	m := webauthntest.NewMaker()
	template := m.BatchTemplate()
	template.NotBefore, template.NotAfter = time.Now().AddDate(-3, 0, 0), time.Now().AddDate(-2, 0, 0) // before the root's own
	m.Batch = m.Certify(template, m.Batch.PublicKey)
	for at, want := range map[time.Time]webauthn.Status{
		template.NotBefore.Add(-time.Hour): webauthn.Untrusted,
		template.NotAfter.Add(-time.Hour):  webauthn.Trusted,
		template.NotAfter.Add(time.Hour):   webauthn.Untrusted,
	} {
		c, chain, err := site().Register(create(m.New(origin, webauthntest.Packed, webauthntest.ES256)), challenge(), at)
		if got := trusting(m, 3).Judge(c, chain).Status; err != nil || got != want {
			t.Errorf("registered at %s: %s, %v; want %s", at, got, err, want)
		}
	}
}

func TestMetadataIsRefused(t *testing.T) {
	m := webauthntest.NewMaker()
	read := func(blob []byte, now time.Time, roots ...*x509.Certificate) error {
		_, err := webauthn.ReadMetadata(blob, roots, now)
		return err
	}
	good := m.Publish(webauthntest.Blob{Number: 2, Host: "mds.fidoalliance.org"})
	if err := read(slices.Concat(good[:76], []byte("\r\n"), good[76:], []byte("\n")), time.Now(), m.Root); err != nil {
		t.Errorf("a wrapped blob: %v", err)
	}
	parts := bytes.Split(good, []byte("."))
	parts[1] = bytes.Split(m.Publish(webauthntest.Blob{Number: 3}), []byte("."))[1]
	wantError(t, read(bytes.Join(parts, []byte(".")), time.Now(), m.Root), "signature is wrong")
	wantError(t, read(good, time.Now(), webauthntest.NewMaker().Root), "not certified by the given root")
	wantError(t, read(good, time.Now()), "not certified by the given root")
	wantError(t, read(good, time.Now().AddDate(2, 0, 0), m.Root), "expired")
	wantError(t, read(m.Publish(webauthntest.Blob{Number: 2, Host: "shop.example.com"}), time.Now(), m.Root), "not by mds.fidoalliance.org")
	programmer := webauthntest.Blob{Number: 2, Usages: []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning}}
	wantError(t, read(m.Publish(programmer), time.Now(), m.Root), "not by mds.fidoalliance.org")
	wantError(t, read(m.Publish(webauthntest.Blob{}), time.Now(), m.Root), "lacks its number")
	wantError(t, read(m.Publish(webauthntest.Blob{Number: 1, Entries: []webauthntest.Entry{{AAGUID: "x"}}}), time.Now(), m.Root), "not an AAGUID")
	wantError(t, read([]byte("eyJhbGciOiJub25lIn0.e30."), time.Now(), m.Root), "JWT is malformed")
	wantError(t, read(make([]byte, 32<<20+1), time.Now(), m.Root), "larger than 32 MiB")
}

func FuzzReadMetadata(f *testing.F) {
	m := webauthntest.NewMaker()
	f.Add(m.Publish(webauthntest.Blob{Number: 9, Entries: []webauthntest.Entry{m.Entry()}}))
	f.Add([]byte("e30.e30."))
	f.Fuzz(func(t *testing.T, blob []byte) {
		if got, err := webauthn.ReadMetadata(blob, []*x509.Certificate{m.Root}, time.Now()); err == nil && got.Number != 9 {
			t.Errorf("accepted blob %d, which was never signed", got.Number)
		}
	})
}
