package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/files/strictoml"
	"github.com/keyward/keyward/internal/keys/device"
	"github.com/keyward/keyward/internal/oversight/monitor"
)

// Where an installed appliance keeps things.
const (
	DefaultConfig       = "/etc/keyward/keyward.toml"
	DefaultAdminSocket  = "/run/keyward/admin.sock"
	defaultSignerSocket = "/run/keyward/signer.sock"
	defaultStore        = "/var/lib/keyward/keyward.db"
)

// Config is keyward.toml. Relative paths in it start at its own directory.
type Config struct {
	// Issuer is the URL under which people and relying parties know the IdP.
	Issuer    string           `toml:"issuer"`
	Profile   string           `toml:"profile"`
	Store     StoreConfig      `toml:"store"`
	Sockets   SocketsConfig    `toml:"sockets"`
	Roles     RolesConfig      `toml:"roles"`
	Device    device.Config    `toml:"device"`
	Passwords PasswordsConfig  `toml:"passwords"`
	Sandbox   SandboxConfig    `toml:"sandbox"`
	Alerts    monitor.Config   `toml:"alerts"`
	Directory directory.Config `toml:"directory"`

	FederationConfig
	WebAuthnConfig
	CustodyConfig
	AuditConfig
	ClusterConfig

	// Path is the file that was read.
	Path string `toml:"-"`
	// forcedProfile was named on the command line, and outlasts a reload.
	forcedProfile string
}

// SocketsConfig says where the sockets are.
type SocketsConfig struct {
	Signer string `toml:"signer"`
	Admin  string `toml:"admin"`
	// Connections is how many connections each caller may hold on each socket.
	Connections int `toml:"connections"`
}

// RolesConfig lists the holders of each role.
type RolesConfig struct {
	Frontend  []string `toml:"frontend"`
	Registrar []string `toml:"registrar"`
	Officer   []string `toml:"officer"`
	Auditor   []string `toml:"auditor"`
	Notifier  []string `toml:"notifier"`
	Monitor   []string `toml:"monitor"`
	Refresher []string `toml:"refresher"`
	Directory []string `toml:"directory"`
	RADIUS    []string `toml:"radius"`
}

// PasswordsConfig sets the cost of a hash and bounds the work.
type PasswordsConfig struct {
	password.Params
	// Workers is how many passwords are hashed at once, and Queue how many may wait.
	Workers int `toml:"workers"`
	Queue   int `toml:"queue"`
	// BreachedList names a file of passwords that nobody may choose.
	BreachedList string `toml:"breached_list"`
}

// LoadConfig reads and checks a config file. It opens nothing that the file names.
func LoadConfig(path string) (*Config, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	c := &Config{Path: path}
	if err := strictoml.ReadFile(path, c); err != nil {
		return nil, err
	}
	for _, resolve := range []func() error{
		c.resolveIssuer, c.resolvePaths, c.resolveStore, c.resolveSignerTLS, c.Passwords.resolve, c.resolveSandbox, c.Alerts.Resolve,
		c.resolveFederation, c.resolveWebAuthn, c.resolveCustody, c.resolveAudit, c.Directory.Resolve,
	} {
		if err := resolve(); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return c, nil
}

// ForceProfile puts a profile in place of the file's, across reloads too.
func (c *Config) ForceProfile(profile string) { c.Profile, c.forcedProfile = profile, profile }

// LoadDeviceConfig is LoadConfig, but also takes a file with only [device] and
// [sandbox], as a buyer has. Its directory then stands for the daemon's own.
func LoadDeviceConfig(path string) (*Config, error) {
	var alone struct {
		Device  device.Config `toml:"device"`
		Sandbox SandboxConfig `toml:"sandbox"`
	}
	path, err := filepath.Abs(path)
	if err != nil || strictoml.ReadFile(path, &alone) != nil {
		return LoadConfig(path)
	}
	c := &Config{Path: path, Device: alone.Device, Sandbox: alone.Sandbox}
	c.Store.Path, c.Sockets.Signer, c.Sockets.Admin = c.absolute(filepath.Base(defaultStore)), defaultSignerSocket, DefaultAdminSocket
	if err := cmp.Or(c.Device.Resolve(filepath.Dir(path)), c.resolveSandbox()); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// absolute places a path from the file.
func (c *Config) absolute(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(c.Path), path)
}

func (c *Config) resolveIssuer() error {
	c.Issuer = strings.TrimRight(c.Issuer, "/")
	u, err := url.Parse(c.Issuer)
	switch {
	case err != nil || u.Hostname() == "" || u.User != nil || strings.ContainsAny(c.Issuer, "?# "):
		return errors.New(`issuer must be the IdP's public URL, such as "https://idp.example.org"`)
	case u.Scheme != "https" && (u.Scheme != "http" || u.Hostname() != "localhost"):
		return errors.New("issuer must start with https://, unless its host is localhost")
	}
	return nil
}

func (c *Config) resolvePaths() error {
	if c.Profile = cmp.Or(c.Profile, policy.Default); policy.IsFile(c.Profile) {
		c.Profile = c.absolute(c.Profile)
	}
	c.Store.Path = c.absolute(cmp.Or(c.Store.Path, defaultStore))
	c.Passwords.BreachedList = c.absolute(c.Passwords.BreachedList)
	c.Sockets.Signer = c.absolute(cmp.Or(c.Sockets.Signer, defaultSignerSocket))
	c.Sockets.Admin = c.absolute(cmp.Or(c.Sockets.Admin, DefaultAdminSocket))
	if c.Sockets.Signer == c.Sockets.Admin {
		return errors.New("sockets.signer and sockets.admin must differ")
	}
	if c.Sockets.Connections = cmp.Or(c.Sockets.Connections, 512); c.Sockets.Connections < 1 || c.Sockets.Connections > 65_536 {
		return errors.New("sockets.connections must be 1 to 65536")
	}
	return c.Device.Resolve(filepath.Dir(c.Path))
}

func (p *PasswordsConfig) resolve() error {
	p.Params, p.Workers = p.WithDefaults(), cmp.Or(p.Workers, runtime.NumCPU())
	p.Queue = cmp.Or(p.Queue, 64*p.Workers)
	if err := p.Validate(); err != nil {
		return fmt.Errorf("passwords.%w", err)
	}
	if p.Workers < 1 || p.Workers > 1024 || p.Queue < 1 || p.Queue > 65_536 {
		return errors.New("passwords.workers must be 1 to 1024, and passwords.queue 1 to 65536")
	}
	return nil
}

// LoadPolicy reads the part of the config that a reload can replace.
func (c *Config) LoadPolicy() (*policy.Profile, *peer.Grants, error) {
	profile, err := policy.Load(c.Profile)
	if err != nil {
		return nil, nil, err
	}
	grants, err := c.Roles.Grants()
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", c.Path, err)
	}
	return profile, grants, nil
}

// Grants looks up the users and groups that hold roles.
func (r RolesConfig) Grants() (*peer.Grants, error) {
	grants := &peer.Grants{}
	for role, holders := range map[peer.Role][]string{
		peer.Frontend: r.Frontend, peer.Registrar: r.Registrar, peer.Officer: r.Officer, peer.Auditor: r.Auditor,
		peer.Notifier: r.Notifier, peer.Monitor: r.Monitor, peer.Directory: r.Directory, peer.RADIUS: r.RADIUS,
		peer.Refresher: r.Refresher,
	} {
		for _, holder := range holders {
			if err := grants.Add(role, holder); err != nil {
				return nil, fmt.Errorf("roles.%s: %w", role, err)
			}
		}
	}
	return grants, nil
}
