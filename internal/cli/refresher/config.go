// Package refresher downloads what the daemon must keep current and may not fetch. It
// believes none of it: the daemon checks each file against what an officer has pinned.
package refresher

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"time"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/files/strictoml"
	"github.com/keyward/keyward/internal/files/tlsfiles"
)

const maxSources = 100

// A Kind is a sort of file. A new one needs a limit here, and a route for the refresher's role.
type Kind string

// The kinds.
const (
	SAML Kind = "saml"
	FIDO Kind = "fido"
)

// limit is the most bytes that the daemon takes, or 0 for an unknown kind.
func (k Kind) limit() int64 {
	switch k {
	case SAML:
		return 256 << 20
	case FIDO:
		return webauthn.MaxBlob
	}
	return 0
}

// A Source is one [[source]] of the config.
type Source struct {
	Kind Kind `toml:"kind"`
	// Name is the one that an officer gave a SAML source.
	Name string `toml:"name"`
	URL  string `toml:"url"`
	// CAFile, if set, replaces the system's authorities.
	CAFile  string           `toml:"ca_file"`
	Timeout *policy.Duration `toml:"timeout"`

	address *url.URL
	roots   *x509.CertPool
	limit   int64
}

func (s Source) String() string { return cmp.Or(s.Name, string(s.Kind)) }

// Verified reports whether TLS vouches for what is fetched.
func (s Source) Verified() bool { return s.address.Scheme == "https" }

// Load reads and checks a config.
func Load(path string) ([]Source, error) {
	var config struct {
		Sources []Source `toml:"source"`
	}
	if err := strictoml.ReadFile(path, &config); err != nil {
		return nil, err
	}
	if n := len(config.Sources); n == 0 || n > maxSources {
		return nil, fmt.Errorf("%s has %d sources: give 1 to %d, each under [[source]]", path, n, maxSources)
	}
	for i := range config.Sources {
		if err := config.Sources[i].resolve(filepath.Dir(path)); err != nil {
			return nil, fmt.Errorf("%s: source %d: %w", path, i+1, err)
		}
	}
	return config.Sources, nil
}

// resolve never repeats the URL, which may hold a token.
func (s *Source) resolve(dir string) (err error) {
	s.limit, s.Timeout = s.Kind.limit(), cmp.Or(s.Timeout, &policy.Duration{Duration: 10 * time.Minute})
	s.address, err = url.Parse(s.URL)
	switch {
	case s.limit == 0:
		return fmt.Errorf("kind is %.40q: use %s or %s", s.Kind, SAML, FIDO)
	case err != nil || s.address.Host == "" || s.address.Scheme != "https" && s.address.Scheme != "http" || len(s.URL) > 2048:
		return errors.New("url is not an https or http URL of at most 2048 bytes")
	case s.address.User != nil:
		return errors.New("url may not hold a username or password")
	case s.Timeout.Duration < time.Second || s.Timeout.Duration > 30*time.Minute:
		return errors.New(`timeout must be from "1s" to "30m"`)
	case s.Kind == SAML && samlidp.CheckSourceName(s.Name) != nil:
		return fmt.Errorf("name must be the one given to keyward relying-party import --source: %w", samlidp.CheckSourceName(s.Name))
	case s.CAFile == "":
		return nil
	case !s.Verified():
		return errors.New("ca_file needs an https url")
	case !filepath.IsAbs(s.CAFile):
		s.CAFile = filepath.Join(dir, s.CAFile)
	}
	s.roots, err = tlsfiles.ReadAuthorities(s.CAFile)
	return err
}
