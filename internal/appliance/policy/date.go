package policy

import (
	"fmt"
	"strings"
	"time"
)

// A Date is a moment from which something holds. The zero Date is never.
type Date struct{ At time.Time }

// UnmarshalText reads a day, which starts in UTC, an RFC 3339 time, or "never".
func (d *Date) UnmarshalText(text []byte) error {
	if *d = (Date{}); strings.EqualFold(string(text), "never") {
		return nil
	}
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		if at, err := time.Parse(layout, string(text)); err == nil && at.Unix() > 0 {
			d.At = at.UTC().Truncate(time.Second)
			return nil
		}
	}
	return fmt.Errorf("%.40q is not a date: write 2030-07-01, 2030-07-01T12:00:00Z or never", text)
}

// MarshalText writes what UnmarshalText reads.
func (d Date) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

func (d Date) String() string {
	if d.At.IsZero() {
		return "never"
	}
	return strings.TrimSuffix(d.At.UTC().Format(time.RFC3339), "T00:00:00Z")
}

// Earlier returns whichever comes first, taking the zero time for never.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
