package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/oversight/monitor"
)

// OperateCommands look after a running appliance.
type OperateCommands struct {
	Status  statusCmd  `cmd:"" group:"Operate" help:"Show the state of the appliance on one screen."`
	Doctor  doctorCmd  `cmd:"" group:"Operate" help:"Check the config, permissions, device, clock, disk and store, and give each fix."`
	Config  configCmd  `cmd:"" group:"Operate" help:"Check the config before a restart."`
	Report  reportCmd  `cmd:"" group:"Operate" help:"Write the report for an assessor: each criterion, and how it stands here."`
	Metrics metricsCmd `cmd:"" group:"Operate" help:"Print metrics for Prometheus, or write them for node_exporter."`
	Clock   clockCmd   `cmd:"" group:"Operate" help:"Recover from a clock that was set ahead."`
}

// listed is how many proposals and alerts fit on the screen.
const listed = 5

type statusCmd struct {
	Remote `embed:""`
}

func (statusCmd) Help() string { return example("keyward status") }

func (c *statusCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	s, err := api.Status(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, s, func(t *table) {
		layOutAppliance(t, s)
		t.row("")
		t.row("KEY", "ALGORITHM", "STATE", "EXPIRES")
		for _, key := range s.Keys {
			t.row(string(key.ID), string(key.Algorithm), string(key.State), when(key.ExpiresAt))
		}
		t.row("")
		t.row(fmt.Sprintf("Pending approvals: %d", len(s.Proposals)) + more(len(s.Proposals), "keyward proposal list"))
		for _, p := range s.Proposals[:min(listed, len(s.Proposals))] {
			t.row("  "+p.ID, fmt.Sprintf("%d of %d", p.Approvals, p.Threshold), p.Summary)
		}
		t.row(fmt.Sprintf("Alerts: %d", len(s.Alerts)) + more(len(s.Alerts), "keyward alert list"))
		for _, a := range s.Alerts[:min(listed, len(s.Alerts))] {
			t.row("  "+a.ID, a.Kind, a.Detail)
		}
	})
}

func layOutAppliance(t *table, s monitor.Status) {
	device := fmt.Sprintf("%s %s (%s)", s.Device.Manufacturer, s.Device.Model, s.Device.Kind)
	if s.Device.Software {
		device += ", SOFTWARE that protects no key"
	}
	t.row("Appliance", fmt.Sprintf("%s, profile %s", s.Issuer, s.Profile))
	t.row("Daemon", fmt.Sprintf("version %s, up since %s", s.Version, when(s.StartedAt)))
	t.row("Device", device+": "+cmp.Or(s.DeviceError, "ok"))
	t.row("Secrets", s.Secrets.String())
	if !s.RollbackMark {
		t.row("Rollback mark", "NONE: an older copy of the database would go unnoticed")
	}
	store := fmt.Sprintf("%d MiB free", s.FreeBytes>>20)
	if s.Backend == monitor.Etcd {
		store = string(s.Backend)
	}
	state := "ok"
	if len(s.StoreDamage) > 0 {
		state = "DAMAGED, see keyward store check"
	}
	t.row("Store", store+": "+cmp.Or(s.StoreError, state))
	if s.Backend == monitor.Etcd && s.Room.LimitBytes > 0 {
		t.row("Quota", fmt.Sprintf("%d of %d MiB used", s.Room.UsedBytes>>20, s.Room.LimitBytes>>20))
	}
	if len(s.Nodes) > 0 {
		t.row("Nodes", nodeNames(s.Nodes))
	}
	if lead := time.Duration(s.ClockLeadSeconds) * time.Second; lead > monitor.ClockTolerance {
		t.row("Clock", lead.String()+" ahead of the system's")
	}
	t.row("Custodians", fmt.Sprintf("%d of %d: %s", s.Threshold, len(s.Custodians), strings.Join(s.Custodians, ", ")))
	backup := "never"
	if !s.LastBackup.IsZero() {
		backup = when(s.LastBackup)
	}
	if s.BackupOutdated != "" {
		backup += "; " + s.BackupOutdated
	}
	t.row("Last backup", backup)
	t.row("Last checkpoint", fmt.Sprintf("%s, over %d of %d events", when(s.LastCheckpoint), s.Events-s.UnsignedEvents, s.Events))
	if s.Directory != nil {
		t.row("Directory", describeDirectory(*s.Directory))
	}
	t.row("Outbox", fmt.Sprintf("%d waiting", s.Messages))
}

func nodeNames(nodes []monitor.NodeStatus) string {
	names := make([]string, len(nodes))
	for i, node := range nodes {
		if names[i] = node.Name; node.Current {
			names[i] += " (this one)"
		}
		if node.AwaitedKeys > 0 {
			names[i] += " (has keys to load)"
		}
	}
	return strings.Join(names, ", ")
}

func more(count int, command string) string {
	if count <= listed {
		return ""
	}
	return " (" + command + " shows them all)"
}

type clockCmd struct {
	Reset clockResetCmd `cmd:"" help:"Take the system's time in place of a later one that was wrong. Enrolment codes that expired in between work again."`
}

type clockResetCmd struct {
	Remote `embed:""`
}

func (clockResetCmd) Help() string { return example("keyward clock reset") }

func (c *clockResetCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	reset, err := api.ResetClock(ctx)
	if err != nil {
		return err
	}
	return show(c.Output, reset, func(t *table) {
		t.row(fmt.Sprintf("Keyward's time went back by %s.", time.Duration(reset.Seconds)*time.Second))
	})
}
