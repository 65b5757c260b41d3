package report

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/keys/keeping"
	"github.com/keyward/keyward/internal/keys/keyring"
)

// staleBackup is the age from which a backup no longer counts.
const staleBackup = 30 * 24 * time.Hour

// check runs one of an entry's needs: a named check, or a bound on a key of the profile.
func (f *Facts) check(need string) (Check, error) {
	var c Check
	if run, named := map[string]func() Check{
		"secrets_kept": f.secretsKept, "secrets_inside": f.secretsInside,
		"hardware": f.hardware, "fips": f.fips, "https": f.https, "assertion_key": f.assertionKey,
		"custodians": f.custodians, "spare_custodian": f.spareCustodian, "backup": f.backup,
		"approved_hash": f.approvedHash, "breached_list": f.breachedList, "no_delegation": f.noDelegation,
		"encrypted_parties": f.encryptedParties, "strong_encryption": f.strongEncryption, "explicit_requests": f.explicitRequests,
		"consent_asked": f.consentAsked, "derived_subjects": f.derivedSubjects,
		"no_invitations": f.noInvitations,
		"terms":          f.terms, "policy_oids": f.policyOIDs, "two_factors_at_al3": f.twoFactorsAtAL3,
		"strong_tokens_at_al3": f.strongTokensAtAL3, "hardware_key_at_al4": f.hardwareKeyAtAL4,
		"password_or_key_at_al1": f.passwordOrKeyAtAL1, "long_records_at_al4": f.longRecordsAtAL4, "no_unsolicited": f.noUnsolicited,
	}[need]; named {
		c = run()
	} else {
		var err error
		if c, err = checkBound(f.profile, need); err != nil {
			return Check{}, err
		}
	}
	if c.Name = need; c.Passed {
		c.Fix = ""
	}
	return c, nil
}

// either is a check whose finding is one of two sentences.
func either(passed bool, yes, no, fix string) Check {
	if passed {
		return Check{Passed: true, Found: yes}
	}
	return Check{Found: no, Fix: fix}
}

func (f *Facts) hardware() Check {
	device := "The device (" + strings.TrimSpace(f.Device.Manufacturer+" "+f.Device.Model) + ")"
	return either(!f.Device.Software, device+" is no emulator that Keyward knows.", device+" is software, and protects no key.",
		"Move to an HSM or a TPM chip, with new keys: those that were made here have been in software.")
}

// secretsKept passes either way, and says which.
func (f *Facts) secretsKept() Check {
	c := f.secretsInside()
	c.Passed = true
	return c
}

func (f *Facts) secretsInside() Check {
	kept := "Secrets are kept as follows: " + f.Secrets.String() + "."
	return either(f.Secrets.Weakest() == keeping.Inside, kept, kept+" The device opens a wrapped one into memory for each operation.",
		"Restore onto a device that keeps them inside, and rotate those that were wrapped.")
}

func (f *Facts) fips() Check {
	c := f.cryptography()
	return Check{Passed: c.Validated, Found: c.Summary, Fix: "Run a binary from make build FIPS=1, without GODEBUG=fips140=off."}
}

func (f *Facts) https() Check {
	return either(strings.HasPrefix(f.Issuer, "https://"), "The issuer is an https URL.", "The issuer is not an https URL.",
		"Set issuer to an https URL, and serve the front end there.")
}

// assertionKey need not look at the algorithm: a device makes no weak key.
func (f *Facts) assertionKey() Check {
	const fix = "Have the custodians activate an assertion key whose certificate is current."
	var algorithms []string
	for _, key := range f.Keys {
		if key.Purpose != keyring.Assertion || key.State != keyring.Active {
			continue
		}
		if !key.ExpiresAt.IsZero() && key.ExpiresAt.Before(f.Time) {
			return Check{Found: fmt.Sprintf("The certificate of key %s has expired.", key.ID), Fix: fix}
		}
		algorithms = append(algorithms, string(key.Algorithm))
	}
	return either(len(algorithms) > 0, "The active assertion key is "+strings.Join(algorithms, ", ")+".", "No assertion key is active.", fix)
}

func (f *Facts) quorum() string {
	if f.Custodians == 0 {
		return "The appliance has no custodians."
	}
	return fmt.Sprintf("A quorum is %d of %d custodians.", f.Threshold, f.Custodians)
}

