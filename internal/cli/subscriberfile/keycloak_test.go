package subscriberfile_test

import (
	"strings"
	"testing"
)

const realms = `[{"realm":"empty"}, {"users":[{"username":"root"}],"realm":"master"}, {"realm":"staff","users":[{"username":"ann"}]}]`

func TestKeycloakRealms(t *testing.T) {
	const federated = `{"federatedUsers":[{"id":"f:1:bo","credentials":[{"type":"totp","hashedSaltedValue":"` + rawSeed + `"}]}]}`
	check(t, []example{
		{text: realms, want: "refused: the file has several realms (\"master\", \"staff\")\n--realm chooses one"},
		{text: realms, opts: options{Realm: "staff"}, want: "ann"},
		{text: realms, opts: options{Realm: "other"}, want: `refused: the file has no realm "other" (found "master", "staff")`},
		{text: "[" + strings.Repeat(`{"realm":"r","users":[]},`, 1001) + "{}]", want: "refused: the file has more than 1000 realms"},
		{text: "username\nann", opts: options{Realm: "staff"}, want: "refused: --realm is only for…"},
		{text: `[{"username":"ann","realm":"a"},{"username":"bo","realm":"b"}]`, want: "ann | bo"},
		{text: `{"realm":"r","a":1,"a":2,"users":[{"username":"ann"}],"enabled":false}`, want: "ann shut:disabled"},
		{text: `{"users":[{"username":"ann","enabled":true,"enabled":false}]}`, want: `ann skipped: it gives the member "enabled" twice`},
		{text: `{"users":[{"username":"ann"},{"username":"service-account-a","serviceAccountClientId":"a"}]}`, want: "ann | passed 1"},
		{text: federated, want: "bo skipped: it is a federated user…"},
		{text: federated, opts: options{Ignore: []string{"federationLink"}}, want: "bo totp/SHA1/6/30 (…assumed: SHA-1, 6 digits, 30 s)"},
	})
}

func TestKeycloakUsers(t *testing.T) {
	const old = `{"type":"password","hashedSaltedValue":"AAAAAAAAAAAAAAAAAAAAAAAAAAA=","salt":"c2FsdHNhbHQ=","hashIterations":9,"algorithm":"pbkdf2"`
	const otp = `{"type":"hotp","hashedSaltedValue":"` + rawSeed + `","algorithm":"HmacSHA1","digits":6,"counter":3}`
	var examples []example
	for members, want := range map[string]string{
		`"id":"k","createdTimestamp":1600000000000,"notBefore":5,"totp":false,"clientRoles":{"token-api":["a"]}`: "ann entry:k since:2020",
		`"id":"k","createdTimestamp":1600000000000,"attributes":{"LDAP_ID":["L"]}`:                               "ann entry:l map[LDAP_ID:[L]]",

		`"credentials":[` + old + `},` + otp + `]`:                    "ann password hotp/SHA1/6/3",
		`"credentials":[` + old + `,"temporary":true}]`:               "ann password must-change",
		`"credentials":[` + old + `,"createdDate":1}]`:                "ann password must-change",
		`"credentials":[` + old + `,"createdDate":99999999999999}]`:   "ann password",
		`"credentials":[{"type":"password","value":"hunter22"}]`:      "ann skipped: its password is in the clear",
		`"credentials":[` + old[:len(old)-1] + `-md4"}]`:              `ann (no password…Keycloak's "pbkdf2-md4", is not read)`,
		`"credentials":[{"type":"otp"}]`:                              noFactor,
		`"credentials":[{"type":"recovery-authn-codes"}]`:             noFactor,
		`"credentials":[{"type":"recovery-authn-codes"},` + otp + `]`: `ann hotp… (not carried over: …"recovery-authn-codes")`,
		`"federationLink":"1","credentials":[` + otp + `]`:            "ann must-add (no password…) (seeds and keys are left behind…)",
		`"totp":true`: noFactor,
		`"requiredActions":["UPDATE_PASSWORD","webauthn-register"]`:   "ann must-change must-add",
		`"requiredActions":["CONFIGURE_TOTP","TERMS_AND_CONDITIONS"]`: "ann must-add (not carried over: the required action TERMS…)",
		`"requiredActions":["VERIFY_EMAIL"]`:                          "ann skipped: its VERIFY_EMAIL looks like a restriction…",
	} {
		text := `{"users":[{"username":"ann",` + members + `}],"passwordPolicy":"length(8) and forceExpiredPasswordChange(90)"}`
		examples = append(examples, example{text: text, want: want})
	}
	check(t, examples)
}
