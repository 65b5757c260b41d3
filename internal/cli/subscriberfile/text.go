package subscriberfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"iter"

	"github.com/keyward/keyward/internal/cli/spool"
	"github.com/keyward/keyward/internal/files/textfile"
)

// maxRecord is the most of a line, an LDIF record or a JSON value that is held.
// It has room for a photograph.
const maxRecord = 8 << 20

// A source is a file's text, which can be read more than once.
type source struct {
	spool.Spool
	// err is why lines stopped early.
	err error
}

func (s *source) fill(in io.Reader, charset string) error {
	if err := textfile.CheckSize(in, MaxSize); err != nil {
		return err
	}
	limited := &io.LimitedReader{R: in, N: MaxSize + 1}
	raw := bufio.NewReader(limited)
	head, err := raw.Peek(headSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := foreignBinary(head); err != nil {
		return err
	}
	text, err := textfile.NewReader(raw, charset)
	if err == nil {
		_, err = io.Copy(s, text)
	}
	if limited.N == 0 {
		return textfile.TooLarge(MaxSize)
	}
	return err
}

// lines yields each line without its end, cut just beyond maxRecord. A line
// lasts until the next.
func (s *source) lines() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var line []byte
		for text := s.From(0); ; {
			part, err := text.ReadSlice('\n')
			if len(line) <= maxRecord {
				line = append(line, part...)
			}
			switch {
			case errors.Is(err, bufio.ErrBufferFull):
				continue
			case err != nil && !errors.Is(err, io.EOF):
				s.err = err
				return
			case len(line) == 0 || !yield(bytes.TrimSuffix(line, []byte("\n"))):
				return
			}
			line = line[:0]
		}
	}
}

// content yields the lines that are neither blank nor comments, trimmed and with their numbers.
func (s *source) content() iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		number := 0
		for line := range s.lines() {
			number++
			if line = bytes.TrimSpace(line); len(line) > 0 && !isComment(line) && !yield(number, line) {
				return
			}
		}
	}
}

// firstLine passes over blank lines and comments, which LDIF may fold.
func (s *source) firstLine() []byte {
	comment := false
	for line := range s.lines() {
		comment = isComment(line) || comment && bytes.HasPrefix(line, []byte(" "))
		if line = bytes.TrimSpace(line); !comment && len(line) > 0 {
			return line
		}
	}
	return nil
}

func isComment(line []byte) bool {
	return bytes.HasPrefix(line, []byte("#")) || bytes.HasPrefix(line, []byte("//"))
}
