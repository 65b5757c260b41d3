package ldapdir

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-ldap/ldap/v3"
)

type server struct {
	url, address string
	startTLS     bool
	tls          *tls.Config
}

// parseServer takes the system's authorities if it is given none. Its errors do not quote the URL, which may hold a password.
func parseServer(text string, authorities *x509.CertPool) (server, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "ldaps" && u.Scheme != "ldap" || u.Hostname() == "" {
		return server{}, errors.New("write ldaps://HOST, or ldap://HOST for StartTLS")
	}
	if u.User != nil || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return server{}, errors.New("the URL may hold only a host and a port")
	}
	port := cmp.Or(u.Port(), map[string]string{"ldap": "389", "ldaps": "636"}[u.Scheme])
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return server{}, errors.New("the port must be from 1 to 65535")
	}
	return server{
		url: u.Scheme + "://" + u.Host, address: net.JoinHostPort(u.Hostname(), port), startTLS: u.Scheme == "ldap",
		tls: &tls.Config{ServerName: u.Hostname(), RootCAs: authorities, MinVersion: tls.VersionTLS12},
	}, nil
}

// A connection is encrypted, and serves one goroutine until its context ends.
type connection struct {
	ldap    *ldap.Conn
	wire    *wire
	timeout time.Duration
	limits  limits
	// stop parts the connection from its context.
	stop func() bool
}

// A wire counts what arrives, and keeps the reason why it ended, which go-ldap does not pass on.
type wire struct {
	net.Conn
	received, allowed atomic.Int64
	ended             atomic.Pointer[error]
}

var errTooLarge = errors.New("the server sends more than Keyward reads, 64 MiB in a page or 2 GiB in a pass: narrow the bases and filters")

func (w *wire) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	if w.received.Add(int64(n)) > w.allowed.Load() {
		n, err = 0, errTooLarge
	}
	if err != nil {
		w.ended.CompareAndSwap(nil, &err)
	}
	return n, err
}

func (w *wire) end(why error) {
	w.ended.CompareAndSwap(nil, &why)
	w.Close()
}

// connect returns a connection that has bound as nobody yet.
func (d *Directory) connect(ctx context.Context, s server) (*connection, error) {
	raw, err := (&net.Dialer{Timeout: d.connectTimeout}).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, err
	}
	c := &connection{wire: &wire{Conn: raw}, timeout: d.connectTimeout, limits: d.limits}
	c.follow(ctx)
	secure := tls.Client(c.wire, s.tls)
	if s.startTLS {
		c.ldap = ldap.NewConn(c.wire, false)
	} else {
		c.ldap = ldap.NewConn(secure, true)
	}
	err = c.exchange(func() error {
		if s.startTLS {
			c.ldap.Start()
			return c.ldap.StartTLS(s.tls)
		}
		defer c.ldap.Start()
		return secure.Handshake()
	})
	if err != nil {
		c.close()
		if strings.Contains(err.Error(), "unknown authority") {
			err = fmt.Errorf("%w: name the directory's authority in ca_file", err)
		}
		return nil, fmt.Errorf("starting TLS: %w", err)
	}
	return c, nil
}

// open returns a connection of the bind account.
func (d *Directory) open(ctx context.Context, s server) (*connection, error) {
	c, err := d.connect(ctx, s)
	if err != nil {
		return nil, err
	}
	if err := c.exchange(func() error { return c.ldap.Bind(d.bindDN, string(d.password)) }); err != nil {
		c.close()
		if ldap.IsErrorWithCode(err, ldap.LDAPResultInvalidCredentials) {
			return nil, errors.New("the server refuses bind_dn with the password in password_file: " +
				"look for a mistake in either, a space at the line's end, or an account that is locked or has expired")
		}
		return nil, fmt.Errorf("binding as bind_dn: %w", withoutMessage(err))
	}
	c.timeout = d.requestTimeout
	return c, nil
}

// follow makes the connection end with ctx, and no longer with an earlier context.
func (c *connection) follow(ctx context.Context) {
	if c.stop != nil {
		c.stop()
	}
	c.stop = context.AfterFunc(ctx, func() { c.wire.end(ctx.Err()) })
}

// exchange bounds the time and the size of one request's answer.
func (c *connection) exchange(request func() error) error {
	c.wire.allowed.Store(min(c.wire.received.Load()+c.limits.answer, c.limits.total))
	timer := time.AfterFunc(c.timeout, func() { c.wire.end(fmt.Errorf("no answer within %v", c.timeout)) })
	defer timer.Stop()
	err := request()
	if _, answered := resultCode(err); err == nil || answered {
		return err
	}
	switch why := c.wire.ended.Load(); {
	case why == nil || errors.Is(*why, net.ErrClosed):
		return err
	case errors.Is(*why, context.DeadlineExceeded):
		return errors.New("no answer in time")
	default:
		return fmt.Errorf("the connection ended: %w", *why)
	}
}

func (c *connection) close() {
	c.stop()
	// First, so that go-ldap waits for no server.
	c.wire.Close()
	_ = c.ldap.Close() // it can only say that the wire is closed
}

// resultCode returns the code of an error that is a server's answer.
func resultCode(err error) (uint16, bool) {
	e, ok := errors.AsType[*ldap.Error](err)
	if !ok || e.ResultCode >= ldap.ErrorNetwork && e.ResultCode <= ldap.ErrorEmptyPassword {
		return 0, false
	}
	return e.ResultCode, true
}

// withoutMessage drops the server's own words from its answer to a bind, since they could repeat the password.
func withoutMessage(err error) error {
	if code, ok := resultCode(err); ok {
		return fmt.Errorf("the server answers %d (%s)", code, ldap.LDAPResultCodeMap[code])
	}
	return err
}
