package password

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/go-crypt/x/yescrypt"

	"github.com/keyward/keyward/hsm"
)

// No error quotes the text, which may be a password in the clear.
var (
	errUnknownHash = errors.New("it is not a bcrypt, Argon2, PBKDF2 or other hash in a known spelling")
	errDamagedHash = errors.New("it is cut short or damaged")
)

const cryptAlphabet = "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"

// ParseLegacy reads a bcrypt, Argon2, yescrypt, PBKDF2, SHA-crypt, MD5-crypt,
// phpass or SSHA hash as crypt(3), OpenLDAP, 389-ds, Django, passlib, WordPress,
// Drupal or ASP.NET Identity writes it, and refuses one that costs too much to
// verify. For a hash of another scheme the error wraps an [*UnknownScheme].
// The caller wipes the digest.
func ParseLegacy(encoded string) (l Legacy, digest hsm.Secret, err error) {
	p := &hashParser{}
	p.parse(strings.TrimSpace(encoded))
	if errors.Is(p.err, errUnknownHash) {
		if name := schemeName(strings.TrimSpace(encoded)); name != "" {
			p.err = &UnknownScheme{Name: name}
		}
	}
	p.Size = len(p.digest)
	if p.err == nil {
		p.err = p.validate()
	}
	if p.err != nil {
		p.digest.Wipe()
		return Legacy{}, nil, fmt.Errorf("the password hash cannot be used: %w", p.err)
	}
	return p.Legacy, p.digest, nil
}

// A hashParser remembers the first thing that is wrong.
type hashParser struct {
	Legacy
	digest hsm.Secret
	err    error
}

func (p *hashParser) fail(err error) { p.err = cmp.Or(p.err, err) }

func (p *hashParser) require(ok bool) bool {
	if !ok {
		p.fail(errDamagedHash)
	}
	return ok
}

func (p *hashParser) parse(text string) {
	if tag, rest, ok := strings.Cut(text, "}"); ok && strings.HasPrefix(tag, "{") {
		if !strings.HasPrefix(rest, "$") {
			p.ldap(strings.ToLower(tag[1:]), rest)
			return
		}
		text = rest // {CRYPT}, {ARGON2} and their like only wrap
	}
	name, rest, found := strings.Cut(text, "$")
	if !found {
		p.aspNet(text)
		return
	}
	switch name {
	case "", "argon2":
		p.modular(rest)
	case "bcrypt", "bcrypt_sha256":
		if p.modular(strings.TrimPrefix(rest, "$")); p.require(p.Scheme == schemeBcrypt) && name != "bcrypt" {
			p.Scheme = schemeDjango
		}
	case "pbkdf2_sha1", "pbkdf2_sha256":
		p.pbkdf2(strings.TrimPrefix(name, "pbkdf2_"), rest, func(salt string) []byte { return []byte(salt) })
	default:
		p.fail(errUnknownHash)
	}
}

func (p *hashParser) ldap(tag, rest string) {
	switch tag {
	case "pbkdf2", "pbkdf2-sha1", "pbkdf2-sha256", "pbkdf2-sha512":
		p.modular(tag + "$" + rest)
	case "pbkdf2_sha256":
		// 389-ds writes 256 bytes of output. Each block costs as much as the
		// first, and the first alone proves the password.
		const saltEnd, size = 4 + 64, 4 + 64 + 256
		if raw := p.base64(rest); p.require(len(raw) == size) {
			p.Scheme, p.Hash, p.Cost = schemePBKDF2, "sha256", binary.BigEndian.Uint32(raw)
			p.Salt, p.digest = raw[4:saltEnd:saltEnd], raw[saltEnd:saltEnd+sha256.Size]
			clear(raw[saltEnd+sha256.Size:])
		}
	case "ssha", "ssha256", "ssha384", "ssha512", "sha", "sha256", "sha384", "sha512":
		p.Scheme, p.Hash = schemeSSHA, "sha"+cmp.Or(strings.TrimLeft(tag, "sha"), "1")
		raw, size := p.base64(rest), p.newHash()().Size()
		// The salt's length is not written, so only the padding can show a cut.
		if salted := tag[1] == 's'; p.require(len(rest)%4 == 0 && len(raw) >= size && salted == (len(raw) > size)) {
			p.digest, p.Salt = raw[:size:size], raw[size:]
		}
	default:
		p.fail(errUnknownHash)
	}
}

