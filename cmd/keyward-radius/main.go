// Keyward-radius is the RADIUS front end of a Keyward appliance. It reads packets, asks the
// daemon and sends its answer. It decides nothing, and holds no session and no database.
package main

import (
	"context"
	"crypto/fips140"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"github.com/coreos/go-systemd/v22/activation"
	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/keyward/keyward/internal/files/tlsfiles"
	"github.com/keyward/keyward/internal/host"
	"github.com/keyward/keyward/internal/rpc"
)

const description = `The RADIUS front end of a Keyward appliance. Register its clients with "keyward radius add".

  keyward-radius --listen 192.0.2.5:1812`

// nodePatience is how long a node may be silent before later calls go to the next.
const nodePatience = 1500 * time.Millisecond

type options struct {
	Listen       string `default:"127.0.0.1:1812" help:"Where to listen, unless systemd passes a socket."`
	SignerSocket string `default:"/run/keyward/signer.sock" help:"The appliance's signer socket."`

	Signer     []string `placeholder:"ADDRESS" help:"In place of --signer-socket: the nodes to fail over between, each https://host:port or a socket."`
	SignerCA   string   `name:"signer-ca" placeholder:"FILE" help:"The authority of the nodes' certificates, in PEM."`
	SignerCert string   `placeholder:"FILE" help:"The client certificate to show them, in PEM."`
	SignerKey  string   `placeholder:"FILE" help:"That certificate's key, in PEM."`
}

func main() {
	var o options
	parser := kong.Must(&o, kong.Name("keyward-radius"), kong.Description(description), kong.DefaultEnvars("KEYWARD_RADIUS"))
	if _, err := parser.Parse(os.Args[1:]); err != nil {
		fmt.Fprintf(os.Stderr, "keyward-radius: %s\nkeyward-radius: see keyward-radius --help\n", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := run(ctx, o, slog.New(slog.NewTextHandler(os.Stderr, nil))); err != nil {
		fmt.Fprintln(os.Stderr, "keyward-radius:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, log *slog.Logger) error {
	if fips140.Enforced() {
		return errors.New("RADIUS needs MD5, which GODEBUG=fips140=only forbids")
	}
	if err := host.Conceal(); err != nil {
		return err
	}
	daemon, err := o.daemon()
	if err != nil {
		return err
	}
	defer daemon.Close()
	conn, err := listen(o.Listen)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }() // nothing is left to send
	s, err := newServer(conn, daemon, log)
	if err != nil {
		return err
	}
	log.Info("serving", "address", conn.LocalAddr().String())
	if _, err := systemd.SdNotify(false, systemd.SdNotifyReady); err != nil {
		log.Warn("telling systemd that we are ready", "error", err)
	}
	return s.serve(ctx)
}

// daemon returns a caller of the local socket, or of the nodes that --signer names.
func (o options) daemon() (*rpc.Caller, error) {
	files := tlsfiles.Files{CAFile: o.SignerCA, CertFile: o.SignerCert, KeyFile: o.SignerKey}
	switch plain := files == (tlsfiles.Files{}); {
	case plain && len(o.Signer) == 0:
		return rpc.Unix(o.SignerSocket), nil
	case plain:
		return rpc.Failover(o.Signer, nil, nodePatience)
	case o.SignerCA == "" || o.SignerCert == "" || o.SignerKey == "" || len(o.Signer) == 0:
		return nil, errors.New("--signer-ca, --signer-cert and --signer-key go together, and with --signer")
	}
	config, err := files.Client()
	if err != nil {
		return nil, err
	}
	return rpc.Failover(o.Signer, config, nodePatience)
}

// listen prefers the socket that systemd passed.
func listen(address string) (*net.UDPConn, error) {
	passed, err := activation.PacketConns()
	if err != nil {
		return nil, fmt.Errorf("taking systemd's socket: %w", err)
	}
	if len(passed) == 0 {
		own, err := net.ListenPacket("udp", address)
		if err != nil {
			return nil, fmt.Errorf("--listen: %w", err)
		}
		passed = append(passed, own)
	}
	conn, ok := passed[0].(*net.UDPConn)
	if !ok || len(passed) > 1 {
		return nil, errors.New("systemd must pass exactly one UDP socket")
	}
	return conn, nil
}
