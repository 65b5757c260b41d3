package tokenfile

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// The YubiKey Personalization Tool logs in two forms:
//
//	Yubico:      serial, public ID, counter or private ID, seed, access code, time
//	traditional: mode, time, slot, public ID, private ID, seed, 5 more, digits, counter, 5 more
//
// The access code guards the key's configuration, and has no part in a login.
const yubicoColumns = 18

var (
	yubicoModes = []string{"oathhotp", "yubicootp", "staticpassword", "challengeresponse", "configurationupdate", "configurationswap"}

	errYubicoOTP = errors.New("it is a Yubico OTP, which is not supported: program the key for OATH-HOTP, or bind it as a security key")
)

// yubicoMode is empty unless the row is in the traditional form.
func yubicoMode(row textfile.Row) string {
	mode, _, _ := strings.Cut(row.Cells[0], ":")
	if mode = textfile.Fold(mode); slices.Contains(yubicoModes, mode) {
		return mode
	}
	return ""
}

func isYubicoRow(row textfile.Row) bool {
	return len(row.Cells) >= 6 && (yubicoMode(row) != "" || len(row.Cells[3]) >= 32 && readsAs(otpseed.Hex, row.Cells[3]))
}

func yubicoDraft(row textfile.Row) draft {
	var f fields
	var publicID, seed, counter string
	// A YubiKey's slots know no other hash.
	d := draft{Token: otpseed.Token{Manufacturer: "Yubico", Params: otp.Params{Algorithm: otp.SHA1}}, counted: true}
	switch cells := row.Cells; yubicoMode(row) {
	case "":
		d.Serial, publicID, counter, seed = f.serial(cells[0]), cells[1], cells[2], cells[3]
		// This form writes a slot for HMAC challenges just as one for HOTP that starts at 0.
		d.usual.Kind = otp.HOTP
		if counter == "" {
			f.Fail(errors.New("it is a YubiKey's static password or challenge slot, not a token"))
		}
		if len(seed) == 32 { // an AES key
			f.Fail(errYubicoOTP)
		}
	case "oathhotp":
		publicID, seed, counter = cells[3], cells[5], cells[12]
		d.Params.Kind, d.Params.Digits, d.counted = otp.HOTP, f.Small("number of digits", cells[11]), counter != ""
	case "yubicootp":
		f.Fail(errYubicoOTP)
	default:
		f.Fail(errors.New("it is a YubiKey's static password, challenge slot or change of settings, not a token"))
	}
	if publicID != "" {
		f.Fail(errors.New("the YubiKey types a token identifier before each code, which is not supported: program it without one"))
	}
	d.Seed, d.Counter = f.Seed(otpseed.Hex, seed), f.Count("counter", counter)
	d.skip = f.Err
	return d
}