// modular reads what follows the first "$" of the modular crypt format.
func (p *hashParser) modular(text string) {
	id, rest, _ := strings.Cut(text, "$")
	switch id {
	case "2a", "2b", "2y":
		cost, both, _ := strings.Cut(rest, "$")
		p.bcrypt(schemeBcrypt, cost, both)
	case "bcrypt-sha256":
		settings, both, _ := strings.Cut(rest, "$")
		scheme := schemePasslib1
		if strings.HasPrefix(settings, "v=2,") {
			scheme = schemePasslib2
		}
		p.bcrypt(scheme, settings[strings.LastIndexAny(settings, ",=")+1:], strings.Replace(both, "$", "", 1))
	case "wp":
		if rest, ok := strings.CutPrefix(rest, "2y$"); p.require(ok) {
			cost, both, _ := strings.Cut(rest, "$")
			p.bcrypt(schemeWordPress, cost, both)
		}
	case "1":
		p.md5Crypt(schemeMD5Crypt, rest)
	case "apr1":
		p.md5Crypt(schemeApache, rest)
	case "P", "H":
		p.phpass(schemePhpass, 22, rest)
	case "S":
		p.phpass(schemeDrupal, drupalLength, rest)
	case "y":
		p.yescrypt(rest)
	case "5":
		p.shaCrypt("sha256", 43, rest)
	case "6":
		p.shaCrypt("sha512", 86, rest)
	case schemeArgon2id, schemeArgon2i, schemeArgon2d:
		p.argon2(id, rest)
	case "pbkdf2", "pbkdf2-sha1", "pbkdf2-sha256", "pbkdf2-sha512":
		p.pbkdf2(cmp.Or(strings.TrimPrefix(id[len("pbkdf2"):], "-"), "sha1"), rest, p.base64)
	default:
		p.fail(errUnknownHash)
	}
}

func (p *hashParser) bcrypt(scheme, cost, both string) {
	const saltLength, digestLength = 22, 31
	p.Scheme, p.Cost = scheme, p.number(cost)
	if p.require(cryptText(both, saltLength+digestLength)) {
		p.Salt, p.digest = []byte(both[:saltLength]), []byte(both[saltLength:])
	}
}

func (p *hashParser) shaCrypt(hash string, length int, text string) {
	p.Scheme, p.Hash, p.Cost = schemeSHACrypt, hash, 5000
	if rest, ok := strings.CutPrefix(text, "rounds="); ok {
		var rounds string
		rounds, text, _ = strings.Cut(rest, "$")
		p.Cost = p.number(rounds)
	}
	salt, digest, _ := strings.Cut(text, "$")
	p.Salt, p.digest = []byte(salt), []byte(digest)
	p.require(len(salt) <= 16 && cryptText(digest, length))
}

func (p *hashParser) md5Crypt(scheme, text string) {
	salt, digest, _ := strings.Cut(text, "$")
	p.Scheme, p.Salt, p.digest = scheme, []byte(salt), []byte(digest)
	p.require(len(salt) <= 8 && cryptText(digest, 22))
}

// phpass reads one character of cost, eight of salt, and the digest.
func (p *hashParser) phpass(scheme string, length int, text string) {
	if p.require(cryptText(text, 9+length)) {
		p.Scheme, p.Cost, p.Salt, p.digest = scheme, cryptDigit(text[0]), []byte(text[1:9]), []byte(text[9:])
	}
}

