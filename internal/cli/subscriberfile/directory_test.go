package subscriberfile_test

import (
	"strings"
	"testing"
)

const (
	annEntry = "dn: uid=ann,dc=x\nobjectClass: inetOrgPerson\nuid: ann\nuserPassword: " + hash + "\n"
	ipaToken = "\ndn: ipatokenUniqueID=1,dc=x\nobjectClass: ipatokenTOTP\nipatokenOwner: UID=ann, dc=x\nipatokenOTPkey: " + rawSeed +
		"\nipatokenOTPalgorithm: sha256\nipatokenOTPdigits: 8\nipatokenTOTPtimeStep: 60\n"
	freeIPA = annEntry + "ipaUserAuthType: otp\nkrbPrincipalKey:: /w==\nipaNTHash:: /w==\nkrbLastPwdChange: 20200101000000Z\n" +
		"krbPasswordExpiration: 29990101000000Z\nipaSshPubKey: AAAA\n" + ipaToken
	slapdOTP = annEntry + "oathHOTPToken: uid=ann,dc=x\noathHOTPParams: ou=p,dc=x\noathHOTPCounter: 4\noathSecret: " + rawSeed +
		"\n\ndn: ou=p,dc=x\nobjectClass: organizationalUnit\noathOTPLength: 8\noathHMACAlgorithm: 1.2.840.113549.2.9\n"
	groups = annEntry + "isMemberOf: cn=c,dc=x\n\ndn: cn=a,dc=x\nobjectClass: groupOfNames\nmember: cn=b,dc=x\n\n" +
		"dn: cn=b,dc=x\nobjectClass: posixGroup\nmemberUid: ann\n"
	csvde = "DN,objectClass,objectGUID,sn,memberOf,sAMAccountName,whenCreated,badPwdCount,accountExpires,logonHours\n" +
		`"CN=a,DC=x",top;user,X'200102030405060708090a0b0c0d0e0f',X'c3856b65',"CN=A\\, B\;,DC=x;X'434e3dc385'",ann,20200101000000.0Z,3,0,` +
		"X'ffffffffffffffffffffffffffffffffffffffffff'\n\"CN=g,DC=x\",group,,,,g\n\"CN=c,DC=x\",computer,,,,c$\n"
)

func TestFreeIPATokensFindTheirOwners(t *testing.T) {
	hotp := strings.NewReplacer("ipatokenTOTPtimeStep: 60", "ipatokenHOTPcounter: 9", "ipatokenTOTP", "ipatokenHOTP").Replace(ipaToken)
	const config = "\ndn: cn=ipaConfig,dc=x\nobjectClass: ipaGuiConfig\nipaUserAuthType: otp\n"
	check(t, []example{
		{text: freeIPA, want: "ann password totp/SHA256/8/60 must-add | passed 1"},
		{text: hotp + ipaToken + "\n" + annEntry, want: "ann password totp/SHA256/8/60 hotp/SHA256/8/9 | passed 2"},
		{text: freeIPA + "ipatokenDisabled: TRUE", want: noFactor + " | passed 1"},
		{text: freeIPA + "ipatokenNotAfter: 20200101000000Z", want: noFactor + " | passed 1"},
		{text: freeIPA + "ipatokenNotBefore: 29990101000000Z", want: noFactor + " | passed 1"},
		{text: freeIPA + "ipatokenDisabled:: ?", want: noFactor + " | passed 1"},
		{text: freeIPA + hotp + "ipatokenDisabled: TRUE", want: "ann password totp/SHA256/8/60 must-add (not carried over: a disabled token) | passed 2"},
		{text: freeIPA + "ipatokenTOTPclockOffset: -90", want: "ann password totp… (not carried over: the offset…) | passed 1"},
		{text: annEntry + "ipaUserAuthType: otp", want: noFactor},
		{text: annEntry + config, want: noFactor + " | passed 1"},
		{text: annEntry + "ipaUserAuthType: password\n" + config, want: "ann password | passed 1"},
		{text: annEntry + "ipaUserAuthType: radius", opts: options{FactorsLater: true}, want: "ann must-add (…) (no password…)"},
		{text: ipaToken, want: "UID=ann, dc=x skipped: it is a token whose owner is not among the file's people… | passed 1"},
	})
}

func TestOpenLDAPEntries(t *testing.T) {
	const policy = "\ndn: cn=p,dc=x\nobjectClass: person\nobjectClass: pwdPolicy\npwdMaxAge: 86400\n"
	const uuid = "00000000-0000-4000-8000-00000000000a"
	check(t, []example{
		{text: slapdOTP, want: "ann password hotp/SHA256/8/5 must-add | passed 1"},
		{text: annEntry + "oathTOTPToken: cn=elsewhere", want: noFactor},
		{text: strings.Replace(slapdOTP, "549.2.9", "549.2.8", 1), want: noFactor + " | passed 1"},
		{text: annEntry + "oathSecret: " + rawSeed, want: "ann skipped: its oathSecret looks like a secret…"},
		{text: annEntry + "uid: alias\nentryUUID: " + uuid + "\ncreateTimestamp: 20200101000000Z", want: "ann password entry:" + uuid + " since:2020"},
		{text: annEntry + "pwdAccountLockedTime: 000001010000Z\ncn:: /w==", want: "ann shut:locked"},
		{text: annEntry + "cn:: /w==", want: "ann skipped: its cn is not UTF-8 text"},
		{text: annEntry + "pwdChangedTime: 20200101000000Z\n" + policy, want: "ann password must-change | passed 1"},
		{text: annEntry + "pwdChangedTime: 29990101000000Z\n" + policy, want: "ann password | passed 1"},
		{text: groups, want: "ann password map[memberOf:[cn=a,dc=x cn=b,dc=x cn=c,dc=x]] | passed 2"},
		{text: groups, opts: options{Ignore: []string{"memberOf", "isMemberOf"}}, want: "ann password | passed 2"},
	})
}

func TestActiveDirectoryTables(t *testing.T) {
	const powerShell = "#TYPE Microsoft.ActiveDirectory.Management.ADUser\n" +
		"DistinguishedName,SamAccountName,Enabled,mail,EmailAddress,MemberOf,PasswordLastSet,msExchSafeSendersHash,whenCreated\n" +
		"CN=a,ann,True,a@x,a@x,Microsoft.ActiveDirectory.Management.ADPropertyValueCollection,1/2/2020 1:00:00 PM,True,1/2/2020\n"
	check(t, []example{
		{text: csvde, want: `ann entry:03020120-0504-0706-0809-0a0b0c0d0e0f since:2020 map[memberOf:[CN=A\, B\;,DC=x CN=Å] sn:[Åke]] | passed 2`},
		{text: strings.Replace(csvde, "X'ff", "X'00", 1), want: "ann skipped: its logonHours allows only some hours… | passed 2"},
		{text: "uid,sAMAccountType\nann,805306368.0\nbo,8.05E+08", want: "ann | bo skipped: its sAMAccountType is not…"},
		{text: "uid,objectGUID\nann,System.Byte[]", want: "ann skipped: its objectGUID is damaged"},
		{text: "uid,objectClass\ng,group", want: "refused: the file lists no people, only groups…(1)"},
		{text: powerShell, want: "ann map[mail:[a@x]] (not carried over: memberOf, for which PowerShell…)"},
	})
}
