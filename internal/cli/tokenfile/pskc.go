package tokenfile

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// The elements of RFC 6030, matched by local name because vendors disagree
// about namespaces.
type (
	keyContainer struct {
		XMLName       xml.Name `xml:"KeyContainer"`
		Version       string   `xml:",attr"`
		EncryptionKey *encryptionKey
		MACMethod     macMethod
		Packages      []keyPackage `xml:"KeyPackage"`
		// Device is what the drafts had in place of KeyPackage.
		Device *struct{}
	}
	keyPackage struct {
		DeviceInfo struct{ Manufacturer, SerialNo, Model, StartDate, ExpiryDate string }
		Key        *pskcKey
	}
	pskcKey struct {
		ID        string `xml:"Id,attr"`
		Algorithm string `xml:",attr"`
		Issuer    string
		Suite     struct {
			Text     string `xml:",chardata"`
			HashAlgo string `xml:",attr"` // privacyIDEA's
		} `xml:"AlgorithmParameters>Suite"`
		ResponseFormat struct {
			Length      string `xml:",attr"`
			Encoding    string `xml:",attr"`
			CheckDigits bool   `xml:",attr"`
		} `xml:"AlgorithmParameters>ResponseFormat"`
		KeyReference string
		Data         struct{ Secret, Counter, Time, TimeInterval, TimeDrift pskcValue }
		Policy       keyPolicy
	}
	keyPolicy struct {
		StartDate, ExpiryDate string
		KeyUsage              []string
		PINPolicy             *struct {
			Mode string `xml:"PINUsageMode,attr"`
		}
		Others []struct{ XMLName xml.Name } `xml:",any"`
	}
	pskcValue struct {
		PlainValue     string
		EncryptedValue *encryptedValue
		ValueMAC       string
	}
)

// readPSKC takes a file whose names are in lower case for privacyIDEA's.
func (f *File) readPSKC(text []byte, lowerCase bool, opts Options) error {
	container, err := parseContainer(text)
	if err != nil {
		return err
	}
	protection := &protection{container: container, opts: opts}
	defer protection.wipe()
	keysOnDevice := map[string]int{}
	for _, p := range container.Packages {
		if p.Key != nil && p.Key.kind() != "" {
			keysOnDevice[otpseed.SerialKey(p.DeviceInfo.SerialNo)]++
		}
	}
	for i, p := range container.Packages {
		place := fmt.Sprintf("key package %d", i+1)
		d, err := p.draft(protection, keysOnDevice[otpseed.SerialKey(p.DeviceInfo.SerialNo)] > 1, lowerCase)
		if err != nil {
			return fmt.Errorf("%s: %w", place, err)
		}
		if err := f.add(place, d, opts); err != nil {
			return err
		}
	}
	return nil
}

func parseContainer(text []byte) (*keyContainer, error) {
	container, err := decodeXML[keyContainer](text, "PSKC")
	if err != nil {
		return nil, err
	}
	if container.Device != nil {
		return nil, errors.New("the file is a draft of PSKC that is older than RFC 6030" + askForPSKC)
	}
	if major, _, _ := strings.Cut(container.Version, "."); major != "1" && major != "" {
		return nil, fmt.Errorf("the file is PSKC version %.20q, and only version 1 is known", container.Version)
	}
	return container, nil
}

