package otpseed

import (
	"cmp"
	"errors"
	"net/url"
	"strings"

	"github.com/keyward/keyward/authenticators/otp"
)

// ParseURI takes the serial from a "serial" parameter, or else from the label.
func ParseURI(line string) (Token, error) {
	uri, err := url.Parse(line)
	if err == nil && uri.Scheme == "otpauth-migration" {
		return Token{}, errors.New("it is an app's otpauth-migration export, not an otpauth URI")
	}
	if err != nil || uri.Scheme != "otpauth" {
		return Token{}, errors.New("it is not an otpauth URI")
	}
	query, err := url.ParseQuery(strings.ReplaceAll(uri.RawQuery, "&amp;", "&"))
	if err != nil || uri.Fragment != "" {
		return Token{}, errors.New("its parameters are not properly escaped")
	}
	var f Fields
	values := map[string]string{}
	for name, all := range query {
		if _, repeated := values[strings.ToLower(name)]; repeated || len(all) > 1 {
			f.Fail(errors.New("it gives a parameter twice"))
		}
		values[strings.ToLower(name)] = strings.TrimSpace(all[0])
	}
	if values["pin"] != "" || values["encoder"] != "" {
		f.Fail(errors.New("it has a PIN, or codes that are not plain decimal digits"))
	}
	issuer, account, found := strings.Cut(strings.TrimPrefix(uri.Path, "/"), ":")
	if !found {
		issuer, account = "", issuer
	}
	token := Token{
		Serial:       cmp.Or(values["serial"], strings.TrimSpace(account)),
		Manufacturer: cmp.Or(values["issuer"], strings.TrimSpace(issuer)),
		Params: otp.Params{
			Kind:      f.Kind(uri.Host),
			Algorithm: f.Algorithm(values["algorithm"]),
			Digits:    f.Small("number of digits", values["digits"]),
			Period:    f.Period(values["period"]),
		},
		Counter: f.Count("counter", values["counter"]),
		Seed:    f.Seed(Base32, values["secret"]),
	}
	return token, f.Err
}

// ReadApp reads the otpauth URI of an authenticator that has no serial.
func ReadApp(uri string) (Token, error) {
	token, err := ParseURI(uri)
	token.Serial, token.Manufacturer = "app", ""
	token = token.Completed(otp.Params{})
	if err := cmp.Or(err, token.Validate()); err != nil {
		token.Seed.Wipe()
		return Token{}, err
	}
	return token, nil
}
