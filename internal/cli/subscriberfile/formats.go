package subscriberfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/keyward/keyward/internal/files/textfile"
)

// headSize is how much of a file's start is searched for the marks of a format.
const headSize = 4096

// readAny tells the formats apart by how they start.
func (r *reader) readAny(text *source) error {
	head, _ := text.From(0).Peek(headSize) // a shorter file is whole
	start := text.firstLine()
	starts := func(pattern string) bool { return regexp.MustCompile(pattern).Match(start) }
	isJSON, isLinks := starts(`^(\{|\[\s*(\{|\]|$))`), starts(`(?i)^otpauth(-migration)?://`)
	if r.opts.Realm != "" && !isJSON || r.opts.Issuer != "" && !isLinks {
		return errors.New("--realm is only for a Keycloak export, and --issuer only for otpauth links")
	}
	if err := foreignText(head); err != nil {
		return err
	}
	const user = `^[^\s:,;|"]+:`
	switch {
	case len(start) == 0:
		return errors.New("the file is empty")
	case starts(`^[A-Za-z2-7]{16,}=*$`) && regexp.MustCompile(`(?m)^\s*" [A-Z]+_[A-Z]`).Match(head):
		return r.readGoogleAuthenticator(text)
	case r.opts.Owner != "":
		return errors.New("--username is only for a .google_authenticator file, which this is not\n--username-column names a column")
	case isJSON:
		return r.readJSON(text)
	case isLinks:
		return r.readLinks(text)
	case starts(`(?i)^(dn:|version:\s*1$)`):
		return r.readLDIF(text)
	case starts(`^(HOTP|MOTP)(/\S+)?\s+\S+\s+\S+\s+[[:xdigit:]]+(\s|$)`):
		return r.readLines(text, (*row).setOATH)
	case starts(user + `[^:]*(:-?\d*){7}$`):
		return r.readLines(text, (*row).setShadow)
	case starts(user + `(\*|[\w+/=-]{16,}),[\w+/=]{40,}`):
		return r.readPAMU2F(text)
	case starts(user + `(!?\$\w+\$|\{\w+\}|[\w./]{13}$)`):
		return r.readLines(text, (*row).setHtpasswd)
	}
	return r.readCSV(text)
}

// A foreign format is one that is recognised and not read.
type foreign struct{ pattern, name, advice string }

const (
	adviceCSV   = "export its users as CSV"
	adviceLinks = "export its entries unencrypted, as otpauth links"
)

func (f foreign) refusal() error {
	return fmt.Errorf("it is %s, which is not read: %s", f.name, f.advice)
}

// foreignBinary looks at the bytes before they are decoded as text.
func foreignBinary(head []byte) error {
	const unpack, decrypt = "unpack it first", "decrypt it, and pipe it in as -"
	for _, f := range []foreign{
		{"PK\x03\x04", "a zip archive, or a spreadsheet such as xlsx or ods", "unpack it, or save it as CSV"},
		{"\xd0\xcf\x11\xe0", "an Office document such as xls, or an encrypted xlsx", "save it as CSV"},
		{"\x1f\x8b", "compressed with gzip", unpack},
		{"\xfd7zXZ", "compressed with xz", unpack},
		{"\x28\xb5\x2f\xfd", "compressed with zstd", unpack},
		{"BZh91AY", "compressed with bzip2", unpack},
		{"7z\xbc\xaf", "a 7z archive", unpack},
		{"%PDF-", "a PDF document", adviceCSV},
		{"SQLite format 3", "an SQLite database", adviceCSV},
		{"PGDMP", "a PostgreSQL dump", adviceCSV},
		{"\x03\xd9\xa2\x9a", "a KeePass database", adviceLinks},
		{"\x00\x02", "probably an encrypted andOTP backup", adviceLinks}, // it starts with its count of about 150,000 rounds
		{"age-encryption.org/", "encrypted with age", decrypt},
		{"-----BEGIN AGE ", "encrypted with age", decrypt},
		{"-----BEGIN PGP MESSAGE", "encrypted with OpenPGP", decrypt},
		{"Salted__", "encrypted with OpenSSL", decrypt},
	} {
		if strings.HasPrefix(string(head), f.pattern) {
			return f.refusal()
		}
	}
	return nil
}

func foreignText(head []byte) error {
	const comments = `^(\s|#.*\n|---\n)*`
	for _, f := range []foreign{
		{`^kdb5_util load_dump`, "a Kerberos (kdb5) dump", "its keys are no password hashes; import the directory's LDIF"},
		{`(?i)^(\s|--.*\n|/\*.*\n)*(-- \w+ (database |sql )?dump|(create|drop) table |insert into |pragma \w+=)`, "an SQL dump", adviceCSV},
		{`^\s*\{\s*"version"\s*:\s*\d+\s*,\s*"header"\s*:\s*\{\s*"slots"`, "an Aegis vault", adviceLinks},
		{`^\s*\[\s*\{\s*"secret"\s*:[^{}]*"thumbnail"`, "an andOTP backup", adviceLinks},
		{`^\s*\{[^{]*"servicesEncrypted"`, "a 2FAS backup", adviceLinks},
		{`^\s*<[^\n]*(?s:.*)KeyContainer`, "a PSKC file of hardware tokens", "use keyward token import"},
		{`^\s*<(\?xml|[\w:!]+[ >])`, "XML or HTML", adviceCSV},
		{comments + `(totp_configurations|webauthn_\w+):\s*\n`, "Authelia's YAML export", "use authelia storage user totp export csv"},
		{comments + `users:\s*\n`, "YAML, such as Authelia's users_database.yml", "convert it to JSON Lines with a username in each"},
		{comments + `[^\s:]+:\d+:([[:xdigit:]X]{32}|NO PASSWORD\w*):[[:xdigit:]X]{32}:`, "a list of NT hashes (smbpasswd or pwdump)", adviceCSV},
		{comments + `[^\s:]+:[^:\n]*:\d+:\d+:[^:\n]*:/[^:\n]*:[^:\n]*(\n|$)`, "a passwd file", "import the shadow file"},
		{comments + `[^\s:,;]+:[^:\n]+:[[:xdigit:]]{32}(\n|$)`, "an htdigest file", adviceCSV},
	} {
		if regexp.MustCompile(f.pattern).Match(head) {
			return f.refusal()
		}
	}
	return nil
}

// readLines reads a file that has a row on each line.
func (r *reader) readLines(text *source, read func(*row, string)) error {
	for number, line := range text.content() {
		row := r.newRow()
		if len(line) > textfile.MaxRow {
			row.fail(fmt.Errorf("it is over the limit of %d bytes", textfile.MaxRow))
		} else {
			read(row, string(line))
		}
		if err := r.add(number, row); err != nil {
			return err
		}
	}
	return nil
}
