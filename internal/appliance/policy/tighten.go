package policy

import (
	"fmt"
	"slices"

	"github.com/keyward/keyward/authenticators"
)

// looser returns the keys at which p allows something that base does not.
func (p *Profile) looser(base *Profile) (keys []string) {
	check := func(key string, loose bool) {
		if loose {
			keys = append(keys, key)
		}
	}
	check("passwords.min_length", p.Passwords.MinLength < base.Passwords.MinLength)
	check("passwords.min_length_alone", max(p.Passwords.MinLength, p.Passwords.MinLengthAlone) < base.Passwords.MinLengthAlone)
	check("passwords.min_bits", p.Passwords.MinBits < base.Passwords.MinBits)

	f, was := p.Failures, base.Failures
	check("failures.limit", f.Limit > was.Limit)
	check("failures.per_method", f.PerMethod && !was.ByMethod())
	check("failures.per_authenticator", f.PerAuthenticator && !was.ByMethod())
	check("failures.lock_for", f.LockFor.Shorter(was.LockFor))
	check("failures.window", f.Window.looser(was.Window))
	check("failures.burst", f.Burst.looser(was.Burst))

	check("levels.cryptographic_aal3", base.Levels.CryptographicAAL3 && !p.Levels.CryptographicAAL3)
	check("levels.unattested_multi_factor", p.Levels.UnattestedMultiFactor && !base.Levels.UnattestedMultiFactor)
	check("levels.short_seed_aal", p.Levels.ShortSeedAAL > base.Levels.ShortSeedAAL)
	check("levels.bind_at_aal2", base.Levels.BindAtAAL2 && !p.Levels.BindAtAAL2)
	check("levels.hardware_otp_only", base.Levels.HardwareOTPOnly && !p.Levels.HardwareOTPOnly)
	check("levels.unsynced_keys_only", base.Levels.UnsyncedKeysOnly && !p.Levels.UnsyncedKeysOnly)

	for level := authenticators.AAL1; level <= authenticators.AAL3; level++ {
		t, was := p.Sessions.At(level), base.Sessions.At(level)
		check(fmt.Sprintf("sessions.aal%d.lifetime", level), longer(t.Lifetime, was.Lifetime))
		check(fmt.Sprintf("sessions.aal%d.idle", level), longer(t.Idle, was.Idle))
	}
	check("sessions.recent", longer(p.Sessions.Recent, base.Sessions.Recent))
	check("enrolment.code_lifetime", longer(p.Enrolment.CodeLifetime, base.Enrolment.CodeLifetime))
	check("enrolment.session_lifetime", longer(p.Enrolment.SessionLifetime, base.Enrolment.SessionLifetime))
	check("enrolment.invitation_lifetime", longer(p.Enrolment.InvitationLifetime, base.Enrolment.InvitationLifetime))
	check("federation.require_encryption", base.Federation.RequireEncryption && !p.Federation.RequireEncryption)
	check("federation.consent_waivers", p.Federation.ConsentWaivers && !base.Federation.ConsentWaivers)
	check("federation.require_pkce", base.Federation.RequirePKCE && !p.Federation.RequirePKCE)

	check("lifecycle.dormant_after", base.Lifecycle.DormantAfter.Shorter(p.Lifecycle.DormantAfter))
	check("lifecycle.second_registrar", base.Lifecycle.SecondRegistrar && !p.Lifecycle.SecondRegistrar)
	check("lifecycle.shared_addresses", p.Lifecycle.SharedAddresses && !base.Lifecycle.SharedAddresses)
	check("terms.reaffirm_every", base.Terms.ReaffirmEvery.Shorter(p.Terms.ReaffirmEvery))
	check("retention.records", base.Retention.Prescribed && p.Retention.Records.Shorter(base.Retention.Records))
	check("retention.audit", base.Retention.Prescribed && p.Retention.Audit.Shorter(base.Retention.Audit))

	check("assurance.needs_certification", base.Assurance.NeedsCertification && !p.Assurance.NeedsCertification)
	for level := AL(1); level <= MaxAL; level++ {
		check(fmt.Sprintf("assurance.al%d", level), p.Assurance.At(level).looser(base.Assurance.At(level)))
	}
	return keys
}

// longer takes zero for no limit.
func longer(d, than Duration) bool {
	return than.Duration > 0 && (d.Duration == 0 || d.Duration > than.Duration)
}

func (r Rate) looser(base Rate) bool {
	return base.Limit > 0 && (r.Limit == 0 || r.Limit > base.Limit || r.Within.Duration < base.Within.Duration)
}

func (g Grade) looser(base Grade) bool {
	if g.AAL == authenticators.None {
		return false
	}
	newKind := len(g.Authenticators) == 0 || slices.ContainsFunc(g.Authenticators, func(kind Kind) bool {
		least, _ := kind.least()
		least.Ceiling = authenticators.AAL3
		return !base.Allows(least)
	})
	return base.AAL == authenticators.None || g.AAL < base.AAL || len(base.Authenticators) > 0 && newKind ||
		g.GuessingBits < base.GuessingBits || base.Unsuspected && !g.Unsuspected || base.VerifiedNames && !g.VerifiedNames ||
		!base.Records.Never() && (g.Records.Never() || g.Records.Shorter(base.Records))
}
