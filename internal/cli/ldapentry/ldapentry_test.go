package ldapentry_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// entry reads "name: value|name: value".
func entry(text string) ldapentry.Entry {
	e := ldapentry.Entry{DN: "uid=ann,ou=people,dc=example"}
	for pair := range strings.SplitSeq(text, "|") {
		if name, value, _ := strings.Cut(pair, ": "); name == "dn" {
			e.DN = value
		} else {
			e.Add(name, value)
		}
	}
	return e
}

func TestAnIdentifierHasOneSpelling(t *testing.T) {
	const guid = "33221100-5544-7766-8899-aabbccddeeff"
	const raw = "\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff"
	const other, ns = "d4cbb528-93fc-1041-85a7-3d8c7171ac30", "d4cbb528-93fc1041-85a73d8c-7171ac30"
	for text, want := range map[string]string{
		"objectGUID;binary: " + raw:                       guid,
		"objectguid: X'00112233445566778899aabbccddeeff'": guid,
		"objectGUID: {" + strings.ToUpper(guid) + "}":     guid,
		"ipaUniqueID: " + other + "|objectGUID: " + guid:  guid,
		"nsUniqueId: " + ns + "|ipaUniqueID: " + guid:     guid,
		"entryUUID: " + guid + "|nsUniqueId: " + ns:       ns,
		"entryUUID: " + other:                             other,
		"ipaUniqueID: autogenerate|nsUniqueId: " + ns:     "",
		"entryUUID: " + guid + "|entryUUID: " + other:     "",
		"uid: ann": "",
	} {
		if got := entry(text).ID(); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
	if got, ok := ldapentry.Stored("objectGUID", guid); !ok || got != raw {
		t.Errorf("stored as %q", got)
	}
	if _, ok := ldapentry.Stored("entryUUID", "*"); ok {
		t.Error("* is taken for an identifier")
	}
}

func TestTimes(t *testing.T) {
	want := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, text := range []string{"whenCreated: 20240101000000.0Z", "createTimestamp: 202401010100+0100", "createTimestamp: 2024010100Z"} {
		if got := entry(text).Created(); !got.Equal(want) {
			t.Errorf("%s: %v", text, got)
		}
	}
	for _, text := range []string{"pwdLastSet: 133485408000000000", "pwdChangedTime: 20240101000000Z", "krbLastPwdChange: 20240101000000Z"} {
		if got := entry(text).PasswordChanged(); !got.Equal(want) {
			t.Errorf("%s: %v", text, got)
		}
	}
}

func TestOnlyPeopleArePeople(t *testing.T) {
	for _, text := range []string{
		"uid: ann", "objectClass: inetOrgPerson", "objectClass: user|sAMAccountType: 805306368|userAccountControl: 514",
		"objectClass: account", "objectClass: posixAccount|objectClass: posixGroup", "objectClass: person|objectClass: simpleSecurityObject",
		"objectClass: person|dn: uid=a,cn=deleted users,cn=accounts,cn=provisioning,dc=x",
		`objectClass: person|dn: cn=a\,cn=compat,dc=x`,
	} {
		if !entry(text).IsPerson() {
			t.Errorf("%s is no person", text)
		}
	}
	for _, text := range []string{
		"objectClass: organizationalUnit", "objectClass: group", "member: cn=a", "objectClass: user|objectClass: computer",
		"objectClass: person|objectClass: contact", "objectClass: user|objectClass: msDS-GroupManagedServiceAccount",
		"sAMAccountType: 268435456", "objectClass: user|userAccountControl: 2080", "objectClass: user|sAMAccountName: krbtgt",
		"objectClass: user|sAMAccountName: krbtgt_8245", "objectClass: posixAccount|uid: pc1$", "sambaAcctFlags: [W  ]",
		"objectClass: account|objectClass: simpleSecurityObject", "objectClass: person|dn: uid=a,cn=sysaccounts,cn=etc,dc=x",
		"objectClass: person|dn: uid=a,CN=Staged Users, cn=accounts,cn=provisioning,dc=x",
		"objectClass: posixAccount|dn: uid=a,cn=users,cn=compat,dc=x", "objectClass: person|objectClass: ldapsubentry",
	} {
		if entry(text).IsPerson() {
			t.Errorf("%s is a person", text)
		}
	}
}

func TestMarks(t *testing.T) {
	type standing = ldapentry.Standing
	now := time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC) // day 20089
	const past, future = "20240101000000Z", "20260101000000Z"
	for want, texts := range map[standing][]string{
		{}: {
			"userAccountControl: 512|accountExpires: 9223372036854775807|lockoutTime: 0", "accountExpires: 0",
			"lockoutTime: 133485408000000000|msDS-User-Account-Control-Computed: 0", "userAccountControl: 66048|pwdLastSet: 0",
			"logonHours: " + strings.Repeat("\xff", 21), "pwdReset: FALSE|pwdStartTime: " + past, "nsAccountLock: false",
			"shadowExpire: -1|shadowLastChange: 20000|shadowMax: 99999", "shadowExpire: 9223372036854775807",
			"userPassword: !Secret", "userPassword: {CRYPT}*", "accountUnlockTime: " + past,
			"passwordRetryCount: 0|accountUnlockTime: " + future, "passwordExpirationTime: 19700101000001Z",
			"krbPrincipalExpiration: 19700101000000Z|krbPasswordExpiration: 19700101000000Z|krbTicketFlags: 128",
			"sambaAcctFlags: [UX   ]|sambaKickoffTime: 2147483647|sambaPwdLastSet: 0", "sambaKickoffTime: 0",
			"ipaUserAuthType: pkinit|ipaUserAuthType: password",
		},
		{Shut: accounts.ShutDeleted}: {
			"isDeleted: TRUE|userAccountControl: 514", "objectClass: nsTombstone",
			"dn: uid=a,cn=deleted users,cn=accounts,cn=provisioning,dc=x",
		},
		{Shut: accounts.ShutDisabled}: {
			"USERACCOUNTCONTROL;x: 514|lockoutTime: 1", "msDS-UserAccountDisabled: TRUE", "nsAccountLock: True", "loginDisabled: TRUE",
			"nsRoleDN: cn=nsManagedDisabledRole,dc=x", "sambaAcctFlags: [DU ]", "krbTicketFlags: 192",
			"logonHours: X'" + strings.Repeat("00", 21) + "'",
		},
		{Shut: accounts.ShutLocked}: {
			"pwdAccountLockedTime: 000001010000Z", "pwdAccountLockedTime: 00000101000000Z", "userPassword: {CRYPT}!$6$a$b",
			"userPassword: !{SSHA}abc", "userPassword: !$6$a$b", "userPassword: {crypt}*LK*", "userPassword: !!",
		},
		{Shut: accounts.ShutLockedOut}: {
			"pwdAccountLockedTime: " + past, "lockoutTime: 133485408000000000", "msDS-User-Account-Control-Computed: 16",
			"accountUnlockTime: " + future, "accountUnlockTime: 19700101000000Z|passwordRetryCount: 3", "sambaAcctFlags: [UL]",
			"lockedByIntruder: TRUE",
		},
		{Shut: accounts.ShutExpired}: {
			"accountExpires: 133485408000000000|lockoutTime: 1", "pwdEndTime: " + past, "pwdEndTime: 00010101000000Z", "pwdStartTime: " + future,
			"shadowExpire: 0", "shadowExpire: 20089", "krbPrincipalExpiration: " + past, "sambaKickoffTime: 1",
			"loginExpirationTime: " + past, "loginActivationTime: " + future,
		},
		{Shut: accounts.ShutExpired, MustChangePassword: true}: {"shadowLastChange: 20000|shadowMax: 30|shadowInactive: 7"},
		{Until: now.AddDate(1, 0, 0)}: {
			"pwdEndTime: " + future + "|shadowExpire: 30000", "shadowExpire: 20454", "accountExpires: 134116992000000000",
			"sambaKickoffTime: 1767225600",
		},
		{MustChangePassword: true}: {
			"pwdLastSet: 0", "msDS-User-Account-Control-Computed: 8388608", "pwdReset: TRUE", "shadowLastChange: 0",
			"shadowLastChange: 20000|shadowMax: 30", "passwordExpirationTime: 19700101000000Z", "krbPasswordExpiration: " + past,
			"krbTicketFlags: 512", "sambaPwdLastSet: 0",
		},
		{HasSecondFactor: true}:                       {"userAccountControl: 262656|pwdLastSet: 0", "ipaUserAuthType: pkinit", "krbTicketFlags: 256"},
		{HasSecondFactor: true, CodeInPassword: true}: {"ipaUserAuthType: otp", "oathTOTPToken: cn=a", "objectClass: oathHOTPUser"},
		{CodeInPassword: true}:                        {"ipaUserAuthType: otp|ipaUserAuthType: password"},
		{Shut: accounts.ShutUnusable}: {
			"userAccountControl: off", "nsAccountLock: yes", "nsAccountLock: false|nsAccountLock: true", "pwdEndTime: soon|lockoutTime: 1",
			"ipaUserAuthType: retina", "sambaAcctFlags: [UQ]", "logonHours: \x01", "userWorkstations: pc1",
		},
	} {
		for _, text := range texts {
			got, err := entry(text).Standing(now)
			if got != want || (err != nil) != (want.Shut == accounts.ShutUnusable) {
				t.Errorf("%q: got %+v, %v; want %+v", text, got, err, want)
			}
			for pair := range strings.SplitSeq(text, "|") {
				name, _, _ := strings.Cut(pair, ":")
				if ldapentry.IsMark(name) == slices.Contains([]string{"dn", "objectClass", "userPassword"}, name) {
					t.Errorf("IsMark is wrong about %s", name)
				}
			}
		}
	}
}

