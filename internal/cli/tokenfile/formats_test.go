package tokenfile_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/cli/tokenfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// The samples here are model-written, after the source of privacyIDEA, LinOTP and the YubiKey Personalization Tool.

const longHex = rfcHex + "313233343536373839303132"

func safeNet(inToken, inApplication string) string {
	return `<Tokens><Token serial="A1"><ProductionDate>02/19/2009</ProductionDate>` + inToken + `<Applications><Application ConnectorID="{1}">` +
		`<Seed>` + rfcHex + `</Seed>` + inApplication + `</Application></Applications></Token></Tokens>`
}

func totpPSKC(parameters, data, rest string) string {
	return `<KeyContainer><KeyPackage><Key Id="A1" Algorithm="urn:ietf:params:xml:ns:keyprov:pskc:totp"><AlgorithmParameters>` + parameters +
		`</AlgorithmParameters><Data><Secret><PlainValue>MTIzNDU2Nzg5MDEyMzQ1Njc4OTA=</PlainValue></Secret>` + data + `</Data>` + rest +
		`</Key></KeyPackage></KeyContainer>`
}

// lowerNames does to XML what privacyIDEA's export does.
func lowerNames(file string) string {
	return regexp.MustCompile(`</?[\w:-]+|\s[\w:]+=\s*"`).ReplaceAllStringFunc(file, strings.ToLower)
}

const traditionalLog = "LOGGING START,1/5/26 9:00\nOATH-HOTP,1/5/26 9:00,1,,," + rfcHex + ",,,0,0,0,8,16,0,0,0,0,0\n"

func TestVendorsFormats(t *testing.T) {
	for file, want := range map[string]string{
		"A1, " + rfcHex: "A1 hotp SHA1/6/0s/0 " + rfcHex,
		"Delivery\n# spares\n\nA1;" + rfcHex + ";HOTP;8;9;;\n":         "A1 hotp SHA1/8/0s/9 " + rfcHex,
		"17.0\t" + longHex + "\ttotp\t8\t60":                           "17 totp SHA256/8/60s/0 " + longHex,
		"# version: 2\nann, ldap, staff, A1, " + short32 + ", totp":    "A1 totp SHA1/6/30s/0 " + shortHex,
		"7000001,,32," + rfcHex + ",000000000000,2026-01-05T09:00:00,": "7000001 hotp SHA1/6/0s/32 " + rfcHex,
		traditionalLog: "only hotp SHA1/8/0s/16 " + rfcHex,
		safeNet("<Status>Active</Status>", "<MovingFactor>3</MovingFactor>"):                   "A1 hotp SHA1/6/0s/3 " + rfcHex,
		totpPSKC(`<Suite hashalgo="sha256"/>`, "", ""):                                         "A1 totp SHA256/6/30s/0 " + rfcHex,
		"serial,secret\n2600215704919.0," + short32:                                            "2600215704919 totp SHA1/6/30s/0 " + shortHex,
		"serial,secret\n1.10," + short32:                                                       "1.10 totp SHA1/6/30s/0 " + shortHex,
		"sn,key,active,locked,status,PIN,shipping\nA1," + short32 + ",1.0,FALSE,In stock,,air": "A1 totp SHA1/6/30s/0 " + shortHex,
	} {
		if got := describe(file, tokenfile.Options{Serial: "only"}); got != want {
			t.Errorf("%q:\n got %s\nwant %s", file, got, want)
		}
	}
}