// yescrypt reads the settings that libxcrypt makes: the default flavour "j", then N and r.
func (p *hashParser) yescrypt(text string) {
	parts := strings.Split(text, "$")
	if !p.require(len(parts) == 3 && cryptText(parts[2], 43)) {
		return
	}
	settings := parts[0]
	if !cryptText(settings, 3) || settings[0] != 'j' || cryptDigit(settings[2]) >= 32 {
		p.fail(&UnknownScheme{Name: "yescrypt with settings that libxcrypt does not make"})
		return
	}
	logN, r := cryptDigit(settings[1])+1, cryptDigit(settings[2])+1
	p.Scheme, p.Cost, p.MemoryKiB = schemeYescrypt, logN, r<<min(logN, 24)/8
	p.Salt, p.digest = yescrypt.Decode64([]byte(parts[1])), yescrypt.Decode64([]byte(parts[2]))
	p.require(p.Salt != nil)
}

// aspNet reads ASP.NET Identity's hashes, which are bare base64. Version 2 is a
// zero, the salt and the digest. Version 3 is a one, then the hash function, the
// rounds and the salt's length in four bytes each, the salt and the digest.
func (p *hashParser) aspNet(text string) {
	raw, err := base64.StdEncoding.DecodeString(text)
	switch {
	case err == nil && len(raw) == 1+16+32 && raw[0] == 0:
		p.Scheme, p.Hash, p.Cost, p.Salt, p.digest = schemePBKDF2, "sha1", 1000, raw[1:17:17], raw[17:]
	case strings.HasPrefix(text, "AQAAAA"):
		if !p.require(err == nil && len(raw) >= 13 && raw[4] <= 2) {
			return
		}
		p.Scheme, p.Hash, p.Cost = schemePBKDF2, []string{"sha1", "sha256", "sha512"}[raw[4]], binary.BigEndian.Uint32(raw[5:])
		if n, rest := binary.BigEndian.Uint32(raw[9:]), raw[13:]; p.require(n >= 16 && int64(n) < int64(len(rest))) {
			p.Salt, p.digest = rest[:n:n], rest[n:]
		}
	default:
		p.fail(errUnknownHash)
	}
}

func (p *hashParser) argon2(scheme, text string) {
	parts := strings.Split(text, "$")
	if parts[0] != "v=19" {
		p.fail(errors.New("only version 1.3 of Argon2 (v=19) is supported"))
	}
	if !p.require(len(parts) == 4) {
		return
	}
	p.Scheme, p.Salt, p.digest = scheme, p.base64(parts[2]), p.base64(parts[3])
	settings := map[string]*uint32{"m": &p.MemoryKiB, "t": &p.Cost, "p": &p.Lanes}
	for setting := range strings.SplitSeq(parts[1], ",") {
		name, value, _ := strings.Cut(setting, "=")
		if settings[name] == nil {
			p.fail(errors.New("it uses Argon2 with a secret key or associated data"))
			return
		}
		*settings[name] = p.number(value)
	}
	p.require(len(p.digest)%4 == 0)
}

// pbkdf2 takes the rounds bare, or as the PHC string format's "i=1000,l=32".
func (p *hashParser) pbkdf2(hash, text string, salt func(string) []byte) {
	if parts := strings.Split(text, "$"); p.require(len(parts) == 3) {
		rounds, _, _ := strings.Cut(strings.TrimPrefix(parts[0], "i="), ",l=")
		p.Scheme, p.Hash, p.Cost, p.Salt, p.digest = schemePBKDF2, hash, p.number(rounds), salt(parts[1]), p.base64(parts[2])
	}
}

func (p *hashParser) number(text string) uint32 {
	n, err := strconv.ParseUint(text, 10, 32)
	p.require(err == nil)
	return uint32(n)
}

// base64 also reads passlib's and OpenLDAP's variant, with "." for "+".
func (p *hashParser) base64(text string) []byte {
	raw, err := base64.RawStdEncoding.DecodeString(strings.ReplaceAll(strings.TrimRight(text, "="), ".", "+"))
	p.require(err == nil)
	return raw
}

func cryptText(text string, length int) bool {
	return len(text) == length && strings.Trim(text, cryptAlphabet) == ""
}

func cryptDigit(c byte) uint32 { return uint32(strings.IndexByte(cryptAlphabet, c)) }
