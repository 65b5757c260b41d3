package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/keyward/keyward/authenticators/webauthn"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/accounts/lifecycle"
	"github.com/keyward/keyward/internal/accounts/rollout"
	"github.com/keyward/keyward/internal/api"
	"github.com/keyward/keyward/internal/custody/approval"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/keys/frontend"
	"github.com/keyward/keyward/internal/keys/rotation"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/login/binding"
	"github.com/keyward/keyward/internal/login/lookupcodes"
	"github.com/keyward/keyward/internal/login/otps"
	"github.com/keyward/keyward/internal/login/otptokens"
	"github.com/keyward/keyward/internal/login/passwords"
	"github.com/keyward/keyward/internal/login/phones"
	"github.com/keyward/keyward/internal/login/securitykeys"
	"github.com/keyward/keyward/internal/notices/alerts"
	"github.com/keyward/keyward/internal/notices/outbox"
	"github.com/keyward/keyward/internal/oversight/report"
)

// wire builds each domain from those that it needs, gives it its routes, and
// lists what the daemon does by itself.
func (d *Daemon) wire(ctx context.Context) error {
	core, config := d.core, d.config
	if err := core.LoadSalt(ctx); err != nil {
		return err
	}

	proposals := approval.New(core)
	keys := rotation.New(core, proposals)
	d.OnClose(func() error {
		keys.Close()
		return nil
	})

	subscribers := accounts.New(core)
	logins := login.New(core, subscribers)
	passwordVerifier := passwords.Accept(core, logins, d.startHasher(), config.Passwords.Params)
	passwordVerifier.Share(config.Passwords.Workers, config.Passwords.Queue)
	if err := d.refuseBreached(ctx, passwordVerifier); err != nil {
		return err
	}
	binder := binding.New(core, subscribers, logins, passwordVerifier)
	oneTimePasswords := otps.Accept(core, subscribers, logins, binder)
	lookupCodes := lookupcodes.Accept(core, logins, binder)
	telephones := phones.Accept(core, subscribers, logins, binder)
	securityKeys, err := securitykeys.Accept(core, subscribers, logins, binder, webauthn.Site(config.WebAuthn))
	if err != nil {
		return err
	}

	fed := protocols.New(core, subscribers, logins, proposals, config.SAML)
	life := lifecycle.New(core, subscribers, logins, binder, fed.Forget)
	imports := importer.New(core, subscribers, passwordVerifier, securityKeys, federation.SameAttribute)
	followed := directory.New(core, subscribers, imports, passwordVerifier, config.Directory)
	d.monitor.Follow(followed)
	serving := d.whileServing(ctx) // or a call that waits would hold up every shutdown

	d.api = api.New(core)
	d.api.MountSubscribers(subscribers)
	d.api.MountImport(imports)
	d.api.MountDirectory(serving, followed, imports)
	d.api.MountLifecycle(subscribers, binder, life, fed.Federation)
	d.api.MountRollout(rollout.New(core, subscribers, logins), binder)
	d.api.MountLogin(logins, fed.Federation)
	d.api.MountBinding(binder, oneTimePasswords)
	d.api.MountCodes(binder, oneTimePasswords, lookupCodes, telephones)
	d.api.MountTokens(otptokens.New(core, subscribers, binder, oneTimePasswords))
	d.api.MountWebAuthn(securityKeys)
	d.api.MountFederation(fed)
	d.api.MountKeys(keys)
	d.api.MountNodes(keys)
	d.api.MountCertify(d.device)
	d.api.MountSecrets(frontend.NewSecrets(core))
	d.api.MountDelegation(frontend.NewDelegation(core, config.DelegatedKeys))
	d.api.MountProposals(proposals)
	d.api.MountCustody()
	d.api.MountBackups()
	d.api.MountAudit(serving)
	d.api.MountOutbox(fed.OIDC)
	d.api.MountMonitor(d.monitor)
	d.api.MountStore(d.monitor)
	d.api.MountReport(report.Source{Core: core, Monitor: d.monitor, Federation: fed.Federation, Config: config.reported()})

	d.every(config.Alerts.CheckEvery.Duration, "watching the appliance", d.monitor.Watch)
	d.every(time.Minute, "sweeping expired records", func(ctx context.Context) error {
		// The outbox comes first: the sweep can take what an earlier release queued.
		undelivered := outbox.Expire(ctx, core, alerts.Raise)
		_, err := core.Store.Sweep(ctx, core.Now())
		return errors.Join(undelivered, err)
	})
	d.every(time.Second, "queueing logout messages", fed.OIDC.WatchLogouts().Look)
	d.every(time.Minute, "tending the keys", func(ctx context.Context) error {
		keys.Run(ctx)
		return nil
	})
	d.every(config.Alerts.CheckEvery.Duration, "checking the age of the SAML metadata", fed.SAML.Watch)
	d.every(time.Hour, "checking the age of the FIDO metadata", securityKeys.Trust.ReportStale)
	d.every(6*time.Hour, "applying the retention schedule", func(ctx context.Context) error {
		_, err := life.Sweep(ctx, false)
		if err != nil && ctx.Err() == nil {
			return alerts.RaiseFailure(ctx, core, "retention_failed", err)
		}
		return err
	})
	d.keepRoom()
	d.keepAudit()
	d.keepStore()
	return d.listenTLS()
}

// reported returns the settings that the report cites.
func (c *Config) reported() report.Config {
	return report.Config{
		PasswordHash: c.Passwords.Algorithm, PasswordRounds: c.Passwords.Rounds,
		BreachedList: c.Passwords.BreachedList != "", DelegatedKeys: c.DelegatedKeys.Enabled, DirectoryPasswords: c.Directory.Passwords,
	}
}
