package password_test

import (
	"strings"
	"testing"

	"github.com/keyward/keyward/authenticators/password"
)

func FuzzParseLegacy(f *testing.F) {
	a := func(n int) string { return strings.Repeat("A", n) }
	for _, hash := range []string{
		"$2b$10$" + strings.Repeat(".", 53), "$argon2id$v=19$m=64,t=1,p=1$" + a(22) + "$" + a(43), "$6$rounds=1000$s$" + strings.Repeat(".", 86),
		"{SSHA}" + a(32), "pbkdf2_sha256$1000$salt$" + a(43) + "=", "$pbkdf2-sha256$1000$" + a(22) + "$" + a(43),
		"$y$j9T$salt$" + a(43), "$apr1$s$" + a(22), "$P$B" + a(30), "$S$D" + a(51), "$wp$2y$10$" + a(53), "{PBKDF2_SHA256}AAAg" + a(428),
		a(66) + "==", "AQAAAAEAACcQAAAAEA" + a(62), "{SASL}ann",
	} {
		f.Add(hash)
	}
	f.Fuzz(func(t *testing.T, hash string) {
		if _, digest, err := password.ParseLegacy(hash); err == nil && len(digest) < 10 {
			t.Errorf("a digest of %d bytes was accepted, which a guess could match", len(digest))
		}
	})
}
