package subscriberfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/files/textfile"
)

// A column is what a CSV column, a JSON member or an LDAP attribute means.
type column struct {
	folded string
	// field is the first name of its line in fieldNames or markNames.
	field string
	// mark is true for a field that tells of the account's standing, and is no secret.
	mark      bool
	attribute string
	// directory is the LDAP attribute that it is, if ldapentry reads that.
	directory string
	// party is the relying party of a column "name_id:ENTITY".
	party    string
	username bool
	// looks is what the name of a column that is not read suggests.
	looks likeness
	// routine is true for one of routineNames.
	routine bool
	// asked is true if the officer wants it as an attribute, and waived if they want it ignored.
	asked, waived bool
}

// fieldNames lists the names of one field a line.
const fieldNames = `password_hash password user_password hashed_password encrypted_password password_digest hash user_pass
otp otp_uri otpauth otp_secret otp_seed totp totp_uri totp_secret totp_seed authenticator_key
hotp_secret hotp_seed
otp_seed_hex otp_secret_hex
otp_type
otp_algorithm totp_algorithm
otp_digits totp_digits
otp_period totp_period
otp_counter hotp_counter
webauthn_id webauthn_credential_id credential_id
u2f_key_handle key_handle
public_key webauthn_public_key u2f_public_key credential_public_key
sign_count webauthn_counter u2f_counter counter
key_name
user_verified
name_id persistent_id persistent_name_id
relying_party entity_id peer_entity
eduPersonTargetedID`

// markNames is fieldNames for what tells of an account's standing.
const markNames = `enabled active is_active is_enabled account_enabled
disabled suspended archived is_disabled is_suspended blocked banned spam
locked is_locked
locked_out is_locked_out
deleted
status account_status
user_status
locked_until lockout_end lockout_end_date_utc
expires expires_at expiry expiry_date expiration_date valid_until until
AccountExpirationDate
must_change_password password_expired change_password_at_next_login change_password_at_next_sign_in
must_change_password force_change_password_next_sign_in force_change_password_next_sign_in_with_mfa force_password_change
has_factor two_factor_enabled 2fa 2fa_enabled mfa mfa_enabled mfa_status otp_enabled totp_enabled is_mfa_registered
has_factor 2sv_enrolled is_enrolled_in_2sv per_user_mfa_state advanced_protection_program_enrollment
must_add_factor mfa_required 2sv_enforced is_enforced_in_2sv
SmartcardLogonRequired
entry`

// attributeNames lists one attribute a line, and other names of its column. A
// column that is not listed may hold anything, a secret too, so it is not taken unasked.
const attributeNames = `mail email email_address user_email primary_email
displayName full_name
givenName first_name
sn surname last_name family_name
cn common_name
o
ou
title
telephoneNumber
preferredLanguage
employeeNumber
memberOf isMemberOf
eduPersonPrincipalName eppn
eduPersonAffiliation
eduPersonPrimaryAffiliation
eduPersonScopedAffiliation
eduPersonEntitlement
eduPersonUniqueId
eduPersonOrcid
schacHomeOrganization`

type columns struct {
	// usernames are the folded names of the username's column, the best first.
	usernames []string
	byName    map[string]column
	// met remembers the answers of find.
	met map[string]column
	// asked holds the columns that options name, until they are seen.
	asked   map[string]string
	ignored map[string]bool
}

// fold also drops a remark such as "[READ ONLY]", which Google's headers carry.
func fold(name string) string {
	if before, _, ok := strings.Cut(name, " ["); ok && strings.HasSuffix(name, "]") {
		name = before
	}
	return textfile.Fold(name)
}

func newColumns(opts Options) (*columns, error) {
	c := &columns{
		usernames: []string{"username", "login", "loginname", "samaccountname", "uid", "user", "principalname", "userlogin", "userprincipalname"},
		byName:    map[string]column{}, met: map[string]column{}, asked: map[string]string{}, ignored: map[string]bool{},
	}
	if opts.Username != "" {
		c.usernames = []string{fold(opts.Username)}
	}
	c.learn(routineNames, func(string) column { return column{routine: true} })
	c.learn(fieldNames, func(first string) column { return column{field: first} })
	c.learn(markNames, func(first string) column { return column{field: first, mark: true} })
	c.learn(attributeNames, func(first string) column { return column{attribute: first} })
	for _, name := range directoryNames() {
		known := c.byName[fold(name)]
		known.directory = name
		c.byName[fold(name)] = known
	}
	for name, attribute := range opts.Attributes {
		known := c.find(name)
		switch {
		case known.field != "" && !known.mark:
			return nil, fmt.Errorf("the column %q is read as %s, and cannot be an attribute", name, known.field)
		case known.field == "" && known.directory == "" && resemblance(name) == likeSecret:
			return nil, fmt.Errorf("the column %q looks like a secret, and cannot be an attribute", name)
		}
		known.attribute, known.looks, known.asked = attribute, likeNothing, true
		c.byName[known.folded], c.asked[known.folded] = known, name
	}
	for _, name := range opts.Ignore {
		if _, asked := c.asked[fold(name)]; asked {
			return nil, fmt.Errorf("the column %q cannot be both an attribute and ignored", name)
		}
		c.byName[fold(name)] = column{waived: true}
	}
	clear(c.met)
	return c, nil
}

func (c *columns) learn(list string, meaning func(first string) column) {
	for line := range strings.Lines(list) {
		names := strings.Fields(line)
		for _, name := range names {
			c.byName[fold(name)] = meaning(names[0])
		}
	}
}

// adopt reads a column under another name, unless an option has spoken for it.
func (c *columns) adopt(name, field string) {
	if known := c.byName[fold(name)]; !known.waived {
		c.byName[fold(name)] = column{field: field, attribute: known.attribute}
		clear(c.met)
	}
}

func (c *columns) find(name string) column {
	const mostMet, longestMet = 5000, 200
	if known, ok := c.met[name]; ok {
		return known
	}
	folded := fold(name)
	known, listed := c.byName[folded]
	if before, party, ok := strings.Cut(name, ":"); ok && !known.waived && c.byName[fold(before)].field == "name_id" {
		known, listed = column{party: strings.TrimSpace(party)}, true
	}
	known.folded, known.username = folded, !known.waived && slices.Contains(c.usernames, folded)
	known.routine = known.routine || !listed && otherProducts.MatchString(folded)
	if !listed && !known.username && !known.routine {
		known.looks = resemblance(name)
	}
	// -a may have spelled the name so that it looks like nothing.
	if known.asked && known.field == "" && known.directory == "" && resemblance(name) == likeSecret {
		known.attribute, known.looks = "", likeSecret
	}
	if len(c.met) < mostMet && len(name) < longestMet {
		c.met[strings.Clone(name)] = known
	}
	return known
}

// see is find for a column that the file has.
func (c *columns) see(name string) column {
	known := c.find(name)
	delete(c.asked, known.folded)
	return known
}

func (c column) used() bool {
	return c.field != "" || c.attribute != "" || c.directory != "" || c.party != "" || c.username
}

func (c *columns) ignore(name string) {
	const mostListed = 200
	if name != "" && len(c.ignored) < mostListed && !c.ignored[name] {
		c.ignored[fmt.Sprintf("%.100s", name)] = true
	}
}

func (c *columns) checkAsked() error {
	for _, key := range slices.Sorted(maps.Keys(c.asked)) {
		return fmt.Errorf("the file has no column %q", c.asked[key])
	}
	return nil
}
