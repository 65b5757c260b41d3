package ldapentry

import (
	"strconv"
	"strings"
	"time"
)

const (
	day = 24 * 60 * 60
	// lastSecond is the end of the year 9999. What lies beyond means never, and JSON cannot carry it.
	lastSecond = 253402300799
)

// Created returns when the entry was made, or the zero time.
func (e Entry) Created() time.Time { return e.firstTime("whenCreated", "createTimestamp") }

// PasswordTimes names the attributes that PasswordChanged reads.
func PasswordTimes() []string {
	return []string{"pwdLastSet", "pwdChangedTime", "krbLastPwdChange", "pwdUpdateTime"}
}

// PasswordChanged returns when the password was last set, or the zero time.
func (e Entry) PasswordChanged() time.Time {
	if ticks, err := strconv.ParseInt(e.Value("pwdLastSet"), 10, 64); err == nil {
		return fileTime(ticks)
	}
	return e.firstTime(PasswordTimes()[1:]...)
}

func (e Entry) firstTime(attributes ...string) time.Time {
	for _, attribute := range attributes {
		if t, ok := ParseTime(e.Value(attribute)); ok {
			return t
		}
	}
	return time.Time{}
}

// ParseTime reads LDAP's GeneralizedTime (RFC 4517, 3.3.13), in which only the seconds may have a fraction here.
func ParseTime(value string) (time.Time, bool) {
	for _, zone := range []string{"Z0700", "Z07"} {
		for _, layout := range []string{"20060102150405", "200601021504", "2006010215"} {
			if t, err := time.Parse(layout+zone, strings.TrimSpace(value)); err == nil && t.Unix() <= lastSecond {
				return t.UTC(), true
			}
		}
	}
	return time.Time{}, false
}

// fileTime reads Windows' tenths of a microsecond since 1601. Nought and the largest number mean never, which is the zero time.
func fileTime(ticks int64) time.Time {
	const perSecond, before1970 = 10_000_000, 11644473600
	if ticks <= 0 {
		return time.Time{}
	}
	return unixTime(ticks/perSecond - before1970)
}

func unixTime(seconds int64) time.Time {
	if seconds > lastSecond {
		return time.Time{}
	}
	return time.Unix(seconds, 0).UTC()
}
