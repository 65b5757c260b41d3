package attestation_test

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/testkit/webauthntest"
)

func TestRootsThatCannotBeUsedAreNamed(t *testing.T) {
	f, alliance := newFixture(t), webauthntest.NewMaker()
	altered := func(from, to string) string {
		return base64.StdEncoding.EncodeToString(bytes.Replace(f.maker.Root.Raw, []byte(from), []byte(to), 1))
	}
	const p256, ecKey = "\x2a\x86\x48\xce\x3d\x03\x01\x07", "\x2a\x86\x48\xce\x3d\x02\x01"
	entry := f.maker.Entry()
	entry.Statement.Roots = slices.Concat(
		[]string{"not base64!", altered(p256, p256[:7]+"\x06"), altered(ecKey, ecKey[:6]+"\x7f")},
		entry.Statement.Roots, slices.Repeat([]string{"AAAA"}, 100))
	must(f.LoadMetadata(f.ctx, alliance.Publish(webauthntest.Blob{Number: 1, Entries: []webauthntest.Entry{entry}}), alliance.RootPEM(), 0, ""))
	f.reaches(3, "with one usable root")
	held, subject := must(f.Metadata(f.ctx)), f.maker.Root.Subject.String()
	if held.UnusableCount != 103 || len(held.Unusable) != 100 {
		t.Fatalf("%d of %d are named", len(held.Unusable), held.UnusableCount)
	}
	for i, want := range []struct{ subject, reason string }{{"", "base64"}, {subject, "curve"}, {subject, "unknown kind"}, {"", "malformed"}} {
		got := held.Unusable[i]
		if got.Subject != want.subject || !strings.Contains(got.Reason, want.reason) || got.Description != "Test Key" || got.UsableRoots != 1 {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}
