package federation

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// Abridge says how much it leaves out, so that a long list cannot hide an entry.
func Abridge(list []string) string {
	const limit = 4096
	size := 0
	for i, entry := range list {
		if size += len(entry) + 1; size > limit {
			return fmt.Sprintf("%s and %d more", strings.Join(list[:i], " "), len(list)-i)
		}
	}
	return strings.Join(list, " ")
}

// Fingerprint is how the audit log names a key, a certificate or a signed message.
func Fingerprint(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// quoteAll writes a list whose entries may hold commas and spaces, so that no entry can pass for two.
func quoteAll(list []string) string {
	quoted := make([]string, len(list))
	for i, entry := range list {
		quoted[i] = strconv.Quote(entry)
	}
	return strings.Join(quoted, " ")
}

// unquoteAll reads what quoteAll wrote. Any other text is an empty list.
func unquoteAll(text string) (list []string) {
	for {
		quoted, err := strconv.QuotedPrefix(text)
		if err != nil {
			return list
		}
		entry, _ := strconv.Unquote(quoted) // QuotedPrefix has checked it
		list, text = append(list, entry), strings.TrimPrefix(text[len(quoted):], " ")
	}
}
