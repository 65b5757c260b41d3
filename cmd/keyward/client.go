package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/signer/oidc"
)

const maxClientFile = 48 << 10

type clientCmd struct {
	Add       clientAddCmd       `cmd:"" help:"Register a client. Without --keys or --public it gets a secret, which is shown once."`
	Set       clientSetCmd       `cmd:"" help:"Change a client."`
	NewSecret clientNewSecretCmd `cmd:"" help:"Replace a client's secret or keys with a new secret."`
	List      clientListCmd      `cmd:"" help:"List the clients."`
	Show      clientShowCmd      `cmd:"" help:"Show a client and its policy."`
	Remove    clientRemoveCmd    `cmd:"" help:"Remove a client, and end its codes and tokens."`
}

// ClientFlags describe a client. One that is left out changes nothing.
type ClientFlags struct {
	RedirectURI    []string `name:"redirect-uri" sep:"none" placeholder:"URL" help:"Where codes may go. Repeat the flag for more."`
	Name           *string  `placeholder:"TEXT" help:"What people see when they log in."`
	PrivacyURL     *string  `name:"privacy-url" placeholder:"URL" help:"Its privacy notice."`
	Keys           *string  `placeholder:"FILE" help:"Its public keys for private_key_jwt: a JWK set, a JWK or PEM."`
	EncryptionKey  *string  `placeholder:"FILE" help:"Encrypt ID tokens to this public key. An empty name removes it."`
	Algorithm      *string  `placeholder:"NAME" help:"Sign ID tokens with auto, RS256, PS256, ES256 or ES384."`
	RequireDPoP    *bool    `name:"require-dpop" negatable:"" help:"Give it only key-bound access tokens."`
	PKCE           *string  `name:"pkce" placeholder:"required|optional" help:"Whether it must use PKCE (at first optional, unless it is public)."`
	Refresh        *bool    `negatable:"" help:"Give it refresh tokens, which end with the session (at first yes)."`
	ACRValues      *string  `name:"acr-values" placeholder:"required|voluntary" help:"Whether someone who can reach none of its acr_values is refused (at first voluntary)."`
	VerifiedDomain []string `placeholder:"DOMAIN,..." help:"Vouch for the recorded email addresses in these domains: email_verified is true for them."`
	PostLogoutURI  []string `name:"post-logout-redirect-uri" sep:"none" placeholder:"URL" help:"Where it may have a browser sent after a logout. Repeat the flag for more."`
	BackChannelURI *string  `name:"backchannel-logout-uri" placeholder:"URL" help:"Where keyward notify posts logout tokens. An empty URL removes it."`
	AssertionFlags `embed:""`
}

func (c ClientFlags) change() (change openid.ClientChange, err error) {
	change = openid.ClientChange{
		Name: c.Name, PrivacyURL: c.PrivacyURL, Algorithm: c.Algorithm, RequireDPoP: c.RequireDPoP, EncryptionKey: c.EncryptionKey,
		Policy:         c.AssertionFlags.change(),
		SettingsChange: openid.SettingsChange{PKCE: c.PKCE, Refresh: c.Refresh, ACRValues: c.ACRValues, BackChannelURI: c.BackChannelURI},
	}
	if c.VerifiedDomain != nil {
		change.VerifiedDomains = &c.VerifiedDomain
	}
	if c.PostLogoutURI != nil {
		change.PostLogoutURIs = &c.PostLogoutURI
	}
	if c.RedirectURI != nil {
		change.RedirectURIs = &c.RedirectURI
	}
	if c.Keys != nil {
		change.Keys, err = readClientKeys(*c.Keys, oidc.ForSigning)
	}
	if err == nil && c.EncryptionKey != nil && *c.EncryptionKey != "" {
		change.EncryptionKey, err = readClientKeys(*c.EncryptionKey, oidc.ForEncryption)
	}
	return change, err
}

// readClientKeys checks the file here, so that a private key is never sent.
func readClientKeys(path string, use oidc.Use) (*string, error) {
	text, err := textfile.ReadFile(path, maxClientFile, "")
	if err != nil {
		return nil, err
	}
	if _, err := oidc.ReadKeys(text, use); err != nil {
		return nil, fmt.Errorf("reading %s: %w", path, err)
	}
	return new(string(text)), nil
}

// ClientSecret is the flag that brings a secret of the officer's own.
type ClientSecret struct {
	SecretFile string `placeholder:"FILE" help:"Take the secret from a file, or - for standard input, and draw none."`
}

func (c ClientSecret) read() (_ string, err error) {
	var text []byte
	switch c.SecretFile {
	case "":
		return "", nil
	case "-":
		text, err = textfile.ReadAll(os.Stdin, maxClientFile, "")
	default:
		text, err = textfile.ReadFile(c.SecretFile, maxClientFile, "")
	}
	if text = bytes.TrimSpace(text); err == nil && len(text) == 0 {
		err = fmt.Errorf("%s holds no secret", c.SecretFile)
	}
	return string(text), err
}

