package subscriberfile

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login/securitykeys"
)

// keycloakNameID starts the name of the attribute that holds a client's NameID.
const keycloakNameID = "saml.persistent.name.id.for."

// A keycloakCredential holds two JSON documents, each as a string. Before Keycloak 8 their members stood beside the type.
type keycloakCredential struct {
	Type      string `json:"type"`
	Label     string `json:"userLabel"`
	Created   int64  `json:"createdDate"`
	Temporary bool   `json:"temporary"`
	Secret    string `json:"secretData"`
	Data      string `json:"credentialData"`
	// Clear is a password as an administrator typed it into the file.
	Clear string `json:"value"`

	OldValue string       `json:"hashedSaltedValue"`
	OldSalt  string       `json:"salt"`
	OldData  keycloakData `json:",inline"`
}

type keycloakSecret struct {
	Value string `json:"value"`
	Salt  string `json:"salt"`
}

type keycloakData struct {
	Algorithm      string              `json:"algorithm"`
	Iterations     int                 `json:"hashIterations"`
	Parameters     map[string][]string `json:"additionalParameters"`
	SubType        string              `json:"subType"`
	Digits         int                 `json:"digits"`
	Period         int                 `json:"period"`
	Counter        uint32              `json:"counter"`
	SecretEncoding string              `json:"secretEncoding"`
	CredentialID   string              `json:"credentialId"`
	PublicKey      string              `json:"credentialPublicKey"`
}

// setKeycloakUser takes the members whose names mean something only to Keycloak.
func (r *row) setKeycloakUser(members object) {
	text := func(name string) string {
		values, _ := scalars(members[name])
		return strings.Join(values, "")
	}
	r.notPerson = text("serviceAccountClientId") != ""
	r.file.Whole = r.file.Whole || members["createdTimestamp"] != nil
	if r.realm.Disabled {
		r.shut(accounts.ShutDisabled)
	}
	const afterStore = "import that store's people first, and then this file with --ignore-column federationLink"
	storeImported := r.columns.find("federationLink").waived
	// A user of another store has the ID "f:STORE:NAME", where NAME is the username in most stores.
	if parts := strings.SplitN(text("id"), ":", 3); len(parts) == 3 && parts[0] == "f" && members["username"] == nil {
		if r.Username = parts[2]; !storeImported {
			r.fail(errors.New("it is a federated user, whose name and password are in another store: " + afterStore))
		}
		return
	}
	if text("federationLink") != "" && !storeImported {
		r.Unread = "Keycloak has another store check it; " + afterStore
	}
	// A copy of a directory's entry keeps that entry's identifier, so that the directory can follow it later.
	var attributes object
	_ = json.Unmarshal(members["attributes"], &attributes) // setJSON minds its form
	if ids, _ := scalars(attributes["LDAP_ID"]); len(ids) == 1 && ids[0] != "" {
		r.Entry = strings.ToLower(ids[0])
	} else if created, err := strconv.ParseInt(text("createdTimestamp"), 10, 45); err == nil && created > 0 {
		r.Entry, r.EntryCreated = text("id"), time.UnixMilli(created).UTC()
	}
}

func (r *row) requireAction(action string) {
	switch strings.ToUpper(action) {
	case "UPDATE_PASSWORD":
		r.MustChangePassword = true
	case "CONFIGURE_TOTP", "WEBAUTHN-REGISTER", "WEBAUTHN-REGISTER-PASSWORDLESS":
		r.MustAddFactor = true
	case "UPDATE_PROFILE", "VERIFY_PROFILE", "UPDATE_EMAIL", "UPDATE_USER_LOCALE", "TERMS_AND_CONDITIONS", "CONFIGURE_RECOVERY_AUTHN_CODES":
		r.note("not carried over: the required action " + action)
	default: // such as VERIFY_EMAIL, which keeps out whoever registered under another's address
		r.doubt(action, "a restriction")
	}
}

// setCredentials reads the credentials of a user in a Keycloak export.
func (r *row) setCredentials(value jsontext.Value) bool {
	var credentials []keycloakCredential
	if json.Unmarshal(value, &credentials) != nil {
		return false
	}
	for _, c := range credentials {
		if !r.setCredential(c) {
			return false
		}
	}
	return true
}

func (r *row) setCredential(c keycloakCredential) bool {
	secret, data := keycloakSecret{c.OldValue, c.OldSalt}, c.OldData
	err := errors.Join(json.Unmarshal([]byte(cmp.Or(c.Secret, "{}")), &secret), json.Unmarshal([]byte(cmp.Or(c.Data, "{}")), &data))
	switch c.Type {
	case "password":
		r.setKeycloakPassword(c, secret, data)
	case "otp", "totp", "hotp":
		if secret.Value == "" { // the admin API lists credentials without their secrets
			r.Factor = "an OTP seed"
			break
		}
		if data.SecretEncoding != "BASE32" {
			secret.Value = toBase32(secret.Value)
		}
		if c.Type != "otp" {
			data.SubType = c.Type
		}
		r.addSeed(seed{data.SubType, secret.Value, data.Algorithm, unlessZero(data.Digits), unlessZero(data.Period), fmt.Sprint(data.Counter)})
	case "webauthn", "webauthn-passwordless":
		key := securitykeys.Exported{ID: data.CredentialID, PublicKey: data.PublicKey, Counter: data.Counter, Name: strings.TrimSpace(c.Label)}
		r.Keys = append(r.Keys, key)
	case "password-history", "kerberos":
		return true
	default: // recovery codes, and whatever an extension adds
		if !r.columns.find("credentials." + c.Type).waived {
			r.lose(fmt.Sprintf("Keycloak's credential %.40q", c.Type))
		}
		return true
	}
	return err == nil
}

func unlessZero(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}

// setKeycloakPassword writes the hash in the PHC string format.
func (r *row) setKeycloakPassword(c keycloakCredential, secret keycloakSecret, d keycloakData) {
	tooOld := r.realm.PasswordDays > 0 && c.Created > 0 && time.UnixMilli(c.Created).AddDate(0, 0, r.realm.PasswordDays).Before(r.now)
	r.MustChangePassword = r.MustChangePassword || c.Temporary || tooOld
	parameter := func(name string) string { return strings.Join(d.Parameters[name], "") }
	switch {
	case c.Clear != "":
		r.fail(errors.New("its password is in the clear"))
	case secret.Value == "":
		r.dropPassword("the export leaves out its hash")
	case d.Algorithm == "argon2":
		version := map[string]int{"1.3": 19, "1.0": 16}[parameter("version")]
		r.set("password_hash", fmt.Sprintf("$argon2%s$v=%d$m=%s,t=%d,p=%s$%s$%s",
			parameter("type"), version, parameter("memory"), d.Iterations, parameter("parallelism"), secret.Salt, secret.Value))
	case d.Algorithm == "bcrypt":
		r.set("password_hash", secret.Value)
	case d.Algorithm == "pbkdf2" || d.Algorithm == "pbkdf2-sha256" || d.Algorithm == "pbkdf2-sha512":
		r.set("password_hash", fmt.Sprintf("$%s$%d$%s$%s", d.Algorithm, d.Iterations, secret.Salt, secret.Value))
	default:
		r.dropPassword(fmt.Sprintf("its scheme, Keycloak's %.40q, is not read", d.Algorithm))
	}
}
