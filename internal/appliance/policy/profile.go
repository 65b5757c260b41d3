// Package policy reads assurance profiles: the numbers and choices by which one
// standard differs from another. It enforces nothing itself.
package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/freetext"
	"github.com/keyward/keyward/internal/keys/keeping"
)

// A Profile is one profile file. It is shared between requests: never change one.
type Profile struct {
	Name string `toml:"name"`
	// Base is the built-in profile that this one is, or tightens. It is empty in
	// a file that stands alone and claims no standard.
	Base      string    `toml:"base"`
	Title     string    `toml:"title"`
	Passwords Passwords `toml:"passwords"`
	Failures  Failures  `toml:"failures"`
	Levels    Levels    `toml:"levels"`
	Sessions  Sessions  `toml:"sessions"`
	Enrolment Enrolment `toml:"enrolment"`

	Keys       Keys       `toml:"keys"`
	Federation Federation `toml:"federation"`
	Lifecycle  Lifecycle  `toml:"lifecycle"`
	Terms      Terms      `toml:"terms"`
	Retention  Retention  `toml:"retention"`
	Assurance  Assurance  `toml:"assurance"`
}

// Passwords says which passwords may be chosen.
type Passwords struct {
	MinLength int `toml:"min_length"`
	// MinLengthAlone is what a password needs to count without a second factor.
	MinLengthAlone int `toml:"min_length_alone"`
	// MinBits is the least estimated entropy.
	MinBits       int           `toml:"min_bits"`
	Normalisation password.Form `toml:"normalisation"`
}

// Failures bounds online guessing.
type Failures struct {
	// Limit is how many failures in a row lock an account.
	Limit int `toml:"limit"`
	// PerMethod counts each method apart, and locks its authenticators in place of the account.
	PerMethod bool `toml:"per_method"`
	// PerAuthenticator is PerMethod with locks that never end.
	PerAuthenticator bool `toml:"per_authenticator"`
	// LockFor is when a lock ends by itself.
	LockFor Period `toml:"lock_for"`
	// Window locks the account whatever successes came between the failures.
	Window Rate `toml:"window"`
	// Burst is the run of wrong passwords that puts a password under suspicion.
	Burst Rate `toml:"burst"`
}

// ByMethod reports whether the limit holds for each method apart.
func (f Failures) ByMethod() bool { return f.PerMethod || f.PerAuthenticator }

// A Rate is a number of failures in a time. A zero Limit turns it off.
type Rate struct {
	Limit  int      `toml:"limit"`
	Within Duration `toml:"within"`
}

// Lifecycle holds the rules for whole accounts.
type Lifecycle struct {
	// DormantAfter suspends an account that has had no login for so long.
	DormantAfter Period `toml:"dormant_after"`
	// SecondRegistrar makes a recovery wait for another registrar's approval.
	SecondRegistrar bool `toml:"second_registrar"`
	// StaffClosingOnly keeps subscribers from closing their own accounts.
	StaffClosingOnly bool `toml:"staff_closing_only"`
	// SharedAddresses lets staff give an account an email address that another one has.
	SharedAddresses bool `toml:"shared_addresses"`
	// SecondFactorFrom is when one factor stops opening services for everybody, later joiners too.
	SecondFactorFrom Date `toml:"second_factor_from"`
}

// Terms says which terms of service subscribers must have accepted, and how lately.
type Terms struct {
	ReaffirmEvery Period `toml:"reaffirm_every"`
	// Version, if set, is the one that everybody must have accepted.
	Version string `toml:"version"`
	URL     string `toml:"url"`
}

// Retention says when records are purged.
type Retention struct {
	// Records runs from an account's revocation or expiry, and Audit from each event.
	Records Period `toml:"records"`
	Audit   Period `toml:"audit"`
	// Prescribed is true if the standard sets these periods, so that a copy may not shorten them.
	Prescribed bool `toml:"prescribed"`
}

// Levels says what authenticators count for.
type Levels struct {
	CryptographicAAL3     bool `toml:"cryptographic_aal3"`
	UnattestedMultiFactor bool `toml:"unattested_multi_factor"`
	// ShortSeedAAL is the highest level to which an OTP seed under 112 bits contributes.
	ShortSeedAAL authenticators.Level `toml:"short_seed_aal"`
	// BindAtAAL2 lets no login below AAL2 add an authenticator, unless staff invited it to.
	BindAtAAL2 bool `toml:"bind_at_aal2"`
	// HardwareOTPOnly and UnsyncedKeysOnly shut out authenticators that can be
	// copied. Those that are bound already count only for AAL1.
	HardwareOTPOnly  bool `toml:"hardware_otp_only"`
	UnsyncedKeysOnly bool `toml:"unsynced_keys_only"`
}

// Sessions says when sessions end.
type Sessions struct {
	AAL1 Timeouts `toml:"aal1"`
	AAL2 Timeouts `toml:"aal2"`
	AAL3 Timeouts `toml:"aal3"`
	// Recent is how old a login may be and still change the account.
	Recent Duration `toml:"recent"`
}

// Timeouts end the sessions of one level.
type Timeouts struct {
	Lifetime Duration `toml:"lifetime"`
	// Idle is zero for no limit.
	Idle Duration `toml:"idle"`
}

