package subscriberfile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A likeness is what the name of a column suggests.
type likeness int

const (
	likeNothing likeness = iota
	likeSecret
	// likeRestriction restricts when it is set, and likePermission when it is not.
	likeRestriction
	likePermission
	likeStatus
)

// routineNames are found in ordinary exports and look like secrets or restrictions. They are history,
// settings of the source itself, or other forms of the password, and leaving them behind weakens nobody.
const routineNames = `pwdHistory pwdFailureTime pwdGraceUseTime pwdLastSuccess
passwordHistory passwordGraceUserTime passwordExpWarned passwordAllowChangeTime pwdUpdateTime
sambaNTPassword sambaLMPassword sambaPasswordHistory sambaPwdCanChange sambaBadPasswordCount sambaBadPasswordTime
krbPrincipalKey krbLastPwdChange krbPwdHistory krbPwdPolicyReference krbLastAdminUnlock krbMKey ipaNTHash
badPwdCount badPasswordTime unicodePwd dBCSPwd ntPwdHistory lmPwdHistory supplementalCredentials unixUserPassword
AccountLockoutTime AllowReversiblePasswordEncryption CannotChangePassword LastBadPasswordAttempt PasswordLastSet
PasswordNeverExpires PasswordNotRequired ProtectedFromAccidentalDeletion msDS-FailedInteractiveLogonCount
msDS-KeyCredentialLink msDS-UserPasswordExpiryTimeComputed
disableableCredentialTypes notBefore clientRoles clientConsents federatedIdentities access userProfileMetadata
statusChanged passwordChanged activated _links
lastPasswordChangeDateTime passwordPolicies onPremisesSyncEnabled directorySynced isMfaCapable isPasswordlessCapable isSsprEnabled
refreshTokensValidFromDateTime signInSessionsValidFromDateTime assignedPlans provisionedPlans assignedLicenses
password_hash_function hashFunction new_status gemini_limit_status suspensionReason
SecurityStamp LockoutEnabled user_activation_key`

// otherProducts is how the attributes start that Exchange, Skype, Remote Desktop and certificate roaming keep in Active Directory.
var otherProducts = regexp.MustCompile(`^ms(exch|rtcsip|ts|pki)`)

// Short words count only as whole words: "pin" is no part of "shipping", nor "lock" of "clock".
var (
	wordBreak   = regexp.MustCompile(`([a-z])([A-Z])|([A-Z])([A-Z][a-z])`)
	notWord     = regexp.MustCompile(`[^\pL\pN]+`)
	innocent    = regexp.MustCompile(`pub(lic)? ?key|secretar|turkey|hockey`)
	secretNames = regexp.MustCompile(`passw|pass ?(phrase|code|key)|pwd|secret|credential|token|webauthn|yubi|u2f|2fa|2sv|pkcs12|` +
		`[th]otp|\botp|otp\b|\bmfa|mfa\b|\boath|\bfido|(two|second|multi) ?(factor|step)|authenticator|scratch|strong ?auth|` +
		`(recovery|backup) ?(code|key)|(private|api) ?key|security ?(answer|stamp)|methods ?registered|` +
		`\b(pin|pass|pw|seed|salt|duo)\b|(hash|keys?)$`)
	restrictionNames = regexp.MustCompile(`(\b|account)(un)?lock|\bblocked|disab|inactiv|deactiv|suspen|expir|\bban(ned)?\b|delet|revo[kc]|` +
		`terminat|archived|valid ?(until|to|from|thr)|not ?(after|before)|(end|leave|leaving) ?date|must ?change|force ?(change|reset)|` +
		`\btemporary|restrict|\bden(y|ied)\b|logon ?workstations|allowed ?(host|ip|time)`)
	permissionNames = regexp.MustCompile(`(^|\b(is|account|user|login|logon|sign ?in) ?)(enabled|active|activated|approved|allowed)$|can ?log ?[io]n`)
	statusNames     = regexp.MustCompile(`^(user|account|login|employment|employee|lifecycle|inet ?user) ?stat(us|e)$`)

	// secretValues are seeds, hashes and private keys, whatever their column is called.
	secretValues = regexp.MustCompile(`(?i)otpauth(-migration)?://|^((\{[\w.-]+\}|[a-z][\w-]*)?\$[\w-]*\$[\w$./+=,-]{20}|pbkdf2_\w+\$|` +
		`\{(s?sha\d*|s?md5|crypt|pbkdf2[\w-]*)\}\S|-----BEGIN [A-Z ]*PRIVATE KEY)`)
)

func resemblance(name string) likeness {
	words := strings.ToLower(wordBreak.ReplaceAllString(fmt.Sprintf("%.200s", name), "$1$3 $2$4"))
	words = strings.TrimSpace(notWord.ReplaceAllString(words, " "))
	switch words = innocent.ReplaceAllString(words, "public"); {
	case secretNames.MatchString(words):
		return likeSecret
	case restrictionNames.MatchString(words):
		return likeRestriction
	case permissionNames.MatchString(words):
		return likePermission
	case statusNames.MatchString(words):
		return likeStatus
	}
	return likeNothing
}

func isSecret(value string) bool {
	return len(value) > 12 && strings.ContainsAny(value, "${:-") && secretValues.MatchString(value)
}

// weigh skips the row if a value that is not understood may be what guards the account.
func (r *row) weigh(name string, c column, value string) {
	if c.waived || isNothing(value) {
		return
	}
	yes, isFlag := parseFlag(value)
	unset := isFlag && !yes || slices.Contains([]string{"none", "never", "n/a", "-", "[]", "{}"}, strings.ToLower(value))
	switch c.looks {
	case likeNothing:
		if !c.routine && isSecret(value) {
			r.doubt(name, "a secret")
		}
	case likeSecret:
		if !unset {
			r.doubt(name, "a secret or a second factor")
		}
	case likeRestriction:
		if !unset {
			r.doubt(name, "a restriction")
		}
	case likePermission:
		if !yes {
			r.doubt(name, "a restriction")
		}
	case likeStatus:
		if !isOpen(value) {
			r.doubt(name, "a restriction")
		}
	}
}

// doubt skips the row for something that is not understood, unless the officer has waived it by name.
func (r *row) doubt(name, what string) {
	if !r.columns.find(name).waived {
		r.fail(fmt.Errorf("its %.60[1]s looks like %[2]s and is not understood: --ignore-column %.60[1]q leaves it out", name, what))
	}
}

// isNothing is also true for how databases and PowerShell export nothing.
func isNothing(value string) bool {
	return value == "" || value == "NULL" || value == `\N` || isCollection(value)
}

// isCollection is true for the name of a type, which Export-Csv writes in place of a list.
func isCollection(value string) bool {
	return value == "Microsoft.ActiveDirectory.Management.ADPropertyValueCollection" || value == "System.Object[]" || value == "System.String[]"
}
