package subscriberfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/files/textfile"
)

// directoryNames are the columns that ldapentry reads, in any format.
func directoryNames() []string {
	return slices.Concat(ldapentry.Marks(), ldapentry.Identifiers(), []string{
		"objectClass", "sAMAccountType", "sAMAccountName", "uid", "whenCreated", "createTimestamp",
		"memberOf", "isMemberOf", "gidNumber", "objectSid", "primaryGroupID", "pwdChangedTime", "pwdPolicySubentry",
	})
}

func (r *row) shut(why accounts.Shut) { r.Shut = stricter(r.Shut, why) }

// setDirectory undoes what a spreadsheet or a database does to a directory's values.
func (r *row) setDirectory(attribute, value string) {
	yes, isFlag := parseFlag(value)
	switch {
	case isFlag && slices.Contains([]string{"nsAccountLock", "isDeleted", "pwdReset", "loginDisabled"}, attribute):
		r.directory.Add(attribute, strconv.FormatBool(yes))
	case attribute == "accountExpires" && strings.ContainsAny(value[1:], "-/"):
		r.fields["expires"] = append(r.fields["expires"], value)
	case attribute == "sAMAccountType" && strings.Trim(strings.TrimSuffix(value, ".0"), "0123456789") != "":
		r.fail(errors.New("its sAMAccountType is not a plain whole number"))
	case attribute == "sAMAccountType" || ldapentry.IsMark(attribute):
		r.directory.Add(attribute, strings.TrimSuffix(value, ".0"))
	default:
		r.directory.Add(attribute, value)
	}
}

// readDirectory reads what the directories' own attributes say.
func (r *row) readDirectory() {
	if r.fields["locked_out"] != nil { // PowerShell has worked out whether the lockout still holds
		r.directory.Remove("lockoutTime")
	}
	r.Entry = cmp.Or(r.Entry, r.one("entry"), r.directory.ID())
	for _, attribute := range ldapentry.Identifiers() {
		// Without it, a name that was given out again could pass for its first holder's.
		if r.Entry == "" && r.directory.Value(attribute) != "" {
			r.fail(fmt.Errorf("its %s is damaged", attribute))
		}
	}
	if r.EntryCreated.IsZero() {
		r.EntryCreated = r.directory.Created()
	}
	standing, err := r.directory.Standing(r.now)
	if err != nil {
		r.fail(fmt.Errorf("%w: correct it, or leave it out with --ignore-column", err))
	}
	if standing.Shut != accounts.ShutUnusable {
		r.shut(standing.Shut)
	}
	r.Until = policy.Earlier(r.Until, standing.Until)
	r.MustChangePassword = r.MustChangePassword || standing.MustChangePassword
	if !standing.HasSecondFactor {
		return
	}
	r.Factor, r.MustAddFactor = cmp.Or(r.Factor, "the directory demands a code or a card"), true
	ways := r.directory.Values("ipaUserAuthType")
	if len(ways) > 0 && !slices.ContainsFunc(ways, func(way string) bool { return strings.EqualFold(way, "otp") }) {
		r.dropPassword("its ipaUserAuthType does not accept it")
	}
}

// ruledOut returns the reasons for being shut that the row would show. An LDAP
// search has the locks only if it has the other operational attributes.
func (r *row) ruledOut() (reasons []accounts.Shut) {
	whole := r.file.Whole && r.directory.Value("entryUUID")+r.directory.Value("nsUniqueId")+r.directory.Value("userAccountControl") != ""
	for _, reason := range []struct {
		why   accounts.Shut
		marks string
	}{
		{accounts.ShutDisabled, "enabled disabled status userAccountControl"},
		{accounts.ShutLocked, "locked locked_until status"},
		{accounts.ShutLockedOut, "locked_out locked_until status lockoutTime"},
		{accounts.ShutExpired, "expires AccountExpirationDate accountExpires"},
		{accounts.ShutDeleted, "deleted status"},
		{accounts.ShutUnusable, ""},
	} {
		if whole || slices.ContainsFunc(strings.Fields(reason.marks), func(mark string) bool { return slices.Contains(r.has, mark) }) {
			reasons = append(reasons, reason.why)
		}
	}
	return reasons
}

// readMarks reads the columns of applications and hosted providers.
func (r *row) readMarks() {
	for _, mark := range []struct {
		field string
		when  bool
		why   accounts.Shut
	}{
		{"deleted", true, accounts.ShutDeleted}, {"enabled", false, accounts.ShutDisabled}, {"disabled", true, accounts.ShutDisabled},
		{"locked", true, accounts.ShutLocked}, {"locked_out", true, accounts.ShutLockedOut},
	} {
		if r.anyIs(mark.field, mark.when) {
			r.shut(mark.why)
		}
	}
	for _, status := range r.fields["status"] {
		r.readStatus(status)
	}
	for _, status := range r.fields["user_status"] {
		if status != "0" { // WordPress's ordinary account
			r.readStatus(status)
		}
	}
	r.readDates()
	r.MustChangePassword = r.anyIs("must_change_password", true) || r.MustChangePassword
	r.MustAddFactor = r.anyIs("must_add_factor", true) || r.MustAddFactor
	if r.anyIs("SmartcardLogonRequired", true) {
		r.Factor = "a smart card"
	}
	r.readFactorSwitch()
}

