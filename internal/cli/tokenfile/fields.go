package tokenfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// fields also reads dates and serials, which only files have.
type fields struct{ otpseed.Fields }

var (
	rounded = regexp.MustCompile(`(?i)^\d([.,]\d+)?e\+\d+$`) // such as 2.60022E+12
	grouped = regexp.MustCompile(`^\d{1,3}((,\d{3})+(\.00?)?|([. ]\d{3})+[.,]00?)$`)
)

// serial reads a cell that a spreadsheet may have taken for a number.
func (f *fields) serial(cell string) string {
	if rounded.MatchString(cell) {
		f.Fail(errors.New("a spreadsheet has rounded its serial: format the column as text and export the file again"))
	}
	if grouped.MatchString(cell) {
		f.Fail(errors.New("a spreadsheet has grouped its serial's digits: format the column as text and export the file again"))
	}
	return withoutDecimals(cell)
}

// date does not read 01/02/2030, which is two different days. A time without a
// zone is UTC.
func (f *fields) date(name, text string) time.Time {
	if text = strings.TrimSpace(text); text == "" {
		return time.Time{}
	}
	text = strings.NewReplacer("/", "-", " ", "T", ",", "").Replace(text)
	for _, layout := range []string{
		time.RFC3339, "2006-1-2T15:04:05", "2006-1-2T15:04", "2006-1-2",
		"2.1.2006", "2-Jan-2006", "2TJanT2006", "2TJanuaryT2006", "JanT2T2006", "JanuaryT2T2006",
	} {
		if t, err := time.Parse(layout, text); err == nil {
			return t.UTC()
		}
	}
	f.Fail(fmt.Errorf("its %s is not a date such as 2030-12-31", name))
	return time.Time{}
}

// expiry takes a date without a time to include the whole of that day.
func (f *fields) expiry(text string) time.Time {
	end := f.date("expiry date", text)
	if !end.IsZero() && !strings.Contains(text, ":") {
		end = end.Add(24*time.Hour - time.Second)
	}
	return end
}
