package subscriberfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/files/textfile"
)

var oathType = regexp.MustCompile(`^HOTP(?:/(?:E|T(\d+))(?:/(\d))?)?$`)

// setOATH reads a line of pam_oath's users.oath: type, username, PIN, seed, and then counter, last code and time.
func (r *row) setOATH(line string) {
	cells := strings.Fields(line)
	kind := oathType.FindStringSubmatch(cells[0])
	if len(cells) < 4 {
		r.fail(errors.New("it does not have a type, a username, a PIN or - and a seed"))
		return
	}
	if r.Username = cells[1]; kind == nil {
		r.fail(errors.New("its type is not of the form HOTP, HOTP/E/6 or HOTP/T30/6"))
		return
	}
	if pin := cells[2]; pin != "-" && pin != "+" {
		r.doubt("pin", "a password in the clear")
	}
	// The format fixes the hash, and the digits that the type leaves out.
	s := seed{kind: "totp", base32: r.fromHex(cells[3]), algorithm: "SHA1", digits: cmp.Or(kind[2], "6"), period: kind[1]}
	if s.period == "" {
		s.kind, s.counter = "hotp", "0"
		if len(cells) > 4 {
			s.counter = cells[4]
		}
		if len(cells) > 5 { // the counter is that of the last code, which stands beside it
			s.counter = r.following(s.counter)
		}
	}
	r.addSeed(s)
}

// following returns the counter after that of the last code used.
func (r *row) following(counter string) string {
	last, err := strconv.ParseInt(counter, 10, 63)
	if err != nil {
		r.fail(errors.New("its counter is not a plain whole number"))
	}
	return strconv.FormatInt(last+1, 10)
}

var scratchCode = regexp.MustCompile(`^\d{8}$`)

// readGoogleAuthenticator reads one person's .google_authenticator: a seed, options and scratch codes.
func (r *reader) readGoogleAuthenticator(text *source) error {
	const maxFile = 64 << 10
	if text.Size() > maxFile {
		return textfile.TooLarge(maxFile)
	}
	if r.opts.Owner == "" {
		return errors.New("a .google_authenticator file names nobody\n--username says whose it is")
	}
	row, s := r.newRow(), seed{algorithm: "SHA1", digits: "6", period: "30"}
	row.Username = r.opts.Owner
	for number, line := range text.content() {
		option, isOption := bytes.CutPrefix(line, []byte(`" `))
		name, value, _ := strings.Cut(string(option), " ")
		switch {
		case s.base32 == "":
			s.base32 = string(line)
		case scratchCode.Match(line):
			row.note("not carried over: scratch codes, in whose place the person can make look-up codes")
		case !isOption:
			return fmt.Errorf("line %d is neither an option nor a scratch code: import one .google_authenticator file at a time", number)
		case name == "HOTP_COUNTER":
			s.kind, s.counter = "hotp", value
		case name == "TOTP_AUTH":
			s.kind = cmp.Or(s.kind, "totp")
		case name == "STEP_SIZE":
			s.period = value
		case name == "TIME_SKEW":
			row.note(noteOffset)
		case !slices.Contains([]string{"RATE_LIMIT", "WINDOW_SIZE", "DISALLOW_REUSE", "RESETTING_TIME_SKEW"}, name) && !strings.HasPrefix(name, "LAST"):
			row.doubt(name, "a restriction")
		}
	}
	if s.kind == "" {
		row.fail(errors.New("it has neither TOTP_AUTH nor HOTP_COUNTER, so its seed is not in use"))
	}
	row.addSeed(s)
	return r.add(1, row)
}

const noteOffset = "not carried over: the offset of a token's clock, so its codes may be refused"
