package password_test

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/go-crypt/x/crypt"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
)

// oldPassword starts with a ligature, so normalising it would break an old hash.
const oldPassword = "\ufb01n de si\u00e8cle 42"

func pepperOf(key string) password.Pepper {
	return func(_ context.Context, digest []byte) ([]byte, error) {
		mac := hmac.New(sha256.New, []byte(key))
		mac.Write(digest)
		return mac.Sum(nil), nil
	}
}

func oldHashes(t *testing.T) (hashes []string) {
	text, err := os.ReadFile("testdata/legacy.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if _, hash, ok := strings.Cut(strings.TrimSpace(line), "\t"); ok {
			hashes = append(hashes, hash)
		}
	}
	if len(hashes) < 25 {
		t.Fatalf("only %d hashes", len(hashes))
	}
	return hashes
}

func importHash(t *testing.T, hash string) (password.Record, hsm.Secret) {
	t.Helper()
	old, digest, err := password.ParseLegacy(hash)
	if err != nil {
		t.Fatalf("%s: %v", hash, err)
	}
	record, err := old.Import(t.Context(), digest, password.Params{Algorithm: password.PBKDF2, Rounds: 10_000}, password.NFKC, pepperOf("a"))
	if err != nil {
		t.Fatalf("%s: %v", hash, err)
	}
	return record, digest
}

func TestOtherSoftwaresHashesVerifyAndRenew(t *testing.T) {
	h := password.NewHasher(1, 1)
	defer h.Close()
	for _, hash := range oldHashes(t) {
		record, digest := importHash(t, hash)
		stored, _ := json.Marshal(record)
		if bytes.Contains(stored, digest) || bytes.Contains(stored, []byte(base64.StdEncoding.EncodeToString(digest)[:16])) {
			t.Errorf("%s: the record holds the digest", hash)
		}
		for _, wrong := range []struct{ password, pepper string }{{oldPassword + "!", "a"}, {string(digest), "a"}, {strings.Repeat("x", 600), "a"}, {oldPassword, "b"}} {
			if _, err := h.Verify(t.Context(), record, hsm.Secret(wrong.password), pepperOf(wrong.pepper)); !errors.Is(err, password.ErrMismatch) {
				t.Errorf("%s: %.20q gave %v", hash, wrong, err)
			}
		}
		match, err := h.Verify(t.Context(), record, hsm.Secret(oldPassword), pepperOf("a"))
		if err != nil {
			t.Fatalf("%s: %v", hash, err)
		}
		renewed, err := match.Renew(t.Context(), record.Params, record.Form, pepperOf("a"))
		if err != nil || renewed.Legacy != nil {
			t.Fatalf("%s: renewed to %+v, %v", hash, renewed, err)
		}
		if _, err := h.Verify(t.Context(), renewed, hsm.Secret("fin de sie\u0300cle 42"), pepperOf("a")); err != nil {
			t.Errorf("%s: after renewal: %v", hash, err)
		}
	}
}

// Only the derivation of today's cost looks at Params, so its refusal shows that it is on the way.
func TestACheapOldHashStillCostsANewOne(t *testing.T) {
	h := password.NewHasher(1, 1)
	defer h.Close()
	record, _ := importHash(t, "{SSHA}"+strings.Repeat("A", 32))
	record.Params.Rounds = 1
	if _, err := h.Verify(t.Context(), record, hsm.Secret("wrong"), pepperOf("a")); err == nil || !strings.Contains(err.Error(), "rounds is 1") {
		t.Errorf("got %v", err)
	}
}

func TestSHACryptTakesNoLongerAPasswordThanCrypt(t *testing.T) {
	h := password.NewHasher(1, 1)
	defer h.Close()
	for length, want := range map[int]error{511: nil, 512: password.ErrMismatch} {
		long := bytes.Repeat([]byte("x"), length)
		record, _ := importHash(t, "$5$rounds=1000$s$"+string(crypt.KeySHACrypt(sha256.New, long, []byte("s"), 1000)))
		if _, err := h.Verify(t.Context(), record, long, pepperOf("a")); !errors.Is(err, want) {
			t.Errorf("%d bytes: got %v", length, err)
		}
	}
}

