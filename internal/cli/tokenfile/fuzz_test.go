package tokenfile_test

import (
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/cli/tokenfile"
)

func FuzzRead(f *testing.F) {
	for _, name := range []string{"rfc6030-figure3", "rfc6030-figure6", "rfc6030-figure10", "encryption-kw-aes128"} {
		f.Add(publicPSKC(f, name))
	}
	f.Add("serial,secret,digits\nA1,GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ,6\n")
	f.Add("otpauth://totp/A1?secret=GEZDGNBVGY3TQOJQ&period=60\n")
	f.Add(migrationLink("\x12\x02A1\x20\x02\x30\x01\x38\x07"))
	for _, file := range []string{safeNet("", ""), lowerNames(totpPSKC("", "", "")), traditionalLog, "A1, " + rfcHex + ", totp, 6, 30\n"} {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, text string) {
		file, err := tokenfile.Read(strings.NewReader(text), opened(figure6Key, "qwerty"))
		if err != nil {
			return
		}
		for _, entry := range file.Entries {
			if err := entry.Validate(); entry.Skip == nil && err != nil {
				t.Errorf("%s would be imported although %v", entry.Place, err)
			}
		}
	})
}