func TestDNsAreComparedAsDNs(t *testing.T) {
	for _, same := range [][2]string{
		{"CN=Ann Lee,DC=x", "cn = ann  lee , dc=X"}, {`cn=Lee\, Ann,dc=x`, `cn=lee\2C ann,dc=x`},
		{`cn=M\C3\BCller,dc=x`, "cn=MÜLLER,dc=x"}, {"cn=a+uid=b,dc=x", "uid=b+cn=a,dc=x"},
	} {
		if a, b := ldapentry.FoldDN(same[0]), ldapentry.FoldDN(same[1]); a != b {
			t.Errorf("%q is not %q", a, b)
		}
	}
	if ldapentry.FoldDN(`cn=a\,ou=b,dc=x`) == ldapentry.FoldDN("cn=a,ou=b,dc=x") {
		t.Error("an escaped comma parts two RDNs")
	}
	for text, want := range map[string]string{"uid: bo": "bo", "uid: alias|uid: Ann": "Ann", "uid: a|uid: b": "", "cn: a": ""} {
		if got := entry(text).Naming("uid"); got != want {
			t.Errorf("%s: named %q", text, got)
		}
	}
}

func TestGroups(t *testing.T) {
	const domain = "\x01\x03\x00\x00\x00\x00\x00\x05\x15\x00\x00\x00\x07\x00\x00\x00"
	var groups ldapentry.Groups
	for _, text := range []string{
		"dn: cn=A|member;range=0-*: UID=Ann, ou=People,dc=example|member: cn=cycle",
		"dn: cn=cycle|member: cn=a|memberOf: cn=Above",
		"dn: cn=unique|uniqueMember: uid=ann,ou=people,dc=example#'01'B",
		"dn: cn=posix|memberUid: ann", "dn: cn=gid|gidNumber: 100", "dn: cn=Told",
		"dn: cn=primary|objectSid: S-1-5-21-7-513", "dn: cn=other domain|objectSid: S-1-5-21-8-513",
		"dn: cn=private|objectClass: mepManagedEntry|gidNumber: 100", "dn: cn=posix,cn=compat,dc=x|memberUid: ann",
		"dn: cn=others|member: uid=bob,ou=people,dc=example|memberUid: bob",
	} {
		groups.Add(entry(text))
	}
	ann := entry("uid: ann|gidNumber: 100|memberOf: CN=told|isMemberOf: cn=Unseen|primaryGroupID: 513|objectSid: " + domain + "\x50\x04\x00\x00")
	want := []string{"cn=A", "cn=Above", "cn=Told", "cn=Unseen", "cn=cycle", "cn=gid", "cn=posix", "cn=primary", "cn=unique"}
	if got := groups.Of(ann); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	groups.OnlyAdded = true
	if got := groups.Of(ann); len(got) != len(want)-2 || slices.Contains(got, "cn=Unseen") {
		t.Errorf("of those added, got %q", got)
	}
	if got := groups.Of(entry("dn: uid=nobody")); got != nil {
		t.Errorf("a stranger is in %q", got)
	}
}
