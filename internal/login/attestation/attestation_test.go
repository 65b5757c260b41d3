package attestation_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/login/attestation"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/webauthntest"
	"github.com/keyward/keyward/store"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A fixture is a registry that is changed, a second node that only reads, and
// one key of one maker, registered before anything was trusted.
type fixture struct {
	*attestation.Registry
	t     *testing.T
	ctx   context.Context
	app   *appliancetest.Appliance
	other *attestation.Registry

	maker      *webauthntest.Maker
	credential webauthn.Credential
	chain      webauthn.Chain
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	a := appliancetest.New(t)
	f := &fixture{Registry: attestation.New(a.Core), other: attestation.New(a.Core), t: t, ctx: t.Context(), app: a, maker: webauthntest.NewMaker()}
	site, challenge := webauthn.Site{ID: "localhost", Origins: []string{"http://localhost"}}, make([]byte, 32)
	options := must(site.CreationOptions(challenge, time.Minute, webauthn.User{}, nil))
	made := must(f.maker.New(site.Origins[0], webauthntest.Packed, webauthntest.ES256).Create(options))
	var err error
	f.credential, f.chain, err = site.Register(made, challenge, time.Now())
	f.ok(err)
	return f
}

func (f *fixture) ok(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) standing() (s webauthn.Standing) {
	f.t.Helper()
	f.ok(f.app.Store.View(f.ctx, func(tx *store.Tx) error {
		trust, err := f.other.Trust(tx)
		s = trust.Judge(f.credential, f.chain)
		return err
	}))
	return s
}

// reaches checks the level of the key alone.
func (f *fixture) reaches(want authenticators.Level, when string) {
	f.t.Helper()
	if got := (authenticators.Rule{}).Reach([]authenticators.Traits{f.credential.Traits(f.standing())}); got != want {
		f.t.Errorf("%s the key reaches %s, want %s", when, got, want)
	}
}

func (f *fixture) addRoot(level authenticators.Level, aaguids ...webauthn.AAGUID) string {
	return must(f.AddRoot(f.ctx, must(attestation.NewRoot(f.maker.RootPEM(), level, aaguids)), "")).ID
}

func wantRefusal(t *testing.T, err error, code, text string) {
	t.Helper()
	if refusal.Code(err) != code || !strings.Contains(err.Error(), text) {
		t.Errorf("got %q (%v), want %q about %q", refusal.Code(err), err, code, text)
	}
}

func TestRootsReachKeysAlreadyBound(t *testing.T) {
	f := newFixture(t)
	f.reaches(1, "with no root")
	f.addRoot(3, webauthn.AAGUID{1})
	f.reaches(1, "with a root for another model")
	id := f.addRoot(3)
	f.reaches(3, "with its root")
	if again := f.addRoot(2); again != id || len(must(f.Roots(f.ctx))) != 2 {
		t.Errorf("adding root %s again made root %s", id, again)
	}
	f.reaches(2, "with its root lowered")
	f.ok(f.RemoveRoot(f.ctx, id))
	f.reaches(1, "with its root removed")
	wantRefusal(t, f.RemoveRoot(f.ctx, id), "no_such_root", id)
}

func TestMarks(t *testing.T) {
	f := newFixture(t)
	f.addRoot(3)
	for _, model := range []string{f.credential.AAGUID.String(), f.standing().Key.String()} {
		must(f.Mark(f.ctx, " {"+strings.ToUpper(model)+"}", "advisory"))
		f.reaches(1, "marked as "+model)
		if marked, _, err := f.Compromised(f.ctx); err != nil || len(marked) != 1 || marked[0].Model != model {
			t.Errorf("marks %+v, %v", marked, err)
		}
		f.ok(f.Unmark(f.ctx, model, ""))
		f.reaches(3, "unmarked")
		wantRefusal(t, f.Unmark(f.ctx, model, ""), "no_such_mark", model)
	}
	for model, want := range map[string]string{"key 5": "neither", strings.Repeat("0", 32): "zero AAGUID", strings.Repeat("1", 32): "reason"} {
		_, err := f.Mark(f.ctx, model, " ")
		wantRefusal(t, err, "invalid_request", want)
	}
}

func TestOrdinaryPEMReadsAsClean(t *testing.T) {
	clean := webauthntest.NewMaker().RootPEM()
	want := must(attestation.NewRoot(clean, 3, nil)).ID
	for _, text := range []string{
		strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", " \n\t"), strings.ReplaceAll(clean, "\n", ""),
		"\ufeffsubject=CN = Root - 1\n" + clean, clean + clean,
	} {
		if got, err := attestation.NewRoot(text, 3, nil); err != nil || got.ID != want {
			t.Errorf("%q: root %s, %v", text, got.ID, err)
		}
	}
}

