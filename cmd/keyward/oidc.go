package main

import "context"

type oidcCmd struct {
	Discovery oidcDiscoveryCmd `cmd:"" help:"Print the discovery document, as JSON."`
	JWKS      oidcJWKSCmd      `cmd:"" name:"jwks" help:"Print the keys that verify ID tokens, as JSON."`
}

type oidcDiscoveryCmd struct {
	Remote   `embed:""`
	Sessions bool `help:"Add refresh, public clients, revocation, introspection and logout, as keyward-idp does."`
}

func (oidcDiscoveryCmd) Help() string { return example("keyward oidc discovery") }

func (c *oidcDiscoveryCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return printDocument(api.OIDCDiscovery(ctx, c.Sessions))
}

type oidcJWKSCmd struct {
	Remote `embed:""`
}

func (oidcJWKSCmd) Help() string { return example("keyward oidc jwks > jwks.json") }

func (c *oidcJWKSCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	return printDocument(api.OIDCKeys(ctx))
}
