package subscriberfile_test

import (
	"testing"
	"time"
)

func TestRestrictionsAreCarried(t *testing.T) {
	inAnHour := time.Now().Add(time.Hour).Format(time.RFC3339)
	var examples []example
	for _, c := range [][3]string{
		{"is_active", "0", "shut:disabled"},
		{"accountEnabled", "False", "shut:disabled"},
		{"suspended,archived", "false,true", "shut:disabled"},
		{"locked", "yes", "shut:locked"},
		{"spam,deleted,user_status", "0,1,0", "shut:deleted"},
		{"spam,deleted,user_status", "0,0,0", "password"},
		{"user_status", "2", "skipped: its status is not active…"},
		{"status", "LOCKED_OUT", "shut:locked_out"},
		{"status,enabled", "LOCKED_OUT,no", "shut:disabled"},
		{"Status [READ ONLY]", "Suspended", "shut:disabled"},
		{"status", "PASSWORD_EXPIRED", "password must-change"},
		{"status", "RECOVERY", "(no password is carried over: the source is resetting it)"},
		{"Change Password at Next Sign-In", "True", "password must-change"},
		{"2sv Enrolled [READ ONLY],2sv Enforced [READ ONLY]", "False,True", "password must-add"},
		{"LockoutEnd", "9999-12-31 23:59:59.9999999 +00:00", "shut:locked"},
		{"LockoutEnd", inAnHour, "shut:locked_out"},
		{"LockoutEnd,LockoutEnabled,SecurityStamp,TwoFactorEnabled", "2020-01-01 00:00:00+00,1,ABC,0", "password"},
		{"expires", "2020-01-01", "shut:expired"},
		{"expires,valid_until", "2999-02-01,2999-01-01T12:00:00+01:00", "password until:2999-01-01T11:00:00Z"},
		{"account_expires", "2999/01/31", "password until:2999-01-31T00:00:00Z"},
		{"expires", "01/02/2999", "skipped: its expiry date is not a date of the form…"},
		{"AccountExpirationDate", "2020-01-01 00:00:00", "shut:expired"},
		{"AccountExpirationDate,accountExpires", "1/1/2100 12:00:00 AM,157469184000000000", "password until:2100-01-01T00:00:00Z"},
		{"LockedOut,lockoutTime,PasswordExpired,PasswordNeverExpires", "False,130000000000000000,True,True", "password must-change"},
		{"userAccountControl", "514.0", "shut:disabled"},
		{"nsAccountLock", "1", "shut:disabled"},
		{"pwdLastSet", "0", "password must-change"},
		{"pwdAccountLockedTime", "soon", "skipped: its pwdAccountLockedTime is…--ignore-column"},
		// A shut account is reported whatever else is wrong, unless its cells have slipped.
		{"enabled,entry,key_handle,secret,mail", "no,e1,AAAA,x,a@x", "shut:disabled entry:e1"},
		{"enabled", "no,yes", "skipped: the row has 4 cells…"},
	} {
		examples = append(examples, example{text: annWith(c[0], c[1]), want: "ann " + c[2]})
	}
	check(t, append(examples, []example{
		{text: "username,password\nann,{CRYPT}!$6$x\nbo,!abcdefghijklm\ncy,****", want: "ann shut:locked | bo shut:locked | cy"},
		{text: "username,enabled\n,no", want: " skipped: it has no username"},
		{text: "user_login,user_pass,user_email,user_activation_key\nann," + hash + ",a@x,17:$P$B", want: "ann password map[mail:[a@x]]"},
		{text: `[{"model":"auth.user","pk":1,"fields":{"username":"ann","is_active":false}}]`, want: "ann shut:disabled"},
		{text: `[{"model":"otp_totp.totpdevice","fields":{"user":1}}]`, want: "refused: line 1 is a django-otp device…"},
		{text: `[{"status":"ACTIVE","profile":{"login":"ann"},"credentials":{"password":{},"provider":{"type":"OKTA"}}}]`, want: "ann"},
		{text: `{"value":[{"userPrincipalName":"ann","passwordProfile":{"forceChangePasswordNextSignIn":true}}]}`, want: "ann must-change"},
		{text: `{"username":"ann","attributes":{"userAccountControl":["514"]}}`, want: "ann shut:disabled"},
	}...))
}

