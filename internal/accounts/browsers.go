package accounts

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/keyward/keyward/hsm"
)

// maxBrowsers is how many a subscriber is known by. The longest unused makes way.
const maxBrowsers = 10

// placeMark begins the digest of a place.
const placeMark = "@"

// Knows reports whether the subscriber has logged in from a browser.
func (s *Subscriber) Knows(browser hsm.Secret) bool {
	digest := s.browserDigest(browser)
	return len(browser) > 0 && (slices.Contains(s.Browsers, digest) || slices.Contains(s.Browsers, placeMark+digest))
}

// Meet notes a login from a browser, if the front end named one.
func (s *Subscriber) Meet(browser hsm.Secret) {
	if len(browser) > 0 {
		s.meet(s.browserDigest(browser))
	}
}

// MeetPlace is Meet for the address that a login without a browser came from.
func (s *Subscriber) MeetPlace(place hsm.Secret) { s.meet(placeMark + s.browserDigest(place)) }

// ForgetPlace follows a wrong guess from a place, which others may share. It forgets no browser.
func (s *Subscriber) ForgetPlace(place hsm.Secret) {
	digest := placeMark + s.browserDigest(place)
	s.Browsers = slices.DeleteFunc(s.Browsers, func(d string) bool { return d == digest })
}

// meet counts browsers and places apart, so that someone who travels keeps their browsers.
func (s *Subscriber) meet(digest string) {
	var alike, others []string
	for _, d := range s.Browsers {
		if strings.HasPrefix(d, placeMark) != strings.HasPrefix(digest, placeMark) {
			others = append(others, d)
		} else if d != digest {
			alike = append(alike, d)
		}
	}
	s.Browsers = slices.Concat(others, alike[max(0, len(alike)-maxBrowsers+1):], []string{digest})
}

// browserDigest differs between subscribers, so the records do not show who shares a browser.
func (s *Subscriber) browserDigest(browser hsm.Secret) string {
	sum := sha256.Sum256(append([]byte(s.ID), browser...))
	return base64.RawURLEncoding.EncodeToString(sum[:12])
}