// Enrolment bounds the binding of first authenticators.
type Enrolment struct {
	CodeLifetime    Duration `toml:"code_lifetime"`
	SessionLifetime Duration `toml:"session_lifetime"`
	// InvitationLifetime is that of an invitation to add a second factor. Zero stands for CodeLifetime.
	InvitationLifetime Duration `toml:"invitation_lifetime"`
}

// Federation says what every relying party must meet.
type Federation struct {
	RequireEncryption bool `toml:"require_encryption"`
	// ConsentWaivers lets an officer have attributes sent to a relying party without asking each subscriber.
	ConsentWaivers bool `toml:"consent_waivers"`
	RequirePKCE    bool `toml:"require_pkce"`
}

// Keys says what the device must offer.
type Keys struct {
	// Secrets is the weakest way in which they may be kept. Empty leaves it to the custodians.
	Secrets keeping.Way `toml:"secrets"`
}

// Admits refuses secrets that are kept more weakly than the profile demands.
func (p *Profile) Admits(ways keeping.Ways) error {
	if p.Keys.Secrets == keeping.Inside && ways.Weakest() != keeping.Inside {
		return fmt.Errorf(`profile %s has keys.secrets = "inside", which rules out %s`, p.Name, ways)
	}
	return nil
}

// Rule returns the rule from proofs to a level.
func (p *Profile) Rule() authenticators.Rule {
	return authenticators.Rule{CryptographicAAL3: p.Levels.CryptographicAAL3}
}

// PasswordPolicy returns the policy for new passwords.
func (p *Profile) PasswordPolicy() password.Policy {
	return password.Policy{MinLength: p.Passwords.MinLength, MinBits: p.Passwords.MinBits, Form: p.Passwords.Normalisation}
}

// At returns the timeouts of a level.
func (s Sessions) At(level authenticators.Level) Timeouts {
	switch level {
	case authenticators.AAL3:
		return s.AAL3
	case authenticators.AAL2:
		return s.AAL2
	case authenticators.AAL1, authenticators.None:
	}
	return s.AAL1
}

func (p *Profile) validate() error {
	if err := p.Keys.Secrets.Resolve(); err != nil {
		return fmt.Errorf("keys.secrets: %w", err)
	}
	if err := p.PasswordPolicy().Validate(); err != nil {
		return fmt.Errorf("[passwords]: %w", err)
	}
	switch {
	case !freetext.IsLine(p.Name):
		return errors.New("name must be one line of visible characters")
	case p.Name == "":
		return errors.New("name is missing")
	case p.Failures.Limit < 1 || p.Failures.Limit > 100:
		return fmt.Errorf("failures.limit is %d: use 1 to 100", p.Failures.Limit)
	case p.Levels.ShortSeedAAL > authenticators.AAL3:
		return fmt.Errorf("levels.short_seed_aal is %d: use 0 to 3", p.Levels.ShortSeedAAL)
	case (p.Levels.HardwareOTPOnly || p.Levels.UnsyncedKeysOnly) && !p.Levels.BindAtAAL2:
		return errors.New("levels.hardware_otp_only and levels.unsynced_keys_only need levels.bind_at_aal2: they lower accounts to AAL1, where a stolen password could bind a second factor")
	case p.Passwords.MinLengthAlone < 0 || p.Passwords.MinLengthAlone > 64:
		return fmt.Errorf("passwords.min_length_alone is %d: use 0 to 64", p.Passwords.MinLengthAlone)
	case p.Passwords.MinBits < 0 || p.Passwords.MinBits > 80:
		return fmt.Errorf("passwords.min_bits is %d: use 0 to 80", p.Passwords.MinBits)
	case len(p.Terms.Version) > 256 || !freetext.IsLine(p.Terms.Version):
		return errors.New("terms.version must be one line of at most 256 bytes")
	case p.Terms.URL != "" && (!strings.HasPrefix(p.Terms.URL, "https://") || !freetext.IsLine(p.Terms.URL)):
		return errors.New("terms.url must start with https:// and be one line")
	}
	return cmp.Or(
		p.Failures.Window.validate("failures.window"),
		p.Failures.Burst.validate("failures.burst"),
		p.Assurance.validate(),
		required("sessions.aal1.lifetime", p.Sessions.AAL1.Lifetime),
		required("sessions.aal2.lifetime", p.Sessions.AAL2.Lifetime),
		required("sessions.aal3.lifetime", p.Sessions.AAL3.Lifetime),
		required("sessions.recent", p.Sessions.Recent),
		required("enrolment.code_lifetime", p.Enrolment.CodeLifetime),
		required("enrolment.session_lifetime", p.Enrolment.SessionLifetime),
	)
}

func (r Rate) validate(key string) error {
	if r.Limit < 0 || r.Limit > 100 || r.Limit > 0 && r.Within.Duration == 0 {
		return fmt.Errorf(`%s needs a limit of 0 to 100 and a time, as in { limit = 10, within = "10m" }`, key)
	}
	return nil
}

func required(key string, d Duration) error {
	if d.Duration == 0 {
		return fmt.Errorf("%s is missing or zero", key)
	}
	return nil
}
