package tokenfile_test

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/cli/tokenfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

const (
	rfcHex   = "3132333435363738393031323334353637383930"
	shortHex = "31323334353637383930"
	short32  = "GEZDGNBVGY3TQOJQ"
)

// describe gives one line for each entry, or the error.
func describe(file string, opts tokenfile.Options) string {
	read, err := tokenfile.Read(strings.NewReader(file), opts)
	if err != nil {
		return "error: " + err.Error()
	}
	var lines []string
	for _, e := range read.Entries {
		p := e.Params
		line := fmt.Sprintf("%s %s %s/%d/%ds/%d %s", e.Serial, p.Kind, p.Algorithm, p.Digits, p.Period, e.Counter, hex.EncodeToString(e.Seed))
		for _, date := range []time.Time{e.NotBefore, e.NotAfter} {
			if !date.IsZero() {
				line += " " + date.Format(time.RFC3339)
			}
		}
		if e.Skip != nil {
			line = fmt.Sprintf("skip %s (%s): %v", e.Place, e.Serial, e.Skip)
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}

func TestCSVAndURIs(t *testing.T) {
	const plain = "A1 totp SHA1/6/30s/0 "
	for file, want := range map[string]string{
		"serial,secret\nA1," + short32:                                                                           plain + shortHex,
		"\ufeffSerial No.;Seed\r\nA1;gezd gnbv gy3t qojq\r\n":                                                    plain + shortHex,
		"serial,secret\nA1,GEZDGNBVGY3TQOJQGE======":                                                             plain + shortHex + "31",
		"serial,secret\nA1,GEZDGNBVGY3TQOJQGE":                                                                   plain + shortHex + "31",
		"serial,secret\nA1," + rfcHex:                                                                            plain + rfcHex,
		"serial,seed (hex)\nA1,22334455667722334455":                                                             plain + "22334455667722334455",
		"serial,secret,counter\n007," + short32 + ",12.0":                                                        "007 hotp SHA1/6/0s/12 " + shortHex,
		"sn,key,hash,digits,step\nA1," + short32 + ",HMAC-SHA-256,8,60s":                                         "A1 totp SHA256/8/60s/0 " + shortHex,
		"sn;key;valid from;expiry\nA1;" + short32 + ";2.1.2030;Dec 31, 2031":                                     plain + shortHex + " 2030-01-02T00:00:00Z 2031-12-31T23:59:59Z",
		"sn,key,type,digits,model\nＡ１," + short32 + ",ＴＯＴＰ,６,\"a\nb\"":                                           plain + shortHex,
		"sn,key,valid from,expiry\nA1," + short32 + ",2030/1/2,2031-12-31":                                       plain + shortHex + " 2030-01-02T00:00:00Z 2031-12-31T23:59:59Z",
		"upn,serial number,secret key,time interval,manufacturer,model\nx@example.org,A1," + short32 + ",30,M,K": plain + shortHex,

		"# spares\notpauth://totp/Maker:A1?secret=gezdgnbvgy3tqojq\n":              plain + shortHex,
		"otpauth://HOTP/x?serial=B2&amp;Secret=" + short32 + "&counter=5&digits=8": "B2 hotp SHA1/8/0s/5 " + shortHex,
		"otpauth://totp/A1?secret=" + short32 + "&secret=" + short32:               "skip line 1 (A1): it gives a parameter twice",
		"otpauth://totp/A1\nnonsense":                                              "skip line 1 (A1): it has no seed\nskip line 2 (): it is not an otpauth URI",
		"otpauth://totp/A%1B[2J?secret=" + short32:                                 "skip line 1 (): its serial, manufacturer or model has control characters or more than 128 bytes",
		"serial,secret\nA1," + short32 + "\na 1," + short32:                        plain + shortHex + "\nskip line 3 (a 1): it repeats line 2",
		"serial,secret\nA1," + short32 + "\nA1," + short32 + "GE":                  "skip line 2 (A1): line 3 has the same serial with another seed or other parameters\nskip line 3 (A1): line 2 has the same serial with another seed or other parameters",
	} {
		if got := describe(file, tokenfile.Options{}); got != want {
			t.Errorf("%q:\n got %s\nwant %s", file, got, want)
		}
	}
}

func TestABadRowIsSkippedWithItsReason(t *testing.T) {
	for row, want := range map[string]string{
		",S":                                     "it has no serial",
		"2.60022E+12,S":                          "a spreadsheet has rounded its serial",
		"..,S":                                   "it has no serial",
		"A,S,hotp,6,0,9999-12-31T23:00:00-05:00": "outside the years",
		"A,GEZDGNBV":                             "its seed has 5 bytes",
		"A,SG":                                   "its seed is not valid base32",
		"A,S,ocra":                               "neither TOTP nor HOTP",
		"A,S,S":                                  "neither TOTP nor HOTP",
		"A,S,totp,7":                             "digits is 7",
		"A,S,hotp,6,-1":                          "its counter is negative",
		"A,S,hotp,6,1.000":                       "not a plain whole number",
		"A,S,hotp,6,9000000000000000000":         "counter is too large",
		"A,S,hotp,6,0,01/02/2030":                "not a date such as",
	} {
		row = strings.ReplaceAll(row, "S", short32)
		got := describe("serial,secret,type,digits,counter,expiry\n"+row+"\nZ,"+short32, tokenfile.Options{})
		skipped, next, _ := strings.Cut(got, "\n")
		if !strings.Contains(skipped, want) || strings.Contains(skipped, "GEZD") || !strings.HasPrefix(next, "Z totp") {
			t.Errorf("%s: %s", row, got)
		}
	}
}

func TestAMalformedFileGivesNothing(t *testing.T) {
	for file, want := range map[string]string{
		"":                                       "is empty",
		"notes":                                  "not PSKC, a list of otpauth URIs, or CSV",
		"serial,secret\nA1,#REF!":                "none is either",
		"user,base32 value\nA1," + short32:       `names "serial" and "secret" columns`,
		"serial,secret\n":                        "lists no tokens",
		"serial,secret\nA1,22334455667722334455": "cannot tell whether the seeds are base32 or hex",
		"serial,secret\nA," + short32 + "\nB," + rfcHex:  "line 2 has base32 and line 3 hex",
		"a\x03\x04\x00\x00":                              "zero byte",
		"<html></html>":                                  "not valid PSKC",
		"<KeyContainer><KeyPackage>":                     "not valid PSKC",
		"<KeyContainer/><KeyContainer/>":                 "import joined files one by one",
		`<KeyContainer Version="2.0"/>`:                  "only version 1",
		"<KeyContainer>" + strings.Repeat("<a>", 20_000): "not valid PSKC",
		"<KeyContainer>" + strings.Repeat("<KeyPackage/>", tokenfile.MaxEntries+1):  "more than 100000 entries",
		`<!DOCTYPE KeyContainer [<!ENTITY e "x">]><KeyContainer>&e;</KeyContainer>`: "not valid PSKC",
	} {
		if got := describe(file, tokenfile.Options{}); !strings.HasPrefix(got, "error: ") || !strings.Contains(got, want) {
			t.Errorf("%.60q: %s", file, got)
		}
	}
}

func TestOptionsFillInWhatAFileLeavesOut(t *testing.T) {
	opts := tokenfile.Options{SeedFormat: otpseed.Hex, Defaults: otp.Params{Digits: 8, Period: 60}}
	const want = "A totp SHA1/8/60s/0 22334455667722334455\nB totp SHA1/6/60s/0 22334455667722334455"
	if got := describe("serial,secret,digits\nA,22334455667722334455\nB,22334455667722334455,6", opts); got != want {
		t.Error(got)
	}
}