// draft fails only for what casts doubt on the whole file. A device that holds
// several keys gives each the serial "SERIAL/KEY-ID".
func (p keyPackage) draft(protection *protection, severalKeys, lowerCase bool) (draft, error) {
	device, key := p.DeviceInfo, p.Key
	token := otpseed.Token{
		Serial:       strings.TrimSpace(device.SerialNo),
		Manufacturer: strings.TrimSpace(device.Manufacturer),
		Model:        strings.TrimSpace(device.Model),
	}
	if key == nil {
		return draft{Token: token, skip: errors.New("it holds no key")}, nil
	}
	if id := strings.TrimSpace(key.ID); token.Serial == "" {
		token.Serial = id
	} else if severalKeys && id != "" {
		token.Serial += "/" + id
	}
	f := fields{otpseed.Fields{Err: key.unusable(protection)}}
	var failure error
	number := func(v pskcValue) string {
		text, err := protection.number(v)
		failure = cmp.Or(failure, err)
		return strings.TrimSpace(text)
	}
	if secret := key.Data.Secret; secret.EncryptedValue != nil {
		token.Seed, failure = protection.open(secret)
	} else {
		token.Seed = f.Seed(otpseed.Base64, secret.PlainValue)
	}
	token.Params = otp.Params{
		Kind:      key.kind(),
		Algorithm: key.algorithm(&f),
		Digits:    f.Small("number of digits", key.ResponseFormat.Length),
		Period:    f.Period(number(key.Data.TimeInterval)),
	}
	counter := number(key.Data.Counter)
	token.Counter = f.Count("counter", counter)
	var assumed []Assumption
	if drift := number(key.Data.TimeDrift); lowerCase || strings.TrimSpace(key.Issuer) == "privacyIDEA" {
		token.Drift = f.stepsIn(drift, token.Completed(protection.opts.Defaults).Params.Period)
	} else {
		token.Drift = f.Number("drift", drift)
	}
	// Vendors disagree about whether Time is the clock's reading at the factory or the moment that it counts from.
	if token.Params.Kind == otp.TOTP && strings.Trim(number(key.Data.Time), "0") != "" {
		assumed = []Assumption{{Parameter: "start of time", Value: "1970", Doubt: "the file gives a Time that is not 0"}}
	}
	// The key may be used only while both it and its device are valid.
	token.NotBefore = slices.MaxFunc([]time.Time{f.date("start date", device.StartDate), f.date("start date", key.Policy.StartDate)}, time.Time.Compare)
	for _, text := range []string{device.ExpiryDate, key.Policy.ExpiryDate} {
		if end := f.expiry(text); !end.IsZero() && (token.NotAfter.IsZero() || end.Before(token.NotAfter)) {
			token.NotAfter = end
		}
	}
	return draft{Token: token, skip: f.Err, counted: counter != "", assumed: assumed}, failure
}

// stepsIn reads privacyIDEA's drift, which is in seconds with a fraction. RFC 6030's is in steps.
func (f *fields) stepsIn(text string, period int) int64 {
	if text == "" || text == "None" || period == 0 {
		return 0
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(seconds) || math.Abs(seconds) > math.MaxInt32 {
		f.Fail(errors.New("its drift is not a number of seconds"))
		return 0
	}
	return int64(math.Round(seconds / float64(period)))
}

func (k *pskcKey) algorithm(f *fields) otp.Algorithm {
	text, attribute := f.Algorithm(k.Suite.Text), f.Algorithm(k.Suite.HashAlgo)
	if text != "" && attribute != "" && text != attribute {
		f.Fail(errors.New("its Suite names two hashes"))
	}
	return cmp.Or(text, attribute)
}

func (k *pskcKey) kind() otp.Kind {
	if kind := otp.Kind(algorithmName(k.Algorithm)); kind == otp.TOTP || kind == otp.HOTP {
		return kind
	}
	return ""
}

// algorithmName returns the last word of an algorithm's URI.
func algorithmName(uri string) string {
	return strings.ToLower(strings.TrimSpace(uri[strings.LastIndexAny(uri, ":#/")+1:]))
}

func (k *pskcKey) unusable(protection *protection) error {
	secret, format, policy := k.Data.Secret, k.ResponseFormat, k.Policy
	plain := strings.TrimSpace(secret.PlainValue) != ""
	switch {
	case algorithmName(k.Algorithm) == "pin":
		return errors.New("it is a PIN, not a token")
	case k.Algorithm == "" && protection.opts.Defaults.Kind == "":
		return errors.New("it names no algorithm")
	case k.Algorithm != "" && k.kind() == "":
		return fmt.Errorf("unsupported algorithm %.100q", k.Algorithm)
	case !plain && secret.EncryptedValue == nil && k.KeyReference != "":
		return fmt.Errorf("it holds no seed, only a reference to the key %.100q", strings.TrimSpace(k.KeyReference))
	case plain && protection.container.EncryptionKey != nil:
		return errors.New("its seed is in the clear in an encrypted file, so no MAC vouches for it")
	case format.CheckDigits || format.Encoding != "" && !strings.EqualFold(format.Encoding, "DECIMAL"):
		return errors.New("its codes are not plain decimal digits")
	case policy.PINPolicy != nil && policy.PINPolicy.Mode == "":
		return errors.New("its policy wants a PIN, and does not say that the token itself checks it")
	case policy.PINPolicy != nil && policy.PINPolicy.Mode != "Local":
		return errors.New("its PIN is part of each code, which is not supported")
	case len(policy.KeyUsage) > 0 && !slices.ContainsFunc(policy.KeyUsage, func(u string) bool { return strings.TrimSpace(u) == "OTP" }):
		return errors.New("its policy does not allow use for one-time passwords")
	case len(policy.Others) > 0:
		// RFC 6030 section 5 forbids using a key whose policy is not understood.
		return fmt.Errorf("its policy has a rule that cannot be enforced: %.100q", policy.Others[0].XMLName.Local)
	}
	return nil
}