func TestNobodyLosesASecondFactor(t *testing.T) {
	const sasl = "username,password,otp\nann,{SASL}ann@EXAMPLE.ORG,"
	check(t, []example{
		{text: annWith("TwoFactorEnabled", "1"), want: noFactor},
		{text: annWith("mfa", "sms"), want: noFactor},
		{text: annWith("totp", "TRUE"), want: noFactor},
		{text: annWith("isMfaRegistered", "True"), want: noFactor},
		{text: annWith("SmartcardLogonRequired", "True"), want: noFactor},
		{text: annWith("userAccountControl", "262656"), want: noFactor},
		{text: annWith("mfa", "1"), opts: options{FactorsLater: true}, want: "ann password must-add (the second factor is not in this file…)"},
		{text: annWith("mfa,otp", "1,") + "ann,,," + uri, want: "ann password totp/SHA1/6/30"},
		{text: annWith("mfa,otp", "0,"+uri), want: "ann password (not carried over: a seed that the source has switched off)"},
		{text: sasl, want: "ann (no password is carried over: its scheme, …SASL…, is not read)"},
		{text: sasl + uri, want: "ann must-add (no password…) (seeds and keys are left behind…)"},
	})
}

func TestJoinedRowsKeepTheStrictest(t *testing.T) {
	const first = "username,password,enabled,expires,must_change_password,mfa_required,otp,entry,cn\nann," + hash + ",,2999-06-01,,,,e1,A\n"
	const ann = "ann password until:2999-06-01T00:00:00Z entry:e1 map[cn:[A]]"
	check(t, []example{
		{text: first + "ann,,no", want: "ann shut:disabled entry:e1"},
		{text: "username,password,enabled\nann,,no\nann," + hash + ",yes", want: "ann shut:disabled"},
		{text: first + "ann,,,2999-01-01,1,1", want: "ann password until:2999-01-01T00:00:00Z must-change must-add …"},
		{text: first + "ann,,,,1,,,,B", want: "ann password … must-change … | ann skipped: line 2 has the same username with another cn"},
		{text: first + "ann,,,,,," + uri + ",,B", want: noFactor + " | ann skipped: …another cn"},
		{text: first + "Ann,,,,,," + uri, want: noFactor + " | Ann skipped: …another spelling"},
		{text: first + "ann,,maybe", want: "ann skipped: line 3 has the same username, and was skipped | ann skipped: its enabled…"},
		{text: first + "ann,,no,,,,,e2", want: ann + " | ann skipped: …is another entry of the source"},
	})
}

func TestASharedAddressIsLeftToTheDaemon(t *testing.T) {
	const text = "username,mail\nann,a@x\nbo,A@x"
	check(t, []example{{text: text, want: "ann map[mail:[a@x]] | bo map[mail:[A@x]] (an earlier row has the same mail address…)"}})
	if after := read(text, options{}).Entries[1].After; after != 2 {
		t.Errorf("bo waits for line %d", after)
	}
}

