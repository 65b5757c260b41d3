package subscriberfile

import (
	"cmp"
	"encoding/base32"
	"errors"
	"net/url"
	"strings"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/cli/tokenfile"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// A seed is an OTP authenticator as a source describes it. What the source does not say is empty.
type seed struct {
	kind, base32, algorithm, digits, period string
	// counter is that of the next code.
	counter string
}

func toBase32(raw string) string { return base32.StdEncoding.EncodeToString([]byte(raw)) }

// addSeed notes each parameter that is left to its default.
func (r *row) addSeed(s seed) {
	var assumed []string
	assume := func(given, what string) {
		if given == "" {
			assumed = append(assumed, what)
		}
	}
	if s.kind == "" && s.period == "" && strings.Trim(s.counter, "0.") != "" {
		s.kind = "hotp"
		assume("", "HOTP")
	}
	assume(s.kind+s.period, "TOTP")
	assume(s.algorithm, "SHA-1")
	assume(s.digits, "6 digits")
	if new(otpseed.Fields).Kind(s.kind) == otp.HOTP {
		assume(s.counter, "counter 0")
	} else {
		assume(s.period, "30 s")
	}
	if len(assumed) > 0 {
		r.note("the file does not give every parameter of an OTP seed, so this was assumed: " + strings.Join(assumed, ", "))
	}
	query := url.Values{"secret": {s.base32}, "algorithm": {s.algorithm}, "digits": {s.digits}, "period": {s.period}, "counter": {s.counter}}
	r.OTP = append(r.OTP, "otpauth://"+cmp.Or(textfile.Fold(s.kind), "totp")+"/?"+query.Encode())
}

// readOTP reads the seeds in a row's columns.
func (r *row) readOTP() {
	add := func(kind, text string) {
		switch lower := strings.ToLower(text); {
		case strings.HasPrefix(lower, "otpauth-migration:"):
			r.addMigration(text)
		case strings.HasPrefix(lower, "otpauth"):
			r.OTP = append(r.OTP, text)
		default:
			r.addSeed(seed{
				kind: cmp.Or(kind, r.one("otp_type")), base32: text, algorithm: r.one("otp_algorithm"),
				digits: r.one("otp_digits"), period: r.one("otp_period"), counter: r.one("otp_counter"),
			})
		}
	}
	for _, text := range r.fields["otp"] {
		// Keycloak's "totp" only says whether there is one.
		if has, isFlag := parseFlag(text); !isFlag {
			add("", text)
		} else if has {
			r.Factor = cmp.Or(r.Factor, "an OTP seed")
		}
	}
	for _, text := range r.fields["hotp_secret"] {
		add("hotp", text)
	}
	for _, text := range r.fields["otp_seed_hex"] {
		add("", r.fromHex(text))
	}
}

func (r *row) fromHex(text string) string {
	raw, err := otpseed.Hex.Decode(text)
	r.fail(err)
	return toBase32(string(raw))
}

// addMigration takes a link of one account only: the others would be the person's seeds at other sites.
func (r *row) addMigration(link string) {
	all, err := tokenfile.ReadMigration(link)
	r.fail(err)
	if len(all) != 1 {
		r.fail(errors.New("its otpauth-migration link does not hold exactly one account"))
		return
	}
	r.OTP = append(r.OTP, all[0].URI)
}

// adoptBareSeeds reads Authelia's "secret" as a seed, which the columns beside it show it to be.
func (c *columns) adoptBareSeeds(header textfile.Header) {
	if header.Index("secret") < 0 || header.Index("digits", "period") < 0 {
		return
	}
	c.adopt("secret", "otp")
	for _, name := range []string{"type", "algorithm", "digits", "period", "counter"} {
		c.adopt(name, "otp_"+name)
	}
}
