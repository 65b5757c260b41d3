package ldapdir

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/files/strictoml"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/files/tlsfiles"
	"github.com/keyward/keyward/internal/freetext"
)

const maxServers, maxPasswordFile = 16, 4096

// config is the process's own file. The daemon never reads it.
type config struct {
	Kind             kind         `toml:"kind"`
	Servers          []string     `toml:"servers"`
	CAFile           string       `toml:"ca_file"`
	BindDN           string       `toml:"bind_dn"`
	PasswordFile     string       `toml:"password_file"`
	Base             string       `toml:"base"`
	Interval         string       `toml:"interval"`
	ConnectTimeout   string       `toml:"connect_timeout"`
	RequestTimeout   string       `toml:"request_timeout"`
	SuspendUnmatched bool         `toml:"suspend_unmatched"`
	People           peopleConfig `toml:"people"`
	Groups           groupsConfig `toml:"groups"`
}

type peopleConfig struct {
	Bases       []string  `toml:"bases"`
	Filter      string    `toml:"filter"`
	Username    string    `toml:"username"`
	Identifier  string    `toml:"identifier"`
	Attributes  *[]string `toml:"attributes"`
	IgnoreMarks []string  `toml:"ignore_marks"`
}

type groupsConfig struct {
	Follow bool     `toml:"follow"`
	Bases  []string `toml:"bases"`
	Filter string   `toml:"filter"`
}

// Load reads a configuration, and the password and authorities that it names. It calls no server.
func Load(path string) (*Directory, error) {
	c := config{Interval: "20s", ConnectTimeout: "5s", RequestTimeout: "30s", Groups: groupsConfig{Follow: true}}
	if err := strictoml.ReadFile(path, &c); err != nil {
		return nil, err
	}
	usual, known := c.Kind.defaults()
	if !known {
		return nil, fmt.Errorf("%s: kind must be %s, %s, %s or %s", path, openLDAP, ds389, freeIPA, activeDirectory)
	}
	d := &Directory{SuspendUnmatched: c.SuspendUnmatched, kind: c.Kind, limits: usualLimits()}
	err := cmp.Or(d.setServers(c, filepath.Dir(path)), d.setTimes(c), d.setScopes(c, usual), d.setPeople(c.People, usual))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return d, nil
}

func (d *Directory) setServers(c config, dir string) (err error) {
	place := func(path string) string {
		if filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(dir, path)
	}
	var authorities *x509.CertPool
	if c.CAFile != "" {
		if authorities, err = tlsfiles.ReadAuthorities(place(c.CAFile)); err != nil {
			return err
		}
	}
	if len(c.Servers) == 0 || len(c.Servers) > maxServers {
		return fmt.Errorf(`servers must list 1 to %d, as in ["ldaps://ldap.example.org"]`, maxServers)
	}
	for i, address := range c.Servers {
		s, err := parseServer(address, authorities)
		if err != nil {
			return fmt.Errorf("servers, number %d: %w", i+1, err)
		}
		d.servers = append(d.servers, s)
	}
	// Not parsed: Active Directory also takes name@domain.
	if err := freetext.CheckLine("bind_dn", c.BindDN, 1024); err != nil {
		return err
	}
	if c.PasswordFile == "" {
		return errors.New("password_file is missing")
	}
	d.bindDN = c.BindDN
	if d.password, err = readPassword(place(c.PasswordFile)); err != nil {
		return fmt.Errorf("password_file: %w", err)
	}
	return nil
}

// readPassword refuses an empty password, with which a bind would succeed as nobody.
func readPassword(path string) (hsm.Secret, error) {
	text, err := textfile.ReadFile(path, maxPasswordFile, "")
	if err != nil {
		return nil, err
	}
	lines := slices.DeleteFunc(bytes.Split(text, []byte("\n")), func(line []byte) bool { return len(bytes.TrimSpace(line)) == 0 })
	if len(lines) != 1 || bytes.IndexByte(text, 0) >= 0 {
		return nil, fmt.Errorf("%s must hold the password, on exactly one line", path)
	}
	return lines[0], nil
}

func (d *Directory) setTimes(c config) error {
	set := func(into *time.Duration, key, text string, most time.Duration) (err error) {
		if *into, err = time.ParseDuration(text); err != nil || *into < time.Second || *into > most {
			return fmt.Errorf(`%s must be from 1s to %dm, with its unit, as in "20s"`, key, most/time.Minute)
		}
		return nil
	}
	return cmp.Or(
		set(&d.Interval, "interval", c.Interval, time.Hour),
		set(&d.connectTimeout, "connect_timeout", c.ConnectTimeout, time.Minute),
		set(&d.requestTimeout, "request_timeout", c.RequestTimeout, d.limits.pass),
	)
}

func (d *Directory) setScopes(c config, usual defaults) (err error) {
	if !isDN(c.Base) {
		return errors.New(`base must be the directory's suffix, as in "dc=example,dc=org"`)
	}
	d.base = c.Base
	if d.people, err = newScope("people", c.People.Bases, usual.peopleIn+c.Base, cmp.Or(c.People.Filter, usual.people)); err != nil {
		return err
	}
	if c.Groups.Follow {
		d.groups, err = newScope("groups", c.Groups.Bases, usual.groupsIn+c.Base, cmp.Or(c.Groups.Filter, usual.groups))
	}
	return err
}

func newScope(name string, bases []string, usualBase, filter string) (scope, error) {
	if len(bases) == 0 {
		bases = []string{usualBase}
	}
	if i := slices.IndexFunc(bases, func(base string) bool { return !isDN(base) }); i >= 0 {
		return scope{}, fmt.Errorf(`%s.bases, number %d, is no DN: write it as in "ou=%[1]s,dc=example,dc=org"`, name, i+1)
	}
	if filter = strings.TrimSpace(filter); !strings.HasPrefix(filter, "(") {
		filter = "(" + filter + ")"
	}
	if _, err := ldap.CompileFilter(filter); err != nil {
		return scope{}, fmt.Errorf(`%s.filter is no LDAP filter: check its brackets, as in "(&(objectClass=person)(mail=*))"`, name)
	}
	return scope{name, bases, filter}, nil
}

func isDN(text string) bool {
	dn, err := ldap.ParseDN(text)
	return err == nil && len(dn.RDNs) > 0 && freetext.IsLine(text)
}

func (d *Directory) setPeople(c peopleConfig, usual defaults) (err error) {
	d.username, d.identifier = cmp.Or(c.Username, usual.username), cmp.Or(c.Identifier, usual.identifier)
	if err := checkAttribute(d.username); err != nil {
		return fmt.Errorf("people.username: %w", err)
	}
	if !containsFold(ldapentry.Identifiers(), d.identifier) {
		return fmt.Errorf("people.identifier must be one of %s", strings.Join(ldapentry.Identifiers(), ", "))
	}
	for _, mark := range c.IgnoreMarks {
		if !containsFold(ldapentry.Marks(), mark) {
			return fmt.Errorf("people.ignore_marks: %.60q is not an attribute that Keyward reads as a restriction", mark)
		}
	}
	d.marks = slices.DeleteFunc(d.kind.marks(), func(mark string) bool { return containsFold(c.IgnoreMarks, mark) })
	names := usualAttributes()
	if c.Attributes != nil {
		names = *c.Attributes
	}
	if d.attributes, err = parseMappings(names); err != nil {
		return fmt.Errorf("people.attributes: %w", err)
	}
	return nil
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(n string) bool { return strings.EqualFold(n, name) })
}