func (f *Facts) custodians() Check {
	return Check{Passed: f.Threshold >= 2, Found: f.quorum(), Fix: "Hold a ceremony that sets a quorum of at least two custodians."}
}

func (f *Facts) spareCustodian() Check {
	return Check{Passed: f.Custodians > f.Threshold, Found: f.quorum(), Fix: "Hold a ceremony that names more custodians than a quorum takes."}
}

func (f *Facts) backup() Check {
	const fix = "Run keyward backup create, and schedule it: one counts for 30 days."
	if f.LastBackup.IsZero() {
		return Check{Found: "No backup has been made.", Fix: fix}
	}
	if f.BackupOutdated != "" {
		return Check{Found: "The last backup is outdated: " + f.BackupOutdated + ".", Fix: fix}
	}
	return Check{Passed: f.Time.Sub(f.LastBackup) <= staleBackup, Found: "The last backup is of " + f.LastBackup.UTC().Format(time.DateOnly) + ".", Fix: fix}
}

func (f *Facts) approvedHash() Check {
	return Check{
		Passed: f.Config.PasswordHash == password.PBKDF2,
		Found:  fmt.Sprintf("New passwords are hashed with %s, in %d rounds.", f.Config.PasswordHash, f.Config.PasswordRounds),
		Fix:    fmt.Sprintf("Set passwords.algorithm to %q in the config.", password.PBKDF2),
	}
}

func (f *Facts) breachedList() Check {
	return either(f.Config.BreachedList, "A breached-password list is loaded.", "No breached-password list is loaded.",
		"Name one as passwords.breached_list in the config.")
}

func (f *Facts) noDelegation() Check {
	if f.Parties.RADIUS > 0 && !f.Config.DelegatedKeys {
		return either(false, "", "There are RADIUS clients, whose answers carry no signature of Keyward's.",
			"Remove them, or have keyward-radius and its network assessed for this too.")
	}
	return either(!f.Config.DelegatedKeys, "Delegated keys are off.", "Delegated keys are on, so the front end can sign tokens that Keyward did not verify.",
		"Turn delegated_keys.enabled off in the config, or have the front end assessed for this too.")
}

func (f *Facts) encryptedParties() Check {
	return Check{
		Passed: f.Parties.Unencrypted == 0,
		Found:  fmt.Sprintf("Relying parties whose assertions are not encrypted: %d of %d.", f.Parties.Unencrypted, f.Parties.Total),
		Fix:    "Register an encryption key for each, and set federation.require_encryption in the profile.",
	}
}

func (f *Facts) strongEncryption() Check {
	return Check{
		Passed: f.Parties.Weak == 0,
		Found:  fmt.Sprintf("Relying parties whose encryption key has under 2048 bits: %d of %d.", f.Parties.Weak, f.Parties.Total),
		Fix:    "Have each publish a longer key, and import its metadata again.",
	}
}

func (f *Facts) explicitRequests() Check {
	return Check{
		Passed: f.Parties.Unasked == 0,
		Found:  fmt.Sprintf("Relying parties that may be sent attributes which they did not ask for: %d of %d.", f.Parties.Unasked, f.Parties.Total),
		Fix:    "Have each list its attributes in its SAML metadata, or empty its release list. Rename, fix and require nothing for a client.",
	}
}

func (f *Facts) consentAsked() Check {
	return Check{
		Passed: f.Parties.Waived == 0,
		Found:  fmt.Sprintf("Relying parties for which consent is waived: %d of %d.", f.Parties.Waived, f.Parties.Total),
		Fix:    "Set each to --no-waive-consent, or federation.consent_waivers to false in the profile.",
	}
}

func (f *Facts) derivedSubjects() Check {
	return Check{
		Passed: f.Parties.Named == 0,
		Found:  fmt.Sprintf("Relying parties that know people by an attribute: %d of %d.", f.Parties.Named, f.Parties.Total),
		Fix:    "Show that each such attribute never changes, or give the relying party pairwise identifiers with an empty --subject.",
	}
}

