package subscriberfile

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

// addIPATokens gives a person their FreeIPA tokens, and takes those off the list of the unclaimed.
func (d *related) addIPATokens(r *row) error {
	if len(d.byOwner.entries) == 0 {
		return nil
	}
	owner := ldapentry.FoldDN(r.directory.DN)
	place, more := d.byOwner.get(owner)
	d.byOwner.remove(owner)
	for more {
		token, err := d.at(place)
		if err != nil {
			return err
		}
		r.addIPAToken(token)
		place, more = token.Previous-1, token.Previous > 0
	}
	return nil
}

func (r *row) addIPAToken(k kept) {
	start, hasStart := ldapentry.ParseTime(k.value("ipatokenNotBefore"))
	disabled := k.value("ipatokenDisabled")
	switch {
	case k.value("ipatokenOTPkey") == "":
		r.lose("a token whose key is not in the export")
	case disabled != "" && !strings.EqualFold(disabled, "false"):
		r.lose("a disabled token")
	case k.value("ipatokenNotAfter") != "" || k.value("ipatokenNotBefore") != "" && (!hasStart || start.After(r.now)):
		r.lose("a token that has an end date or has not begun, which only keyward token import can keep")
	default:
		s := seed{
			kind: "totp", base32: toBase32(k.value("ipatokenOTPkey")), algorithm: k.value("ipatokenOTPalgorithm"),
			digits: k.value("ipatokenOTPdigits"), period: k.value("ipatokenTOTPtimeStep"), counter: k.value("ipatokenHOTPcounter"),
		}
		if s.counter != "" {
			s.kind = "hotp"
		}
		if offset, _ := strconv.Atoi(k.value("ipatokenTOTPclockOffset")); max(offset, -offset) > 30 { // seconds
			r.note(noteOffset)
		}
		r.addSeed(s)
	}
}

// addOATHToken follows slapo-otp(5) from a person to their token, and from there to its parameters.
func (d *related) addOATHToken(r *row, kind string) error {
	dn := r.directory.Value("oath" + kind + "Token")
	if dn == "" {
		return nil
	}
	token, tokenErr := d.find(dn)
	params, paramsErr := d.find(token.value("oath" + kind + "Params"))
	hashes := map[string]string{"1.2.840.113549.2.7": "SHA1", "1.2.840.113549.2.9": "SHA256", "1.2.840.113549.2.11": "SHA512"}
	s := seed{
		kind: kind, base32: toBase32(token.value("oathSecret")), algorithm: hashes[params.value("oathHMACAlgorithm")],
		digits: params.value("oathOTPLength"), period: params.value("oathTOTPTimeStepPeriod"),
	}
	if kind == "HOTP" {
		s.counter = r.following(cmp.Or(token.value("oathHOTPCounter"), "-1"))
	}
	if drift, _ := strconv.Atoi(token.value("oathTOTPTimeStepDrift")); max(drift, -drift) > 1 { // steps
		r.note(noteOffset)
	}
	if s.base32 == "" || s.algorithm == "" {
		r.lose("a token whose oathSecret or parameters are not in the export, or whose hash is not SHA-1, SHA-256 or SHA-512")
	} else {
		r.addSeed(s)
	}
	return cmp.Or(tokenErr, paramsErr)
}

// nameUnclaimed reports the owners of tokens who are not in the file, or whose seeds would vanish unseen.
func (d *related) nameUnclaimed(r *reader) error {
	for _, place := range slices.Sorted(maps.Values(d.byOwner.entries)) {
		token, err := d.at(int(place))
		if err != nil {
			return err
		}
		row := r.newRow()
		row.Username = strings.ToValidUTF8(token.value("ipatokenOwner"), "?")
		row.fail(errors.New("it is a token whose owner is not among the file's people: export both together"))
		if err := r.add(token.Line, row); err != nil {
			return err
		}
	}
	return nil
}
