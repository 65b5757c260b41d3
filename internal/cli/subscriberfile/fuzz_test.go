package subscriberfile_test

import (
	"os"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/cli/subscriberfile"
)

func FuzzRead(f *testing.F) {
	for _, format := range []string{"csv", "jsonl", "ldif"} {
		f.Add(string(must(os.ReadFile("testdata/people." + format))))
	}
	f.Add(`{"users":[{"username":"a","credentials":[{"type":"otp","secretData":"{\"value\":\"x\"}","credentialData":"{}"}]}]}`)
	for _, text := range []string{realms, freeIPA, slapdOTP, groups, csvde, usersOATH, pamU2F, shadow, links, googleAuthenticator} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		file, err := subscriberfile.Read(strings.NewReader(text), options{Split: "|"})
		if err != nil {
			file, err = subscriberfile.Read(strings.NewReader(text), options{Owner: "ann"})
		}
		if err != nil {
			return
		}
		if file.Len() == 0 {
			t.Error("a file without people was not refused")
		}
		for _, entry := range contentsOf(file).Entries {
			if entry.Skip == "" && entry.Factor != "" && len(entry.OTP)+len(entry.Keys) == 0 && !entry.MustAddFactor {
				t.Errorf("%q comes in without their second factor", entry.Username)
			}
			if entry.Line < 1 {
				t.Errorf("%q has no line to report", entry.Username)
			}
		}
	})
}