func TestWhatIsNotUnderstoodSkipsTheRow(t *testing.T) {
	var examples []example
	for _, c := range [][2]string{
		{"secret", seed}, {"sms_mfa", "true"}, {"PIN", "1234"}, {"yubikeyId", "cccc"}, {"backupCodes", "1 2"}, {"old_hash", "ab"}, {"key", "ab"},
		{"notes", uri}, {"legacy", hash}, {"is_banned", "1"}, {"termination_date", "2020-01-01"}, {"contractEndDate", "2020"},
		{"login_enabled", "false"}, {"is_approved", "0"}, {"inetUserStatus", "inactive"},
	} {
		examples = append(examples,
			example{text: annWith(c[0], c[1]), want: "ann skipped: its " + c[0] + ` looks like…--ignore-column "` + c[0] + `" leaves it out`},
			example{text: annWith(c[0], c[1]), opts: options{Ignore: []string{c[0]}}, want: "ann password"})
	}
	check(t, append(examples, []example{
		{text: annWith("secretary,shipping,clock,footprint,sshPublicKey,State,marital_status", "a,b,c,d,e,f,g"), want: "ann password"},
		{text: annWith("secret,sms_mfa,is_banned,login_enabled,deleted_at,inetUserStatus", ",false,0,true,NULL,Active"), want: "ann password"},
		{text: annWith("status", "married"), opts: options{Ignore: []string{"status"}}, want: "ann password"},
		{text: annWith("totp", "System.Object[]"), want: "ann skipped: PowerShell wrote the name of a type…"},
		{text: `{"username":"ann","extra":{"a":[{"totp":"x"}]}}`, want: "ann skipped: its extra.a.totp looks like a secret…"},
		{text: `{"username":"ann","extra":[[[[[[[[[[1]]]]]]]]]]}`, want: "ann skipped: it is nested more than 8 deep"},
		{text: `{"login":"ann","credentials":{"password":{"hash":{"value":"x"}}}}`, want: "ann skipped: its password.hash.value looks…"},
		{text: `{"username":"ann","attributes":{"bannedOn":"2020"}}`, want: "ann skipped: its attributes.bannedOn looks like a restriction…"},
		{text: "dn: uid=ann\nuid: ann\notherSecret:< file:///x", want: "ann skipped: its otherSecret refers to a URL…"},
	}...))
}

func TestASecretNeverBecomesAnAttribute(t *testing.T) {
	take := func(column string) options { return options{Attributes: map[string]string{column: "a"}} }
	const inside = `{"username":"ann","attributes":{"sambaNTPassword":"AB","room":"1","mfaSeed":"` + seed + `"}}`
	check(t, []example{
		{text: annWith("secret", seed), opts: take("secret"), want: `refused: the column "secret" looks like a secret, and cannot be an attribute`},
		{text: annWith("ipaNTHash", "AB"), opts: take("ipaNTHash"), want: "refused: …looks like a secret…"},
		{text: annWith("userPIN", "1234"), opts: take("userpin"), want: "ann skipped: its userPIN looks like a secret…"},
		{text: annWith("notes", "see "+uri), opts: take("notes"), want: "ann skipped: its a holds what looks like a secret…"},
		{text: annWith("expires", "2999-01-01"), opts: take("expires"), want: "ann password until:2999… map[a:[2999-01-01]]"},
		{text: inside, opts: options{Attributes: map[string]string{"room": "a"}, Ignore: []string{"Room"}}, want: "refused: …cannot be both…"},
		{text: inside, want: "ann skipped: its attributes.mfaSeed looks like a secret…"},
		{text: inside, opts: options{Ignore: []string{"mfaSeed"}}, want: "ann map[room:[1]]"},
		{text: `{"username":"ann","attributes":{"totp_secret":"` + seed + `"}}`, want: "ann skipped: its attributes.totp_secret looks…"},
	})
}

func TestNoParameterIsGuessedInSilence(t *testing.T) {
	check(t, []example{
		{text: "username,totp_secret\nann," + seed, want: "ann totp/SHA1/6/30 (…assumed: TOTP, SHA-1, 6 digits, 30 s)"},
		{text: "username,hotp_secret,otp_digits\nann," + seed + ",8", want: "ann hotp/SHA1/8/0 (…assumed: SHA-1, counter 0)"},
		{text: "username,otp_seed_hex,otp_counter\nann," + hexSeed + ",4", want: "ann hotp/SHA1/6/4 (…assumed: HOTP, SHA-1, 6 digits)"},
		{text: "issuer,username,algorithm,digits,period,secret\nX,ann,SHA512,8,45," + seed, want: "ann totp/SHA512/8/45"},
	})
}
