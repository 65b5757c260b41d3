package notifier

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/files/strictoml"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/files/tlsfiles"
)

const maxFile = 1 << 20

// config is the notifier's own file. The daemon never reads it.
type config struct {
	Officers string          `toml:"officers"`
	SMTP     *smtpConfig     `toml:"smtp"`
	Gateways []gatewayConfig `toml:"gateway"`
	Logout   *logoutConfig   `toml:"logout"`
}

// Load reads a notifier's configuration, and the secrets and certificates that
// it names. The caller adds Outbox and Log.
func Load(path string) (n Notifier, err error) {
	var c config
	if err := strictoml.ReadFile(path, &c); err != nil {
		return n, err
	}
	if c.Officers != "" {
		if n.Officers, err = oob.Email.Address(c.Officers); err != nil {
			return n, fmt.Errorf("%s: officers: %w", path, err)
		}
	}
	if n.Routes, err = c.routes(directory(filepath.Dir(path))); err != nil {
		return n, fmt.Errorf("%s: %w", path, err)
	}
	return n, nil
}

func (c config) routes(dir directory) (Routes, error) {
	routes := Routes{}
	if c.SMTP != nil {
		sender, err := newMailer(*c.SMTP, dir)
		if err != nil {
			return nil, fmt.Errorf("smtp.%w", err)
		}
		routes[oob.Email] = sender
		if c.SMTP.SMSDomain != "" {
			routes[oob.SMS] = sender
		}
	}
	for i, g := range c.Gateways {
		sender, err := newGateway(g, dir)
		if err != nil {
			return nil, fmt.Errorf("gateway %d: %w", i+1, err)
		}
		for _, channel := range g.Channels {
			if routes[channel] != nil {
				return nil, fmt.Errorf("gateway %d: channels: %s already has a route", i+1, channel)
			}
			routes[channel] = sender
		}
	}
	if len(routes) == 0 && c.Logout == nil {
		return nil, errors.New("there is nowhere to deliver: add an [smtp], a [[gateway]] or a [logout] section")
	}
	sender, err := newBackChannel(c.Logout, dir)
	if err != nil {
		return nil, fmt.Errorf("logout.ca_file: %w", err)
	}
	routes[logoutChannel] = sender
	return routes, nil
}

// connections checks a max_connections, which is nil if it was left out.
func connections(set *int, usual int) (int, error) {
	if set == nil {
		return usual, nil
	}
	if *set < 1 || *set > mostConnections {
		return 0, fmt.Errorf("max_connections is %d: use 1 to %d", *set, mostConnections)
	}
	return *set, nil
}

// A directory is where the configuration's relative paths start.
type directory string

func (d directory) place(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(string(d), path)
}

func (d directory) secret(path string) (hsm.Secret, error) {
	if path == "" {
		return nil, nil
	}
	text, err := textfile.ReadFile(d.place(path), maxFile, "")
	if err != nil {
		return nil, err
	}
	if text = bytes.TrimRight(text, "\n"); len(text) == 0 || bytes.ContainsRune(text, '\n') {
		return nil, fmt.Errorf("%s must hold exactly one line", path)
	}
	return text, nil
}

// trust accepts the authorities in a PEM file, or the system's if none is named.
func (d directory) trust(path, host string) (*tls.Config, error) {
	settings := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	if path == "" {
		return settings, nil
	}
	var err error
	if settings.RootCAs, err = tlsfiles.ReadAuthorities(d.place(path)); err != nil {
		return nil, err
	}
	return settings, nil
}

// loopback reports whether a host is this machine, the only one that may be
// sent a code in the clear.
func loopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