// readFactorSwitch takes any word but "off" for a second factor, since some systems write its kind there.
func (r *row) readFactorSwitch() {
	switches := r.fields["has_factor"]
	isOn := func(value string) bool {
		yes, isFlag := parseFlag(value)
		return yes || !isFlag && !slices.Contains([]string{"disabled", "none", "off"}, strings.ToLower(value))
	}
	if slices.ContainsFunc(switches, isOn) {
		r.Factor = cmp.Or(r.Factor, "a column says that one is in use")
	} else if len(switches) > 0 && len(r.OTP) > 0 && r.Factor == "" {
		r.OTP = nil
		r.note("not carried over: a seed that the source has switched off")
	}
}

func isOpen(status string) bool {
	return slices.Contains([]string{"active", "activated", "enabled", "open", "ok"}, textfile.Fold(status))
}

// readStatus refuses a word that it does not know, since systems have many for a closed account.
func (r *row) readStatus(status string) {
	switch textfile.Fold(status) {
	case "disabled", "inactive", "suspended", "revoked", "blocked", "deactivated", "deprovisioned", "archived", "staged":
		r.shut(accounts.ShutDisabled)
	case "locked":
		r.shut(accounts.ShutLocked)
	case "lockedout":
		r.shut(accounts.ShutLockedOut)
	case "deleted":
		r.shut(accounts.ShutDeleted)
	case "expired":
		r.shut(accounts.ShutExpired)
	case "passwordexpired":
		r.MustChangePassword = true
	case "recovery", "passwordreset": // Okta's
		r.dropPassword("the source is resetting it")
	default:
		if !isOpen(status) {
			r.fail(errors.New("its status is not active: correct it, or leave the column out with --ignore-column"))
		}
	}
}

func (r *row) readDates() {
	for _, value := range r.fields["locked_until"] {
		// ASP.NET has no other way to disable an account than a lockout that never ends.
		switch end := r.date("locked_until", value); {
		case end.After(r.now.AddDate(0, 0, 1)):
			r.shut(accounts.ShutLocked)
		case end.After(r.now):
			r.shut(accounts.ShutLockedOut)
		}
	}
	ends := r.fields["expires"]
	if r.directory.Value("accountExpires") == "" { // otherwise this is the same date, in PowerShell's local form
		ends = append(ends, r.fields["AccountExpirationDate"]...)
	}
	for _, value := range ends {
		switch end := r.date("expiry date", value); {
		case end.IsZero() || end.Year() >= 9999:
		case end.After(r.now):
			r.Until = policy.Earlier(r.Until, end)
		default:
			r.shut(accounts.ShutExpired)
		}
	}
}

// date reads only what has the year first: 01/02/2030 is two dates. Without a zone it is in UTC.
func (r *row) date(what, text string) time.Time {
	if strings.EqualFold(text, "never") || text == "0" || strings.HasPrefix(text, "0000-00-00") {
		return time.Time{}
	}
	if t, ok := ldapentry.ParseTime(text); ok {
		return t
	}
	plain := strings.TrimSuffix(strings.NewReplacer("/", "-", "T", " ").Replace(strings.TrimSuffix(text, " UTC")), " ")
	for _, clock := range []string{"", " 15:04", " 15:04:05"} {
		for _, zone := range []string{"", "Z07:00", " Z07:00", "Z07", " Z0700"} {
			if t, err := time.Parse(time.DateOnly+clock+zone, plain); err == nil {
				return t.UTC()
			}
		}
	}
	r.fail(fmt.Errorf("its %s is not a date of the form 2030-12-31 or 2030-12-31T17:00:00Z", what))
	return time.Time{}
}

func parseFlag(text string) (yes, ok bool) {
	switch strings.TrimSuffix(strings.ToLower(text), ".0") {
	case "true", "t", "yes", "y", "1":
		return true, true
	case "false", "f", "no", "n", "0":
		return false, true
	}
	return false, false
}

// anyIs reports whether one of the columns that give a field, such as "suspended" and "archived", has this value.
func (r *row) anyIs(field string, wanted bool) (found bool) {
	for _, value := range r.fields[field] {
		yes, ok := parseFlag(value)
		if !ok {
			r.fail(fmt.Errorf("its %s is neither true nor false", field))
		}
		found = found || ok && yes == wanted
	}
	return found
}
