package password

import (
	"bytes"
	"crypto/md5"
	"hash"

	"github.com/go-crypt/x/base64"
)

// This file has the two loops of hashing that go-crypt lacks.

// drupalLength is how many characters of its digest Drupal keeps.
const drupalLength = 43

// phpass returns the digest as text.
func phpass(h hash.Hash, password, salt []byte, logRounds uint32) []byte {
	sum := bytes.Clone(salt)
	for range 1 + 1<<logRounds {
		h.Reset()
		h.Write(sum)
		h.Write(password)
		sum = h.Sum(sum[:0])
	}
	defer clear(sum)
	return base64.EncodeCrypt(sum)
}

// apacheMD5 is MD5-crypt with "$apr1$" where go-crypt always hashes "$1$". It returns the digest as text.
func apacheMD5(password, salt []byte) []byte {
	h := md5.New()
	digest := func(parts ...[]byte) []byte {
		h.Reset()
		for _, part := range parts {
			h.Write(part)
		}
		return h.Sum(nil)
	}
	filler := bytes.Repeat(digest(password, salt, password), len(password)/md5.Size+1)
	first := [][]byte{password, []byte("$apr1$"), salt, filler[:len(password)]}
	for n := len(password); n > 0; n /= 2 {
		if n%2 == 1 {
			first = append(first, []byte{0})
		} else {
			first = append(first, password[:1])
		}
	}
	sum := digest(first...)
	for round := range 1000 {
		parts := [4][]byte{sum, salt, password, password}
		if round%2 == 1 {
			parts[0], parts[3] = password, sum
		}
		if round%3 == 0 {
			parts[1] = nil
		}
		if round%7 == 0 {
			parts[2] = nil
		}
		sum = digest(parts[:]...)
	}
	var shuffled []byte
	for _, i := range []int{12, 6, 0, 13, 7, 1, 14, 8, 2, 15, 9, 3, 5, 10, 4, 11} {
		shuffled = append(shuffled, sum[i])
	}
	return base64.EncodeCrypt(shuffled)
}