func TestPSKCInLowerCaseReadsTheSame(t *testing.T) {
	for _, name := range []string{"rfc6030-figure4", "rfc6030-figure5", "rfc6030-figure6", "rfc6030-figure7", "feitian-20120919-test001-4282"} {
		file, opts := publicPSKC(t, name), opened(figure6Key, "qwerty")
		if got, want := describe(lowerNames(file), opts), describe(file, opts); got != want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}

func TestOnlyPrivacyIDEAsDriftIsInSeconds(t *testing.T) {
	drift := func(value, rest string) string {
		return totpPSKC("", "<TimeDrift><PlainValue>\n "+value+"\n</PlainValue></TimeDrift>", rest)
	}
	for file, want := range map[string]int64{
		drift("-12", ""): -12, lowerNames(drift("-12.4", "")): 0, lowerNames(drift("-95.5", "")): -3, lowerNames(drift("None", "")): 0,
		drift("60", "<Issuer>privacyIDEA</Issuer>"): 2,
	} {
		read, err := tokenfile.Read(strings.NewReader(file), tokenfile.Options{})
		if err != nil || read.Entries[0].Skip != nil || read.Entries[0].Drift != want {
			t.Errorf("%s: got %+v, %v", file, read, err)
		}
	}
}

func TestATokenIsSkippedRatherThanWeakenedOrMisread(t *testing.T) {
	column := func(name, value string) string { return "serial,secret," + name + "\nA1," + short32 + "," + value }
	const yubikey, when, other = "7000001,", ",,2026-01-05T09:00:00,", "\nZ9," + rfcHex
	for file, want := range map[string]string{
		column("Active", "False"):                                                           `"Active" shuts`,
		column("is_enabled", ""):                                                            "shuts",
		column("Inactive", "true"):                                                          "shuts",
		column("revoked_at", "2026-01-05"):                                                  "shuts",
		column("Token Status", "lost"):                                                      "shuts",
		column("Expiry (local)", "2020-01-01"):                                              "shuts",
		column("OTP PIN", "4711"):                                                           "binds it to a PIN",
		"serial,secret\n\"2,600,215\"," + short32:                                           "grouped",
		"serial;secret\n2 600 215,0;" + short32:                                             "grouped",
		"otpauth://totp/A1?pin=4711&secret=" + short32:                                      "has a PIN",
		"otpauth://totp/A1?encoder=steam&secret=" + short32:                                 "not plain decimal",
		safeNet("<Locked>true</Locked>", ""):                                                "shuts",
		safeNet("", "<pin>4711</pin>"):                                                      "binds it to a PIN",
		safeNet("", "</Application><Application>"):                                          "exactly one application",
		totpPSKC("", "", `<Policy><PINPolicy MinLength="4"/></Policy>`):                     "wants a PIN",
		totpPSKC(`<Suite hashalgo="sha1">SHA256</Suite>`, "", ""):                           "two hashes",
		lowerNames(totpPSKC("", "", `<Policy><PINPolicy PINUsageMode="Append"/></Policy>`)): "PIN is part of each code",
		lowerNames(totpPSKC(`<ResponseFormat CheckDigits="true"/>`, "", "")):                "not plain decimal",
		lowerNames(totpPSKC("", "<TimeDrift><PlainValue>NaN</PlainValue></TimeDrift>", "")): "not a number of seconds",
		"A1," + rfcHex + ",ocra,OCRA-1:HOTP-SHA1-6:QN08":                                    "neither TOTP nor HOTP",
		"A1," + rfcHex + ",totp,6,30,disabled":                                              "more than five cells",
		"A1," + rfcHex + ",,6,30":                                                           "a period or a counter",
		rfcHex + ",A1" + other:                                                              "its seed has 1 bytes",
		yubikey + "vvcccccccccb,0123456789ab," + rfcHex[:32] + when:                         "Yubico OTP",
		yubikey + ",," + rfcHex[:32] + when:                                                 "static password",
		yubikey + "ubhe00000001,0," + rfcHex + when:                                         "token identifier",
		strings.Replace(traditionalLog, "OATH-HOTP", "Yubico OTP", 1):                       "Yubico OTP",
		strings.Replace(traditionalLog, "OATH-HOTP", "Challenge-Response: HMAC-SHA1", 1):    "not a token",
	} {
		got, _, _ := strings.Cut(describe(file, tokenfile.Options{}), "\n")
		if !strings.HasPrefix(got, "skip") || !strings.Contains(got, want) || regexp.MustCompile("4711|3132|GEZD").MatchString(got) {
			t.Errorf("%q: got %s, want %q", file, got, want)
		}
	}
}

func TestNothingIsAssumedInSilence(t *testing.T) {
	assumed := func(file string, opts tokenfile.Options) (text string) {
		read, err := tokenfile.Read(strings.NewReader(file), opts)
		if err != nil {
			t.Fatalf("%q: %v", file, err)
		}
		for _, a := range read.Assumed() {
			text += fmt.Sprintf("%s=%s×%d%s ", a.Flag, a.Value, a.Tokens, a.Doubt)
		}
		return strings.TrimSpace(text)
	}
	stated := tokenfile.Options{
		SeedFormat: otpseed.Hex, Counter: new(uint64(4)), Defaults: otp.Params{Kind: otp.TOTP, Algorithm: otp.SHA1, Digits: 6, Period: 30},
	}
	for file, want := range map[string]string{
		"sn,key\nA," + rfcHex + "\nB," + rfcHex + "\nC,00":           "--seed-format=hex×2 --type=totp×2 --algorithm=SHA1×2 --digits=6×2 --period=30×2",
		"sn,hex key,type,digits,period\nA," + longHex + ",totp,6,30": "--algorithm=SHA1×1a seed of 32 bytes usually means SHA256",
		"sn,hex key,hash,digits,counter\nA," + rfcHex + ",sha1,6,0":  "--type=hotp×1",
		"A1," + longHex: "--seed-format=hex×1 --type=hotp×1 --algorithm=SHA256×1 --digits=6×1 --counter=0×1",
		"7000001,,0," + rfcHex + ",,2026-01-05T09:00:00,": "--type=hotp×1 --digits=6×1",
		safeNet("", ""):      "--type=hotp×1 --algorithm=SHA1×1 --digits=6×1 --counter=0×1",
		totpPSKC("", "", ""): "--algorithm=SHA1×1 --digits=6×1 --period=30×1",
		"otpauth://hotp/A?digits=6&algorithm=SHA1&secret=" + short32: "--counter=0×1",
		migrationLink("\x12\x01A", "\x12\x01B\x30\x01"):              "",
	} {
		if got := assumed(file, tokenfile.Options{}); got != want {
			t.Errorf("%q:\n got %s\nwant %s", file, got, want)
		}
		if got := assumed(file, stated); got != "" {
			t.Errorf("%q: with every flag, %s", file, got)
		}
	}
	if got := assumed(totpPSKC("", "<Time><PlainValue>900</PlainValue></Time>", ""), stated); !strings.HasPrefix(got, "=1970×1") {
		t.Errorf("with a Time: %s", got)
	}
	if got := describe("A,"+rfcHex+",hotp\nB,"+rfcHex+",hotp,6,0", stated); !regexp.MustCompile(`^A .*/4 .*\nB .*/0 `).MatchString(got) {
		t.Errorf("with a counter: %s", got)
	}
}

func TestAFormatThatIsNotReadIsNamed(t *testing.T) {
	for file, want := range map[string]string{
		"PK\x03\x04\x14\x00\xff[Content_Types].xml":              "xlsx",
		"PK\x03\x04\x14\x00seeds.csv":                            "zip",
		"\xd0\xcf\x11\xe0\xa1\xb1":                               "xls",
		"\x85\x01\x0c\x03\xff":                                   "GPG",
		"\x8c\x0d\x04\x09":                                       "GPG",
		"\x89PNG\r\n":                                            "QR code",
		"-----BEGIN PGP MESSAGE-----\n":                          "GPG",
		`<?xml version="1.0"?><TKNBatch><TKNHeader/></TKNBatch>`: "sdtid",
		`<KeyContainer version="1.0"><Device/></KeyContainer>`:   "older than RFC 6030",
		"dn: sccAuthenticatorId=A1\nsccAuthenticatorId: A1\n":    "Aladdin",
		"DH FILE=demo.dpx\n":                                     "DPX",
		"# users\nHOTP/T30/6 ann - " + rfcHex:                    "users.oath file, which lists people and not serials: give it to keyward subscriber import",
		short32 + "\n\" TOTP_AUTH\n":                             ".google_authenticator",
		"ann:AAAA," + rfcHex + ",es256,+presence":                "pam_u2f",
		`{"version": 1, "db": {}}`:                               "JSON",
	} {
		if got := describe(file, tokenfile.Options{}); !strings.HasPrefix(got, "error: the file is") || !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %q", file, got, want)
		}
	}
}
