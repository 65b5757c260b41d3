package ldapentry

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
)

// Marks names the attributes by which a directory restricts an account.
func Marks() []string {
	return []string{
		"userAccountControl", "msDS-User-Account-Control-Computed", "msDS-UserAccountDisabled", "accountExpires", "lockoutTime",
		"pwdLastSet", "isDeleted", "logonHours", "userWorkstations",
		"pwdAccountLockedTime", "pwdReset", "pwdStartTime", "pwdEndTime", "oathTOTPToken", "oathHOTPToken",
		"shadowExpire", "shadowLastChange", "shadowMax", "shadowInactive",
		"nsAccountLock", "nsRoleDN", "accountUnlockTime", "passwordRetryCount", "passwordExpirationTime",
		"krbPrincipalExpiration", "krbPasswordExpiration", "krbTicketFlags", "ipaUserAuthType",
		"sambaAcctFlags", "sambaKickoffTime", "sambaPwdLastSet",
		"loginDisabled", "lockedByIntruder", "loginActivationTime", "loginExpirationTime",
	}
}

// Bits of userAccountControl, from MS-ADTS 2.2.16.
const (
	uacDisabled        = 0x2
	uacLockedOut       = 0x10
	uacTrusts          = 0x800 | 0x1000 | 0x2000
	uacNeverExpires    = 0x10000
	uacSmartCard       = 0x40000
	uacPasswordExpired = 0x800000
)

func (r *reading) activeDirectory() {
	control, _ := r.number("userAccountControl")
	computed, isComputed := r.number("msDS-User-Account-Control-Computed")
	lockedAt, _ := r.number("lockoutTime")
	setAt, isSet := r.number("pwdLastSet")
	expires, _ := r.number("accountExpires")

	r.shutIf(r.flag("isDeleted"), accounts.ShutDeleted)
	r.shutIf(r.flag("msDS-UserAccountDisabled") || control&uacDisabled != 0, accounts.ShutDisabled)
	// lockoutTime stays after a lock-out has ended. Only the computed attribute knows, and exports lack it.
	r.shutIf((control|computed)&uacLockedOut != 0 || !isComputed && lockedAt != 0, accounts.ShutLockedOut)
	r.ends(fileTime(expires))
	r.mustChangeIf((control|computed)&uacPasswordExpired != 0)
	r.mustChangeIf(isSet && setAt == 0 && control&(uacNeverExpires|uacSmartCard) == 0)
	r.HasSecondFactor = r.HasSecondFactor || control&uacSmartCard != 0

	// One bit for each hour of the week.
	switch hours := unquote(r.entry.Value("logonHours")); hours {
	case "", strings.Repeat("\xff", 21):
	case strings.Repeat("\x00", 21):
		r.shutIf(true, accounts.ShutDisabled)
	default:
		r.fail("logonHours", "allows only some hours, which Keyward cannot enforce")
	}
	if r.entry.Value("userWorkstations") != "" {
		r.fail("userWorkstations", "allows only some computers, which Keyward cannot enforce")
	}
}

// passwordPolicy reads OpenLDAP's slapo-ppolicy(5) and slapo-otp(5).
func (r *reading) passwordPolicy() {
	if locked := r.time("pwdAccountLockedTime"); !locked.IsZero() {
		r.shutIf(true, accounts.ShutLockedOut)
		// An administrator writes 000001010000Z, or the same with seconds.
		r.shutIf(locked.Unix() <= 0, accounts.ShutLocked)
	}
	r.shutIf(r.time("pwdStartTime").After(r.now), accounts.ShutExpired)
	r.ends(r.time("pwdEndTime"))
	r.mustChangeIf(r.flag("pwdReset"))
	if r.entry.Is("oathTOTPUser", "oathHOTPUser") || r.entry.Value("oathTOTPToken")+r.entry.Value("oathHOTPToken") != "" {
		r.HasSecondFactor, r.CodeInPassword = true, true
	}
}

// shadow reads shadow(5), in which a number counts days and -1 is none.
func (r *reading) shadow() {
	days := func(mark string) (int64, bool) {
		n, present := r.number(mark)
		return min(n, lastSecond), present && n >= 0
	}
	// The manual lets 0 mean either never or 1970. The stricter is taken.
	if expires, ok := days("shadowExpire"); ok {
		r.ends(unixTime(expires * day))
	}
	changed, known := days("shadowLastChange")
	lasts, ages := days("shadowMax")
	grace, lapses := days("shadowInactive")
	r.mustChangeIf(known && changed == 0)
	if known && changed > 0 && ages {
		r.mustChangeIf(r.passed(unixTime((changed + lasts + 1) * day)))
		// Not an Until: the next change of password moves it.
		r.shutIf(lapses && r.passed(unixTime((changed+lasts+grace+1)*day)), accounts.ShutExpired)
	}
	r.shutIf(slices.ContainsFunc(r.entry.Values("userPassword"), IsLockedHash), accounts.ShutLocked)
}