// noInvitations fails during a rollout: a password with an invitation's code is no login at AAL2.
func (f *Facts) noInvitations() Check {
	if f.InvitationsUntil.IsZero() {
		return Check{Passed: true, Found: "No invitation's code has been issued."}
	}
	day := f.InvitationsUntil.UTC().Format(time.DateOnly)
	return either(!f.Time.Before(f.InvitationsUntil),
		"Until "+day+", one factor with an invitation's code could add a first second factor. The events invitation.accept say whose.",
		"Until "+day+", one factor with an invitation's code can add a first second factor.",
		"Have your assessor accept the rollout as an exception, or let its invitations run out and recover the rest one by one.")
}

func (f *Facts) noUnsolicited() Check {
	return Check{
		Passed: f.Parties.Unsolicited == 0,
		Found:  fmt.Sprintf("Relying parties that take a login begun at the identity provider: %d of %d.", f.Parties.Unsolicited, f.Parties.Total),
		Fix:    "Run keyward relying-party set --no-idp-initiated on each.",
	}
}

func (f *Facts) terms() Check {
	return either(f.profile.Terms.Version != "", "The profile names a version of the terms.", "The profile names no version of the terms.",
		"Set terms.version in the profile.")
}

func (f *Facts) policyOIDs() Check {
	named := true
	for level := policy.AL(1); level <= policy.MaxAL; level++ {
		if g := f.profile.Assurance.At(level); g.AAL != authenticators.None {
			named = named && strings.HasPrefix(f.profile.Assurance.Asserted(level), "urn:oid:")
		}
	}
	return either(named, "Each level on offer is asserted by an OID.", "A level on offer is asserted by no OID.",
		"Set oid under each [assurance.alN] of the profile.")
}

// takesOnly reports whether a level is out of reach without one of these kinds.
func takesOnly(g policy.Grade, kinds ...policy.Kind) bool {
	return len(g.Authenticators) > 0 && !slices.ContainsFunc(g.Authenticators, func(k policy.Kind) bool { return !slices.Contains(kinds, k) })
}

// atLevel checks the conditions of a level, if the profile offers it.
func (f *Facts) atLevel(level policy.AL, holds func(policy.Grade) bool, demand, fix string) Check {
	g := f.profile.Assurance.At(level)
	if g.AAL == authenticators.None {
		return Check{Passed: true, Found: fmt.Sprintf("The profile does not offer level %d.", level)}
	}
	return either(holds(g), fmt.Sprintf("Level %d needs %s.", level, demand), fmt.Sprintf("Level %d does not need %s.", level, demand),
		fmt.Sprintf("Under [assurance.al%d] in the profile, %s.", level, fix))
}

func (f *Facts) passwordOrKeyAtAL1() Check {
	return f.atLevel(1, func(g policy.Grade) bool {
		return takesOnly(g, "password", "key", "hardware_key", "multi_factor_hardware_key")
	}, "a password or a key", `set authenticators to ["password", "key"]`)
}

func (f *Facts) twoFactorsAtAL3() Check {
	return f.atLevel(3, func(g policy.Grade) bool { return g.AAL >= authenticators.AAL2 }, "two factors", "set aal to 2 or more")
}

func (f *Facts) strongTokensAtAL3() Check {
	return f.atLevel(3, func(g policy.Grade) bool {
		return g.AAL == authenticators.AAL3 ||
			g.AAL == authenticators.AAL2 && takesOnly(g, "multi_factor_hardware_otp", "key", "hardware_key", "multi_factor_hardware_key")
	}, "two factors, with a key or a multi-factor hardware OTP token", `set aal to 2 and authenticators to ["multi_factor_hardware_otp", "key"]`)
}

func (f *Facts) hardwareKeyAtAL4() Check {
	return f.atLevel(4, func(g policy.Grade) bool { return takesOnly(g, "multi_factor_hardware_key") },
		"a multi-factor hardware key", `set authenticators to ["multi_factor_hardware_key"]`)
}

// longRecordsAtAL4 takes a level's "never" for no period of its own, as the purge does.
func (f *Facts) longRecordsAtAL4() Check {
	var least policy.Period
	err := least.UnmarshalText([]byte("10y6mo"))
	return f.atLevel(4, func(g policy.Grade) bool {
		return err == nil && (!f.profile.Retention.Records.Shorter(least) || !g.Records.Never() && !g.Records.Shorter(least))
	}, "records to be kept for 10.5 years", `set records to "10y6mo"`)
}
