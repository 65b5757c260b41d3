package tokenfile

import (
	"encoding/base32"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
)

// maxLink is far more than a QR code holds.
const maxLink = 64 << 10

var errDamagedLink = errors.New("the otpauth-migration link is cut short or damaged")

// A Migrated is one account of an authenticator app's export.
type Migrated struct {
	Name, Issuer string
	// URI is an otpauth URI that states every parameter, and holds the seed. One
	// that Keyward cannot use, such as MD5, is refused by whatever reads the URI.
	URI string
}

func isMigration(link string) bool {
	return strings.HasPrefix(strings.ToLower(link), "otpauth-migration:")
}

// ReadMigration reads an otpauth-migration link, as Google Authenticator exports them.
func ReadMigration(link string) ([]Migrated, error) {
	payload, err := migrationPayload(strings.TrimSpace(link))
	if err != nil {
		return nil, err
	}
	defer clear(payload)
	export, err := readMessage(payload)
	if err != nil {
		return nil, err
	}
	var accounts []Migrated
	for _, raw := range export.bytes[1] {
		account, err := readMessage(raw)
		if err != nil {
			return nil, err
		}
		accounts = append(accounts, migrated(account))
	}
	if len(accounts) == 0 {
		return nil, errors.New("the otpauth-migration link holds no account")
	}
	return accounts, nil
}

func migrationPayload(link string) ([]byte, error) {
	if len(link) > maxLink {
		return nil, fmt.Errorf("the otpauth-migration link has more than %d bytes", maxLink)
	}
	uri, err := url.Parse(link)
	if err != nil || !isMigration(link) {
		return nil, errors.New("it is not an otpauth-migration link")
	}
	query, err := url.ParseQuery(uri.RawQuery)
	if err != nil || len(query["data"]) != 1 {
		return nil, errDamagedLink
	}
	// A scanner may have undone the escaping, so that "+" reads as a space.
	data := strings.NewReplacer(" ", "+", "-", "+", "_", "/", "=", "").Replace(query.Get("data"))
	payload, err := base64.RawStdEncoding.DecodeString(data)
	if err != nil {
		return nil, errDamagedLink
	}
	return payload, nil
}

// migrated reads the message OtpParameters. The format has no period: it is always 30 s.
func migrated(account message) Migrated {
	const secret, name, issuer, algorithm, digits, kind, counter = 1, 2, 3, 4, 5, 6, 7
	// An absent choice is zero, which the app reads as the usual one.
	choice := func(field protowire.Number, names ...string) string {
		if n := account.numbers[field]; n < uint64(len(names)) {
			return names[n]
		}
		return "unknown"
	}
	m := Migrated{Name: string(account.last(name)), Issuer: string(account.last(issuer))}
	query := url.Values{
		"secret":    {base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(account.last(secret))},
		"algorithm": {choice(algorithm, "SHA1", "SHA1", "SHA256", "SHA512", "MD5")},
		"digits":    {choice(digits, "6", "6", "8", "7")},
	}
	uri := url.URL{Scheme: "otpauth", Host: choice(kind, "totp", "hotp", "totp"), Path: "/" + m.Name}
	if uri.Host == "hotp" {
		query.Set("counter", strconv.FormatUint(account.numbers[counter], 10))
	} else {
		query.Set("period", "30")
	}
	if m.Issuer != "" {
		query.Set("issuer", m.Issuer)
	}
	uri.RawQuery = query.Encode()
	m.URI = uri.String()
	return m
}

// A message holds the fields of a protocol buffer, by number.
type message struct {
	numbers map[protowire.Number]uint64
	bytes   map[protowire.Number][][]byte
}

func (m message) last(field protowire.Number) []byte {
	if all := m.bytes[field]; len(all) > 0 {
		return all[len(all)-1]
	}
	return nil
}

func readMessage(raw []byte) (message, error) {
	m := message{numbers: map[protowire.Number]uint64{}, bytes: map[protowire.Number][][]byte{}}
	for len(raw) > 0 {
		field, kind, size := protowire.ConsumeField(raw)
		if size < 0 {
			return message{}, errDamagedLink
		}
		_, _, tagSize := protowire.ConsumeTag(raw)
		if kind == protowire.VarintType {
			m.numbers[field], _ = protowire.ConsumeVarint(raw[tagSize:])
		}
		if kind == protowire.BytesType {
			value, _ := protowire.ConsumeBytes(raw[tagSize:])
			m.bytes[field] = append(m.bytes[field], value)
		}
		raw = raw[size:]
	}
	return m, nil
}
