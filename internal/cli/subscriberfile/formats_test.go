package subscriberfile_test

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"net/url"
	"strings"
	"testing"

	"github.com/keyward/keyward/authenticators/webauthn"
)

const (
	usersOATH           = "# tokens\nHOTP/T60/8 ann - " + hexSeed + "\nHOTP\tbo\t+\t" + hexSeed + "\t4\t123456\t2020-01-01T00:00:00L\nHOTP/E cy - " + hexSeed + " 4\n"
	googleAuthenticator = seed + "\n\" RATE_LIMIT 3 30\n\" DISALLOW_REUSE\n\" TOTP_AUTH\n"
	pamU2F              = "ann:AAAAAAAAAAAAAAAAAAAAAA,04" + hexSeed + "\n"
	shadow              = "root:" + hash + ":19000:0:99999:7:::\nbin:*:19000:0:99999:7:::\nann:" + hash + ":0:0:99999:7::365000:\n" +
		"bo:!$6$a$b:19000::::::\ncy:" + hash + ":19000:::::1:\n"
	links = "otpauth://totp/Us:ann?digits=8&secret=" + seed + "\notpauth://totp/bo?issuer=Them&secret=" + seed + "\n"
)

func TestPAMTokenFiles(t *testing.T) {
	ann := options{Owner: "ann"}
	const pin = "HOTP ann 1234 " + hexSeed
	check(t, []example{
		{text: usersOATH, want: "ann totp/SHA1/8/60 | bo hotp/SHA1/6/5 | cy hotp/SHA1/6/4"},
		{text: pin, want: "ann skipped: its pin looks like a password in the clear…"},
		{text: pin, opts: options{Ignore: []string{"pin"}}, want: "ann hotp/SHA1/6/0"},
		{text: "MOTP ann - " + hexSeed + "\nHOTP " + hexSeed, want: "ann skipped: its type is not… |  skipped: it does not have a type…"},
		{text: googleAuthenticator, want: "refused: …--username says whose it is"},
		{text: googleAuthenticator + "\" STEP_SIZE 60\n12345678\n", opts: ann, want: "ann totp/SHA1/6/60 (not carried over: scratch codes…)"},
		{text: seed + "\n\" HOTP_COUNTER 7\n\" TOTP_AUTH\n", opts: ann, want: "ann hotp/SHA1/6/7"},
		{text: seed + "\n\" WINDOW_SIZE 3\n", opts: ann, want: "ann skipped: it has neither TOTP_AUTH nor HOTP_COUNTER…"},
		{text: googleAuthenticator + "\" OTP_DISABLED\n", opts: ann, want: "ann skipped: its OTP_DISABLED looks like a restriction…"},
		{text: googleAuthenticator + googleAuthenticator, opts: ann, want: "refused: line 5 is neither an option nor a scratch code…"},
		{text: googleAuthenticator + strings.Repeat("12345678\n", 8000), opts: ann, want: "refused: too large…"},
		{text: "HOTP ann - " + hexSeed + " -x 123456", want: "ann skipped: its counter is not…"},
		{text: usersOATH, opts: ann, want: "refused: --username is only for…"},
	})
}

func TestPAMU2FKeys(t *testing.T) {
	encode := base64.StdEncoding.EncodeToString
	point := must(ecdh.P256().GenerateKey(rand.Reader)).PublicKey().Bytes()
	edwards := ed25519.NewKeyFromSeed(make([]byte, 32))[32:]
	modulus := strings.Repeat("\xff", 256) + "\x01\x00\x01"
	const id = "AAAAAAAAAAAAAAAAAAAAAA==,"
	line := "ann:" + id + encode(point[1:]) + ",es256,+presence:" + id + encode(edwards) + ",eddsa,:" + id + encode([]byte(modulus)) + ",rs256,+pin"
	check(t, []example{
		{text: pamU2F, want: "ann u2f must-add (pam_u2f's old keys work only if its appid was webauthn.app_id…)"},
		{text: pamU2F + line, want: "ann key key key must-add (…its origin was webauthn.rp_id…) (not carried over: pam_u2f's demand for a key's PIN…)"},
		{text: line + strings.Repeat(":a,b", 30), want: "ann skipped: it has more than 20 keys"},
		{text: "ann:*," + encode(point[1:]) + ",es256,+presence", want: noFactor},
		{text: "ann:" + id + encode(point) + ",es256,+presence", want: "ann skipped: a public key is not an es256…"},
	})
	for _, key := range read(line, options{}).Entries[0].Keys {
		if _, err := webauthn.ImportedCredential([]byte{1}, must(base64.StdEncoding.DecodeString(key.PublicKey)), 0); err != nil {
			t.Error(err)
		}
	}
}

func TestPasswordFiles(t *testing.T) {
	check(t, []example{
		{text: shadow, want: "ann password until:2969-05-03T00:00:00Z must-change | bo shut:locked | cy shut:expired | passed 2"},
		{text: "cy:" + hash + ":1:::::1:\ndi:" + hash, want: "cy shut:expired |  skipped: it does not have the nine cells…"},
		{text: "ann:" + hash + ":Ann\n" + hash, want: "ann password |  skipped: it is not of the form user:hash"},
	})
}

func TestLinksOfOneIssuer(t *testing.T) {
	// Protocol buffers: the seed, the name, the issuer, and then SHA-1, six digits and TOTP.
	account := "\x0a\x14" + rawSeed + "\x12\x05Us:cy\x1a\x02Us\x20\x01\x28\x01\x30\x02"
	account = "\x0a" + string(rune(len(account))) + account
	link := func(payload string) string {
		return "otpauth-migration://offline?data=" + url.QueryEscape(base64.StdEncoding.EncodeToString([]byte(payload)))
	}
	check(t, []example{
		{text: links, want: "refused: the file has several issuers (\"Them\", \"Us\")\n--issuer chooses one"},
		{text: links + link(account) + "\n" + seed, opts: options{Issuer: "Us"}, want: "ann totp/SHA1/8/30 | cy totp/SHA1/6/30 |  skipped: it is not an…"},
		{text: annWith("otp", link(account)), want: "ann password totp/SHA1/6/30"},
		{text: annWith("otp", link(account+account)), want: "ann skipped: …does not hold exactly one account"},
	})
}

func TestAFormatThatIsNotReadIsNamed(t *testing.T) {
	for text, name := range map[string]string{
		"PK\x03\x04\x00":                           "xlsx",
		"\x1f\x8b\x08":                             "gzip",
		"SQLite format 3\x00":                      "SQLite",
		"kdb5_util load_dump version 7\n":          "Kerberos",
		"--\n-- PostgreSQL database dump\n":        "SQL dump",
		"INSERT INTO t VALUES (1,user,2);\n":       "SQL dump",
		`{"version":1,"header":{"slots":[]}`:       "Aegis",
		`[{"secret":"A","thumbnail":"B"}]`:         "andOTP",
		"<?xml?>\n<KeyContainer>":                  "token import",
		"\x00\x02\x49\xf0\x8e":                     "encrypted andOTP",
		"<html>":                                   "HTML",
		"---\nusers:\n  ann:\n":                    "Authelia",
		"ann:x:1:1:Ann:/home/ann:/bin/sh\n":        "passwd file",
		"ann:1:" + digest + ":" + digest + ":::\n": "NT hashes",
		"ann:realm:" + digest:                      "htdigest",
	} {
		check(t, []example{{text: text, want: "refused: it is …" + name + "…"}})
	}
}

const digest = "31323334353637383930313233343536"