// IsLockedHash reports whether a stored password has been locked as passwd -l does it, before or after its {SCHEME}.
func IsLockedHash(stored string) bool {
	if _, hash, ok := strings.Cut(stored, "}"); ok && stored[0] == '{' {
		return strings.HasPrefix(hash, "!") || strings.HasPrefix(hash, "*LK*")
	}
	// A password in the clear may start with an exclamation mark too.
	rest := strings.TrimLeft(stored, "!")
	return rest != stored && (rest == "" || rest[0] == '{' || rest[0] == '$')
}

func (r *reading) ds389() {
	r.shutIf(r.entry.Is("nsTombstone"), accounts.ShutDeleted)
	r.shutIf(r.flag("nsAccountLock"), accounts.ShutDisabled)
	// A server turns this role into nsAccountLock. An export of its database has only the role.
	r.shutIf(slices.ContainsFunc(r.entry.Values("nsRoleDN"), func(role string) bool {
		return strings.HasPrefix(FoldDN(role), "cn=nsmanageddisabledrole,")
	}), accounts.ShutDisabled)

	// The start of 1970 means until an administrator unlocks, which resetting the count also does.
	unlock := r.time("accountUnlockTime")
	failures, counted := r.number("passwordRetryCount")
	r.shutIf((unlock.After(r.now) || unlock.Unix() == 0) && (!counted || failures > 0), accounts.ShutLockedOut)
	// The start of 1970 is a reset. One second later means that no date has been set yet.
	expires := r.time("passwordExpirationTime")
	r.mustChangeIf(r.passed(expires) && expires.Unix() != 1)
}

func (r *reading) freeIPA() {
	const disallowAllTickets, requiresHardware, requiresChange = 0x40, 0x100, 0x200
	r.shutIf(r.entry.below("cn=deleted users,cn=accounts,cn=provisioning"), accounts.ShutDeleted)
	// To Kerberos, the start of 1970 is never.
	if expires := r.time("krbPrincipalExpiration"); expires.Unix() != 0 {
		r.ends(expires)
	}
	expires := r.time("krbPasswordExpiration")
	r.mustChangeIf(r.passed(expires) && expires.Unix() != 0)
	flags, _ := r.number("krbTicketFlags")
	r.shutIf(flags&disallowAllTickets != 0, accounts.ShutDisabled)
	r.mustChangeIf(flags&requiresChange != 0)

	var password, other bool
	for _, way := range r.entry.Values("ipaUserAuthType") {
		switch strings.ToLower(strings.TrimSpace(way)) {
		case "password", "hardened", "disabled":
			password = true
		case "otp", "radius":
			other, r.CodeInPassword = true, true
		case "pkinit", "passkey", "idp":
			other = true
		default:
			r.notUnderstood("ipaUserAuthType", way)
		}
	}
	r.HasSecondFactor = r.HasSecondFactor || other && !password || flags&requiresHardware != 0
}

func (r *reading) samba3() {
	flags := r.text("sambaAcctFlags")
	if strings.Trim(flags, "[] NDHTUMWSLXI") != "" {
		r.notUnderstood("sambaAcctFlags", flags)
	}
	r.shutIf(strings.Contains(flags, "D"), accounts.ShutDisabled)
	r.shutIf(strings.Contains(flags, "L"), accounts.ShutLockedOut)
	// Tools write the largest 32-bit number for never.
	if kickoff, _ := r.number("sambaKickoffTime"); kickoff > 0 && kickoff != 1<<31-1 {
		r.ends(unixTime(kickoff))
	}
	setAt, isSet := r.number("sambaPwdLastSet")
	r.mustChangeIf(isSet && setAt == 0 && !strings.Contains(flags, "X"))
}

func (r *reading) eDirectory() {
	r.shutIf(r.flag("loginDisabled"), accounts.ShutDisabled)
	r.shutIf(r.flag("lockedByIntruder"), accounts.ShutLockedOut)
	r.shutIf(r.time("loginActivationTime").After(r.now), accounts.ShutExpired)
	r.ends(r.time("loginExpirationTime"))
}
