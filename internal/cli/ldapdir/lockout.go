package ldapdir

import (
	"strconv"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// slapd leaves this in the entry after a lock-out has ended, until the next bind.
const lockedTime = "pwdAccountLockedTime"

// lockedOutAt returns when wrong passwords locked an entry of slapd. An administrator's lock is not that.
func (d *Directory) lockedOutAt(e ldapentry.Entry) (time.Time, bool) {
	at, ok := ldapentry.ParseTime(e.Value(lockedTime))
	return at, ok && at.Unix() > 0 && d.kind == openLDAP
}

// endLapsedLockout takes the mark from an entry whose lock-out is over under every policy.
func (p *pass) endLapsedLockout(e ldapentry.Entry) error {
	at, locked := p.d.lockedOutAt(e)
	if !locked {
		return nil
	}
	if p.lockout == nil {
		// Which policy applies is in the server's config, which is not ours to read.
		policies, err := p.c.search(p.d.base, ldap.ScopeWholeSubtree, "(objectClass=pwdPolicy)", []string{"pwdLockout", "pwdLockoutDuration"})
		if _, answered := resultCode(err); err != nil && !answered {
			return err
		}
		p.lockout = new(time.Duration)
		if err == nil {
			*p.lockout = longestLockout(policies.Entries)
		}
	}
	if *p.lockout > 0 && at.Add(*p.lockout).Before(p.now) {
		e.Remove(lockedTime)
	}
	return nil
}

// longestLockout returns 0 if a lock-out may last until an administrator ends it.
func longestLockout(policies []*ldap.Entry) (longest time.Duration) {
	for _, policy := range policies {
		if !strings.EqualFold(policy.GetEqualFoldAttributeValue("pwdLockout"), "true") {
			continue
		}
		seconds, err := strconv.ParseInt(policy.GetEqualFoldAttributeValue("pwdLockoutDuration"), 10, 32)
		if err != nil || seconds <= 0 {
			return 0
		}
		longest = max(longest, time.Duration(seconds)*time.Second)
	}
	return longest
}
