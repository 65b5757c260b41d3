package ldapdir

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// A Check is the directory's word on a password. If it is not right, nothing else is set.
type Check struct {
	Right bool
	// MustChange says that the password is temporary or has expired.
	MustChange bool
	// OneTime says that it may end in a one-time code, so that it must not be kept.
	OneTime bool
	// Changed is when it was last changed, if that is known.
	Changed time.Time
}

// CheckPassword binds as the person whose entry has an identifier. An error means that the directory gave no verdict.
func (d *Directory) CheckPassword(ctx context.Context, entry string, password hsm.Secret) (Check, error) {
	ctx, cancel := context.WithTimeout(ctx, d.limits.check)
	defer cancel()
	var (
		found []ldapentry.Entry
		c     *connection
		url   string
	)
	// Up to the bind, an unknown entry costs the same as a known one and fails in the same ways.
	err := d.inTurn(ctx, &d.checker, func(s server, last bool) (err error) {
		attempt := ctx
		if !last {
			var cancel context.CancelFunc
			attempt, cancel = context.WithTimeout(ctx, d.limits.attempt)
			defer cancel()
		}
		if found, err = d.find(attempt, s, entry); err != nil {
			return err
		}
		if c, err = d.connect(attempt, s); err != nil {
			return err
		}
		c.follow(ctx)
		c.timeout, url = d.limits.check, s.url
		return nil
	})
	if err != nil {
		return Check{}, err
	}
	defer c.close()
	// An empty password makes a bind succeed as nobody, and a server written in C may end one at a NUL.
	if len(found) != 1 || len(password) == 0 || bytes.IndexByte(password, 0) >= 0 {
		return Check{}, nil
	}
	e := found[0]
	if _, locked := d.lockedOutAt(e); locked {
		e.Remove(lockedTime) // Only the bind can tell whether it is over.
	}
	standing, err := d.standing(e, time.Now())
	if open := err == nil && standing.Shut == ""; !open || standing.HasSecondFactor && !standing.CodeInPassword {
		return Check{}, nil
	}
	// Once, and never again on another server: the directory counts each wrong password.
	right, mustChange, err := d.bind(c, e, password)
	if err != nil {
		// A server that finds entries and checks no password must not keep the logins.
		i := slices.IndexFunc(d.servers, func(s server) bool { return s.url == url })
		d.checker.CompareAndSwap(int32(i), int32((i+1)%len(d.servers)))
		return Check{}, fmt.Errorf("%s: checking a password: %w", url, withoutMessage(err))
	}
	if !right {
		return Check{}, nil
	}
	return Check{true, mustChange || standing.MustChangePassword, standing.CodeInPassword, e.PasswordChanged()}, nil
}

// find returns the people who have an identifier, among those whom Read would return.
func (d *Directory) find(ctx context.Context, s server, id string) (found []ldapentry.Entry, err error) {
	c, err := d.open(ctx, s)
	if err != nil {
		return nil, err
	}
	defer c.close()
	stored, ok := ldapentry.Stored(d.identifier, id)
	if !ok {
		stored, _ = ldapentry.Stored(d.identifier, "00000000-0000-0000-0000-000000000000")
	}
	filter := fmt.Sprintf("(&(%s=%s)%s)", d.identifier, ldap.EscapeFilter(stored), d.people.filter)
	wanted := distinct(append(d.standingAttributes(), ldapentry.PasswordTimes()...))
	for _, base := range d.people.bases {
		result, err := c.search(base, ldap.ScopeWholeSubtree, filter, wanted)
		if err != nil {
			return nil, d.searchError(d.people, base, err)
		}
		for _, raw := range result.Entries {
			e, err := c.whole(raw)
			if err != nil {
				return nil, err
			}
			again := slices.ContainsFunc(found, func(f ldapentry.Entry) bool { return f.DN == e.DN })
			if ok && e.ID() == id && e.DN != "" && e.IsPerson() && !again {
				found = append(found, e)
			}
		}
	}
	if d.kind == freeIPA {
		return found, d.addUsualAuthTypes(c, found)
	}
	return found, nil
}

// addUsualAuthTypes gives FreeIPA's default ways of logging in to those who have none of their own.
func (d *Directory) addUsualAuthTypes(c *connection, people []ldapentry.Entry) error {
	const attribute = "ipaUserAuthType"
	if d.ignores(attribute) {
		return nil
	}
	settings, err := c.search("cn=ipaConfig,cn=etc,"+d.base, ldap.ScopeBaseObject, "(objectClass=*)", []string{attribute})
	if err == nil && len(settings.Entries) != 1 {
		err = errors.New("bind_dn may not read it")
	}
	if err != nil {
		return fmt.Errorf("reading cn=ipaConfig,cn=etc,%s: %w", d.base, err)
	}
	for i := range people {
		if people[i].Value(attribute) == "" {
			people[i].Add(attribute, settings.Entries[0].GetEqualFoldAttributeValues(attribute)...)
		}
	}
	return nil
}

func (d *Directory) bind(c *connection, e ldapentry.Entry, password hsm.Secret) (right, mustChange bool, err error) {
	request := ldap.NewSimpleBindRequest(e.DN, string(password), []ldap.Control{ldap.NewControlBeheraPasswordPolicy()})
	var controls []ldap.Control
	err = c.exchange(func() error {
		result, err := c.ldap.SimpleBind(request)
		if result != nil {
			controls = result.Controls
		}
		return err
	})
	return d.verdict(e, controls, err)
}

// verdict reads the answer to a bind.
func (d *Directory) verdict(e ldapentry.Entry, controls []ldap.Control, answer error) (right, mustChange bool, err error) {
	expired := ldap.FindControl(controls, ldap.ControlTypeVChuPasswordMustChange) != nil
	var temporary bool
	if policy, ok := ldap.FindControl(controls, ldap.ControlTypeBeheraPasswordPolicy).(*ldap.ControlBeheraPasswordPolicy); ok {
		expired = expired || policy.Error == ldap.BeheraPasswordExpired
		temporary = policy.Error == ldap.BeheraChangeAfterReset || policy.Grace >= 0
	}
	if answer == nil {
		return true, expired || temporary, nil
	}
	switch code, _ := resultCode(answer); code {
	case ldap.LDAPResultInvalidCredentials:
		// These refusals are given only to the right password. FreeIPA's comes before it has looked at the password.
		if d.kind == activeDirectory {
			expired = strings.Contains(answer.Error(), ", data 773,") || strings.Contains(answer.Error(), ", data 532,")
		} else if d.kind == freeIPA || e.Is("ipaObject") {
			expired = false
		}
		return expired, expired, nil
	case ldap.LDAPResultInappropriateAuthentication, ldap.LDAPResultConstraintViolation:
		// From 389-ds, for an entry without a password and for one that is locked out.
		return false, false, nil
	}
	return false, false, answer
}
