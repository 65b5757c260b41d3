package ldapentry

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/accounts"
)

// Standing is what the source allows a person.
type Standing struct {
	// Shut is empty if the source lets the person in. Of several reasons it is the most lasting.
	Shut accounts.Shut
	// Until is when the source will shut the account, if that is still to come.
	Until              time.Time
	MustChangePassword bool
	// HasSecondFactor says that the source demands a code or a card: a password alone is not enough.
	HasSecondFactor bool
	// CodeInPassword says that a bind takes a one-time code after the password, even if it does not demand one.
	CodeInPassword bool
}

// Standing reads every mark of every kind of directory. The error names a mark
// that is not understood. The entry must then be let in nowhere, and Shut is set.
func (e Entry) Standing(now time.Time) (Standing, error) {
	r := reading{entry: e, now: now}
	r.activeDirectory()
	r.passwordPolicy()
	r.shadow()
	r.ds389()
	r.freeIPA()
	r.samba3()
	r.eDirectory()
	// A lock-out ends by itself, so it must not hide a restriction that is not understood.
	r.shutIf(r.err != nil, accounts.ShutUnusable)
	return r.Standing, r.err
}

// IsMark reports whether Standing reads the attribute. It also looks for a lock in userPassword, which is a secret and no mark.
func IsMark(attribute string) bool {
	name := fold(attribute)
	return slices.ContainsFunc(Marks(), func(mark string) bool { return strings.EqualFold(mark, name) })
}

// A reading is a standing being worked out. It keeps the first error.
type reading struct {
	Standing
	entry Entry
	now   time.Time
	err   error
}

func (r *reading) shutIf(condition bool, why accounts.Shut) {
	order := []accounts.Shut{
		"", accounts.ShutLockedOut, accounts.ShutUnusable, accounts.ShutExpired, accounts.ShutLocked, accounts.ShutDisabled, accounts.ShutDeleted,
	}
	if condition && slices.Index(order, why) > slices.Index(order, r.Shut) {
		r.Shut = why
	}
}

func (r *reading) mustChangeIf(condition bool) {
	r.MustChangePassword = r.MustChangePassword || condition
}

// ends notes the end of the account. The zero time is none.
func (r *reading) ends(t time.Time) {
	r.shutIf(r.passed(t), accounts.ShutExpired)
	if t.After(r.now) && (r.Until.IsZero() || t.Before(r.Until)) {
		r.Until = t
	}
}

func (r *reading) passed(t time.Time) bool { return !t.IsZero() && !t.After(r.now) }

func (r *reading) fail(mark, why string) {
	if r.err == nil {
		r.err = fmt.Errorf("its %s %s", mark, why)
	}
}

func (r *reading) notUnderstood(mark, value string) {
	r.fail(mark, fmt.Sprintf("is %.40q, which is not understood", value))
}

// text returns a mark's only value, or "".
func (r *reading) text(mark string) string {
	if len(r.entry.Values(mark)) > 1 {
		r.fail(mark, "has more than one value")
	}
	return strings.TrimSpace(r.entry.Value(mark))
}

func (r *reading) flag(mark string) bool {
	value := r.text(mark)
	set := strings.EqualFold(value, "true")
	if !set && value != "" && !strings.EqualFold(value, "false") {
		r.notUnderstood(mark, value)
	}
	return set
}

func (r *reading) number(mark string) (n int64, present bool) {
	value := r.text(mark)
	if value == "" {
		return 0, false
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil {
		r.notUnderstood(mark, value)
		return 0, false
	}
	return n, true
}

// time returns the zero time for a mark that is not there.
func (r *reading) time(mark string) time.Time {
	value := r.text(mark)
	if value == "" {
		return time.Time{}
	}
	t, ok := ParseTime(value)
	if !ok {
		r.notUnderstood(mark, value)
	} else if t.IsZero() {
		return t.Add(time.Second) // The first moment of the year 1 is a time too.
	}
	return t
}
