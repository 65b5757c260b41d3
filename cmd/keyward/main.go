// Keyward is the commands of officers and custodians. It can also serve, as keywardd does.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/keyward/keyward/internal/host"
)

type commands struct {
	Dev        devCmd        `cmd:"" group:"Run" help:"Create a throwaway appliance, or reopen one, and serve it."`
	Serve      serveCmd      `cmd:"" group:"Run" help:"Serve an appliance."`
	Subscriber subscriberCmd `cmd:"" group:"People" help:"Add, look at and revoke subscribers."`
	Directory  directoryCmd  `cmd:"" group:"People" help:"Follow OpenLDAP, 389-ds, FreeIPA or Active Directory."`
	Rollout    rolloutCmd    `cmd:"" group:"People" help:"Bring a second factor to a group, or to everybody."`

	FederationCommands `embed:""`
	WebAuthnCommands   `embed:""`
	CodesCommands      `embed:""`
	DeviceCommands     `embed:""`
	KeyCommands        `embed:""`
	CustodyCommands    `embed:""`
	LifecycleCommands  `embed:""`
	AuditCommands      `embed:""`
	ClusterCommands    `embed:""`

	OperateCommands `embed:""`

	Version versionCmd `cmd:"" group:"Operate" help:"Name the build, its storage format and its FIPS module."`
	Alert   alertCmd   `cmd:"" group:"Operate" help:"List and dismiss alerts."`
	Refresh refreshCmd `cmd:"" group:"Operate" help:"Fetch SAML and FIDO metadata, and hand it to the daemon."`
	Bench   benchCmd   `cmd:"" group:"Operate" help:"Measure a throwaway appliance against the bare device."`

	ManualCommands `embed:""`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:]))
}

func run(ctx context.Context, args []string) int {
	parser := kong.Must(grammar(args),
		kong.Name("keyward"),
		kong.Description("Keyward keeps an identity provider's keys in hardware and, unless an officer makes an exception, signs only what it verified."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if usage, ok := errors.AsType[*kong.ParseError](err); ok {
		help := "keyward"
		if selected := usage.Context.Selected(); selected != nil {
			help = selected.FullPath()
		}
		complain(fmt.Errorf("%w\nsee %s --help", err, help))
		return 2
	}
	if err == nil {
		err = host.Conceal() // Many commands hold a PIN, a share or a seed.
	}
	if err == nil {
		err = command.Run()
	}
	if err != nil {
		complain(err)
		return 1
	}
	return 0
}

func complain(err error) {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(os.Stderr, "keyward:", printable(line))
	}
}