func TestOtherSchemesAreNamedFromAFixedList(t *testing.T) {
	a := func(n int) string { return strings.Repeat("A", n) }
	for hash, want := range map[string]string{
		"{SASL}ann@EXAMPLE.ORG":           "{SASL}",
		"{md5}" + a(22) + "==":            "{MD5}",
		"{CRYPT}abJnggxhB/yWI":            "DES crypt",
		"abJnggxhB/yWI":                   "DES crypt",
		"{crypt}$7$CU..../....s$" + a(43): "scrypt",
		"scrypt:32768:8:1$s$" + a(128):    "scrypt",
		"$2x$05$" + a(53):                 "bcrypt's faulty $2x$",
		"$3$$" + a(32):                    "NT",
		a(32):                             "NT or bare MD5",
		"sha1$salt$" + a(40):              "Django's salted SHA-1",
		"$y$j9T/.$salt$" + a(43):          "yescrypt with settings that libxcrypt does not make",
		"{hunter2}hunter2":                "an unlisted {…} scheme",
		"$hunter2$hunter2":                "an unlisted $…$ scheme",
	} {
		_, _, err := password.ParseLegacy(hash)
		if got, ok := errors.AsType[*password.UnknownScheme](err); !ok || got.Name != want {
			t.Errorf("%s: got %v, want %q", hash, err, want)
		}
	}
}

func TestUnusableHashesAreRefusedWithoutBeingQuoted(t *testing.T) {
	a := func(n int) string { return strings.Repeat("A", n) }
	for hash, want := range map[string]string{
		"hunter2hunter2":                "not a bcrypt",
		"{hunter 2}hunter2":             "not a bcrypt",
		"$hunter2hunter2":               "not a bcrypt",
		"{CRYPT}!$6$s$" + a(86):         "not a bcrypt",
		"{CRYPT}*LK*" + a(13):           "not a bcrypt",
		"{MD5}!" + a(22):                "not a bcrypt",
		"$1$salt$" + a(21):              "damaged",
		"$apr1$123456789$" + a(22):      "damaged",
		"$P$J" + a(30):                  "rounds is 21",
		"$S$4" + a(51):                  "rounds is 6",
		"$S$D" + a(50):                  "damaged",
		"$wp$2y$16$" + a(53):            "cost is 16",
		"$y$jET$salt$" + a(43):          "memory in KiB is 524288",
		"$y$jzT$salt$" + a(43):          "memory",
		"$y$j6T$salt$" + a(43):          "N is 9",
		"$y$j9T$s$" + a(43):             "damaged",
		"{PBKDF2_SHA256}AAAg" + a(424):  "damaged",
		"{PBKDF2_SHA256}AFAA" + a(428):  "rounds is 5242880",
		"AQAAAAEAUAAAAAAAEA" + a(62):    "rounds is 5242880",
		"AQAAAAMAACcQAAAAEA" + a(62):    "damaged", // no such hash function
		"AQAAAAEAACcQAAAA/w" + a(62):    "damaged", // more salt than there is
		"AQAAAAEAACcQAAAAEA" + a(30):    "damaged", // a digest of 7 bytes
		"$2b$16$" + a(53):               "cost is 16",
		"$2b$03$" + a(53):               "cost is 3",
		"$2b$10$" + a(52):               "damaged",
		"$6$rounds=1000001$s$" + a(86):  "rounds is 1000001",
		"$6$s$" + a(85):                 "damaged",
		"{SSHA}" + a(24):                "damaged",
		"{SHA}" + a(32):                 "damaged",
		"$pbkdf2$0$AAAA$" + a(27):       "rounds is 0",
		"$pbkdf2$2000000$AAAA$" + a(86): "rounds is 2000000",
		"$pbkdf2$1000$AAAA$" + a(8):     "damaged",
		"$argon2id$v=19$m=262145,t=1,p=1$AAAAAAAAAAA$" + a(43):       "memory",
		"$argon2id$v=19$m=262144,t=5,p=1$AAAAAAAAAAA$" + a(43):       "passes",
		"$argon2id$v=19$m=4096,t=1,p=0$AAAAAAAAAAA$" + a(43):         "lanes",
		"$argon2i$m=4096,t=1,p=1$AAAAAAAAAAA$" + a(43):               "version",
		"$argon2id$v=19$m=4096,t=1,p=1,keyid=A$AAAAAAAAAAA$" + a(43): "secret key",
	} {
		_, _, err := password.ParseLegacy(hash)
		_, named := errors.AsType[*password.UnknownScheme](err)
		if err == nil || named || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), hash[len(hash)-8:]) {
			t.Errorf("%s: got %v, want %q", hash, err, want)
		}
	}
	for _, hash := range oldHashes(t) {
		for end := range len(hash) - 60 {
			if _, _, err := password.ParseLegacy(hash[:end]); err == nil && !strings.Contains(strings.ToLower(hash), "pbkdf2") {
				t.Errorf("%q was accepted", hash[:end])
			}
		}
	}
}
