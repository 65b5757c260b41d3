package ldapentry

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
)

// Identifiers names the attributes that ID reads, in the order in which it prefers them.
func Identifiers() []string { return []string{"objectGUID", "ipaUniqueID", "nsUniqueId", "entryUUID"} }

// ID returns the identifier that the entry keeps through a rename or a move, in
// lower case, or "". If the preferred attribute is there and damaged, the next does not stand in.
func (e Entry) ID() string {
	for _, attribute := range Identifiers() {
		values := e.Values(attribute)
		if len(values) == 0 {
			continue
		}
		id := values[0]
		if raw := unquote(id); attribute == "objectGUID" && len(raw) == 16 {
			b := swapGUID([]byte(raw))
			id = fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
		}
		id = strings.ToLower(strings.Trim(id, "{} "))
		if _, ok := idBytes(id); !ok || len(values) > 1 {
			return ""
		}
		return id
	}
	return ""
}

// Stored undoes ID: it returns the value that a server keeps in the attribute, and false if id is no identifier.
func Stored(attribute, id string) (string, bool) {
	raw, ok := idBytes(id)
	if ok && fold(attribute) == "objectguid" {
		return string(swapGUID(raw)), true
	}
	return id, ok
}

// idBytes reads 32 hexadecimal digits. 389-ds puts its hyphens in other places than a UUID's.
func idBytes(id string) ([]byte, bool) {
	raw, err := hex.DecodeString(strings.ReplaceAll(id, "-", ""))
	return raw, err == nil && len(raw) == 16 && len(id) <= 36
}

// swapGUID turns round the first three fields, which Active Directory stores little-endian.
func swapGUID(b []byte) []byte {
	slices.Reverse(b[:4])
	slices.Reverse(b[4:6])
	slices.Reverse(b[6:8])
	return b
}

// unquote decodes csvde's X'0a1b', and returns anything else as it is.
func unquote(value string) string {
	if digits, ok := strings.CutPrefix(value, "X'"); ok && strings.HasSuffix(digits, "'") {
		if raw, err := hex.DecodeString(digits[:len(digits)-1]); err == nil {
			return string(raw)
		}
	}
	return value
}

// sid returns objectSid as S-1-5-…, or "".
func (e Entry) sid() string {
	value := unquote(e.Value("objectSid"))
	if strings.HasPrefix(value, "S-1-") {
		return value
	}
	raw := []byte(value)
	if len(raw) < 8 || raw[0] != 1 || len(raw) != 8+4*int(raw[1]) {
		return ""
	}
	sid := fmt.Appendf(nil, "S-1-%d", binary.BigEndian.Uint64(raw)&(1<<48-1))
	for part := range slices.Chunk(raw[8:], 4) {
		sid = fmt.Appendf(sid, "-%d", binary.LittleEndian.Uint32(part))
	}
	return string(sid)
}
