// Package dev makes appliances that are meant to be thrown away: the one that
// "keyward dev" serves, and those that a benchmark fills.
package dev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/pelletier/go-toml/v2"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/cli/throwaway"
	"github.com/keyward/keyward/internal/custody/ceremony"
	"github.com/keyward/keyward/internal/daemon"
	"github.com/keyward/keyward/internal/keys/device"
	"github.com/keyward/keyward/internal/keys/keeping"
	"github.com/keyward/keyward/internal/keys/keyring"
)

const configText = `# A throwaway appliance, made by "keyward dev". Its device is software and protects nothing.
issuer = "http://localhost:8600"
profile = %[1]q

[store]
path = "keyward.db"

[sockets]
signer = "signer.sock"
admin = "admin.sock"

[roles]
frontend = [%[2]q]
registrar = [%[2]q]
officer = [%[2]q]
auditor = [%[2]q]
notifier = [%[2]q]
monitor = [%[2]q]
directory = [%[2]q]
refresher = [%[2]q]
radius = [%[2]q]

%[3]s`

// Options describe a throwaway appliance. What is empty is left as an
// existing one has it, and is the default in a new one.
type Options struct {
	Dir string
	// Backend is "softhsm" or "swtpm".
	Backend, Profile string
	// Assertion is the algorithm of a new appliance's assertion key.
	Assertion hsm.Algorithm
	// Secrets is the weakest way in which a new appliance may keep them.
	Secrets keeping.Way
}

// An Appliance is a daemon with the emulated device that it runs on.
type Appliance struct {
	*daemon.Daemon
	stopDevice func()
}

// Close closes the daemon, and then stops its device.
func (a *Appliance) Close() error {
	defer a.stopDevice()
	return a.Daemon.Close()
}

// Open creates a throwaway appliance in a directory, or reopens the one there.
func Open(ctx context.Context, options Options, log *slog.Logger) (*Appliance, error) {
	dir, err := filepath.Abs(options.Dir)
	if err != nil {
		return nil, err
	}
	if policy.IsFile(options.Profile) {
		if options.Profile, err = filepath.Abs(options.Profile); err != nil {
			return nil, err
		}
	}
	if _, err := policy.Load(cmp.Or(options.Profile, policy.Default)); err != nil {
		return nil, err
	}
	backend, err := backendOf(dir, options.Backend)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	on, stop, err := throwaway.Device(ctx, dir, backend)
	if err != nil {
		return nil, err
	}
	d, err := openOn(ctx, dir, on, options, log)
	if err != nil {
		stop()
		return nil, err
	}
	return &Appliance{Daemon: d, stopDevice: stop}, nil
}

func openOn(ctx context.Context, dir string, on device.Config, options Options, log *slog.Logger) (*daemon.Daemon, error) {
	path := filepath.Join(dir, "keyward.toml")
	if !exists(path) {
		if err := writeConfig(path, cmp.Or(options.Profile, policy.Default), on); err != nil {
			return nil, err
		}
	}
	config, err := daemon.LoadConfig(path)
	if err != nil {
		return nil, err
	}
	if options.Profile != "" {
		config.ForceProfile(options.Profile)
	}
	return daemon.OpenOrInitialise(ctx, config, log, func(ctx context.Context, d *daemon.Daemon) (*keyring.Keyring, error) {
		custodians, assertion := filepath.Join(dir, "custodians"), cmp.Or(options.Assertion, hsm.RSA2048)
		return ceremony.InitialiseThrowaway(ctx, d.Core(), d.Device(), custodians, assertion, options.Secrets)
	})
}

func writeConfig(path, profile string, on device.Config) error {
	table, err := toml.Marshal(struct {
		Device device.Config `toml:"device"`
	}{on})
	if err != nil {
		return err
	}
	return os.WriteFile(path, fmt.Appendf(nil, configText, profile, fmt.Sprintf("uid:%d", os.Geteuid()), table), 0o600)
}

// backendOf keeps a directory on the device that it was made with, and keeps
// "keyward dev" away from a real appliance's directory.
func backendOf(dir, asked string) (string, error) {
	var found string
	switch {
	case exists(filepath.Join(dir, "softhsm2.conf")):
		found = "softhsm"
	case exists(filepath.Join(dir, "swtpm")):
		found = "swtpm"
	case exists(filepath.Join(dir, "keyward.toml")), exists(filepath.Join(dir, "keyward.db")):
		return "", fmt.Errorf("%s holds an appliance but no throwaway device, so its database belongs to another device: "+
			"use keyward serve for it, or choose an empty directory", dir)
	}
	if found != "" && asked != "" && asked != found {
		return "", fmt.Errorf("the appliance in %s is on %s, not %s: leave out --backend, or choose another directory", dir, found, asked)
	}
	return cmp.Or(found, asked, "softhsm"), nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