func TestBadRootsAreRefused(t *testing.T) {
	m := webauthntest.NewMaker()
	good := m.RootPEM()
	weak := m.Certify(&x509.Certificate{}, must(rsa.GenerateKey(rand.Reader, 1024)).Public())
	for want, text := range map[string]string{
		"no whole certificate": "hello",
		"larger than 128 KiB":  good + strings.Repeat(" ", attestation.MaxPEM),
		"limit is 32":          strings.Repeat(good, 33),
		"block 2: it is cut":   good + good[:200],
		"lost its BEGIN":       good + good[200:],
		"illegal base64":       good[:100] + "!" + good[100:],
		"block 1: x509":        webauthntest.PEM(m.Root.Raw[:100]),
		"it is a PRIVATE KEY":  good + strings.ReplaceAll(good, "CERTIFICATE", "PRIVATE KEY"),
		"RSA key has 1024 bit": webauthntest.PEM(weak.Raw),
	} {
		_, err := attestation.NewRoot(text, 3, nil)
		wantRefusal(t, err, "invalid_certificate", want)
	}
	for _, level := range []authenticators.Level{0, 4} {
		_, err := attestation.NewRoot(good, level, nil)
		wantRefusal(t, err, "invalid_request", "aal must be")
	}
	_, err := attestation.NewRoot(good, 3, make([]webauthn.AAGUID, 257))
	wantRefusal(t, err, "invalid_request", "limit is 256")
}

func TestRootsAreLimited(t *testing.T) {
	f := newFixture(t)
	for i := range 256 {
		f.addRoot(3, webauthn.AAGUID{byte(i)})
	}
	f.addRoot(2, webauthn.AAGUID{7})
	_, err := f.AddRoot(f.ctx, must(attestation.NewRoot(f.maker.RootPEM(), 3, nil)), "")
	wantRefusal(t, err, "limit_reached", "256 attestation roots")
}

func TestMetadata(t *testing.T) {
	f, alliance := newFixture(t), webauthntest.NewMaker()
	due := time.Now().AddDate(0, 1, 0)
	blob := func(number int, statuses ...string) []byte {
		return alliance.Publish(webauthntest.Blob{Number: number, NextUpdate: due, Entries: []webauthntest.Entry{f.maker.Entry(statuses...)}})
	}
	refused := func(jwt []byte, root, code, text string) {
		t.Helper()
		before := must(f.Metadata(f.ctx))
		_, err := f.LoadMetadata(f.ctx, jwt, root, 0, "")
		wantRefusal(t, err, code, text)
		if after := must(f.Metadata(f.ctx)); after.Content != before.Content || !after.Loaded.Equal(before.Loaded) {
			t.Errorf("a refused blob left %+v", after)
		}
	}
	refused(blob(5), "", "invalid_request", "root certificate")
	refused(blob(5), f.maker.RootPEM(), "invalid_metadata", "not certified")
	if held := must(f.LoadMetadata(f.ctx, blob(5), alliance.RootPEM(), 0, "")); held.Stale(due) || !held.Stale(due.AddDate(0, 0, 2)) {
		t.Errorf("blob due %s is stale at the wrong time", held.NextUpdate)
	}
	f.reaches(3, "listed")
	must(f.LoadMetadata(f.ctx, blob(5), "", 2, ""))
	must(f.LoadMetadata(f.ctx, blob(6), "", 0, ""))
	f.reaches(2, "listed in metadata held to AAL2")
	must(f.LoadMetadata(f.ctx, blob(7, "REVOKED"), "", 3, ""))
	f.reaches(1, "revoked")
	refused(blob(6), "", "metadata_rollback", "blob 6 is older than blob 7")
	refused(blob(7), "", "metadata_rollback", "another blob with the number 7")
	refused(blob(8)[:300], "", "invalid_metadata", "malformed")
	refused(f.maker.Publish(webauthntest.Blob{Number: 8}), "", "invalid_metadata", "not certified")
	f.reaches(1, "after refused blobs")
	if _, reported, err := f.Compromised(f.ctx); err != nil || len(reported) != 1 || reported[0].Compromise != "REVOKED" {
		t.Errorf("reported %+v, %v", reported, err)
	}
	for open := range 2 {
		f.ok(f.ReportStale(f.ctx))
		if got := must(alerts.List(f.ctx, f.app.Core)); len(got) != open {
			t.Errorf("on %s there are alerts %+v", f.app.Now(), got)
		}
		f.app.Advance(40 * 24 * time.Hour)
	}
}

func TestMetadataLargerThanATransaction(t *testing.T) {
	f := newFixture(t)
	const parts store.Table[[]byte] = "attestation-blob-parts"
	filler := webauthntest.NewMaker().Entry()
	filler.Statement.Roots = []string{strings.Repeat("AQEB", store.MaxBytes/3+1)}
	for number, entries := range [][]webauthntest.Entry{{filler, f.maker.Entry()}, {f.maker.Entry()}} {
		held := must(f.LoadMetadata(f.ctx, f.maker.Publish(webauthntest.Blob{Number: number + 1, Entries: entries}), f.maker.RootPEM(), 0, ""))
		f.reaches(3, "listed")
		f.ok(f.app.Store.View(f.ctx, func(tx *store.Tx) error {
			rows, err := parts.Scan(tx, store.Range{})
			if want := cmp.Or(number, 3); len(rows) != want || held.Parts != want {
				t.Errorf("blob %d has %d parts and the store %d, want %d", held.Number, held.Parts, len(rows), want)
			}
			return err
		}))
	}
}