func changeClient(ctx context.Context, c OneRelyingParty, change openid.ClientChange) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	registered, err := api.ChangeClient(ctx, c.ID, change)
	if err != nil {
		return err
	}
	return show(c.Output, registered, func(t *table) { showRegistered(t, registered) })
}

func showRegistered(t *table, c admin.RegisteredClient) {
	showRelyingParty(t, c.RelyingParty)
	t.row("Issuer", c.Issuer)
	if !c.OldSecretUntil.IsZero() {
		t.row("Old secret works until", when(c.OldSecretUntil))
	}
	if c.Secret != "" {
		t.row("Secret", c.Secret)
		t.row("The secret is not shown again.")
	}
}

func showClient(t *table, c admin.OIDCClient) {
	t.row("Authenticates by", c.Authentication)
	for _, fingerprint := range c.Keys {
		t.row("Key SHA-256", fingerprint)
	}
	t.row("ID token algorithm", string(c.Algorithm))
	t.row("DPoP only", strconv.FormatBool(c.RequireDPoP))
	t.row("PKCE", c.PKCE)
	t.row("Refresh tokens", strconv.FormatBool(c.Refresh))
	t.row("acr_values", c.ACRValues)
	t.row("Email is verified", strings.Join(append([]string{"if confirmed"}, c.VerifiedDomains...), ", or at "))
	for _, uri := range c.PostLogoutURIs {
		t.row("After logout", uri)
	}
	if c.BackChannelURI != "" {
		t.row("Back-channel logout", c.BackChannelURI)
	}
}

type clientAddCmd struct {
	OneRelyingParty `embed:""`
	ClientFlags     `embed:""`
	ClientSecret    `embed:""`
	Public          bool `help:"It can keep no secret: a native app, or one that runs in the browser."`
}

func (clientAddCmd) Help() string {
	return example("keyward client add wiki --redirect-uri https://wiki.example.org/callback --min-aal 2 --release mail,displayName")
}

func (c *clientAddCmd) Run(ctx context.Context) error {
	change, err := c.change()
	if err == nil {
		change.Public = c.Public
		change.Secret, err = c.read()
	}
	if err != nil {
		return err
	}
	api, err := c.connect()
	if err != nil {
		return err
	}
	registered, err := api.AddClient(ctx, admin.NewClient{ID: c.ID, ClientChange: change})
	if err != nil {
		return err
	}
	return show(c.Output, registered, func(t *table) { showRegistered(t, registered) })
}

type clientSetCmd struct {
	OneRelyingParty `embed:""`
	ClientFlags     `embed:""`
	EndOldSecret    bool `help:"End the secret that new-secret --keep-old kept."`
}

func (clientSetCmd) Help() string {
	return example("keyward client set wiki --keys wiki-jwks.json --require-dpop")
}

func (c *clientSetCmd) Run(ctx context.Context) error {
	change, err := c.change()
	if err != nil {
		return err
	}
	change.EndOldSecret = c.EndOldSecret
	return changeClient(ctx, c.OneRelyingParty, change)
}

type clientNewSecretCmd struct {
	OneRelyingParty `embed:""`
	ClientSecret    `embed:""`
	KeepOld         policy.Duration `placeholder:"DURATION" help:"Let the old secret work this much longer, such as 2d: at most 30d."`
}

func (clientNewSecretCmd) Help() string {
	return "Without --keep-old, the old secret and the client's codes and tokens end at once.\n\n" + example("keyward client new-secret wiki --keep-old 2d")
}

func (c *clientNewSecretCmd) Run(ctx context.Context) error {
	secret, err := c.read()
	if err != nil {
		return err
	}
	return changeClient(ctx, c.OneRelyingParty, openid.ClientChange{NewSecret: true, Secret: secret, KeepOldSecret: int64(c.KeepOld.Seconds())})
}

type clientListCmd struct {
	Remote `embed:""`
}

func (clientListCmd) Help() string { return example("keyward client list") }

func (c *clientListCmd) Run(ctx context.Context) error {
	api, err := c.connect()
	if err != nil {
		return err
	}
	all := &listing[admin.RelyingParty]{
		Output: c.Output, header: []string{"CLIENT", "LEVEL", "AUTHENTICATES BY", "ALGORITHM", "ENCRYPTION", "RELEASE"},
		cells: func(party admin.RelyingParty) []string {
			return []string{party.ID, party.Policy.MinAAL.String(), party.OIDC.Authentication, string(party.OIDC.Algorithm),
				cmp.Or(string(party.Cipher), "none"), cmp.Or(strings.Join(party.Policy.Entries(), ","), "-")}
		},
	}
	err = api.EachRelyingParty(ctx, func(party admin.RelyingParty) error {
		if party.OIDC == nil {
			return nil
		}
		return all.add(party.ID, party)
	})
	if err != nil {
		return err
	}
	return showListing(all, admin.RelyingPartyList{RelyingParties: []admin.RelyingParty{}})
}

type clientShowCmd struct{ relyingPartyShowCmd }

func (clientShowCmd) Help() string { return example("keyward client show wiki") }

type clientRemoveCmd struct{ relyingPartyRemoveCmd }

func (clientRemoveCmd) Help() string { return example("keyward client remove wiki") }
