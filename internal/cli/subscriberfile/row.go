package subscriberfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/securitykeys"
)

// A row gathers one record of any format, and remembers the first thing that is wrong.
type row struct {
	*reader
	importer.Person
	Remarks
	fields map[string][]string
	// names holds the values of each column that could be the username.
	names map[string][]string
	// directory holds the values that mean something to an LDAP directory.
	directory ldapentry.Entry
	// has names the marks that the row has a column for, even an empty one.
	has       []string
	notPerson bool
	// misaligned is true if its cells may stand under the wrong columns, so that it must suspend nobody.
	misaligned bool
	err        error
}

func (r *reader) newRow() *row {
	return &row{reader: r, fields: map[string][]string{}, names: map[string][]string{}}
}

func (r *row) fail(err error) { r.err = cmp.Or(r.err, err) }

// set takes one value of a column, and reports whether the column is used.
func (r *row) set(name, value string) bool {
	c := r.columns.see(name)
	if value = strings.TrimSpace(value); c.username {
		r.names[c.folded] = append(r.names[c.folded], value)
	}
	if !c.used() {
		r.columns.ignore(name)
		r.weigh(name, c, value)
		return false
	}
	if c.attribute != "" {
		r.file.Supplies[c.attribute] = []string{}
		r.addAttribute(c.attribute, value)
	}
	if c.mark || c.directory != "" {
		r.has = append(r.has, cmp.Or(c.field, c.directory))
	}
	if c.field != "" && isCollection(value) {
		r.fail(fmt.Errorf("PowerShell wrote the name of a type in place of its %s: join the values with -join", name))
	}
	switch {
	case isNothing(value):
	case c.party != "":
		r.addNameID(c.party, value)
	case c.field != "":
		r.fields[c.field] = append(r.fields[c.field], value)
	case c.directory != "":
		r.setDirectory(c.directory, value)
	}
	return true
}

// setRaw is set for a directory's value, which may be binary. It minds that only if the column is used.
func (r *row) setRaw(name, value string) {
	switch c := r.columns.see(name); {
	case c.attribute == "" && slices.Contains([]string{"objectGUID", "objectSid", "logonHours"}, c.directory):
		if !isNothing(value) {
			r.directory.Add(c.directory, value)
		}
	case c.used() && !utf8.ValidString(value):
		r.fail(fmt.Errorf("its %.60s is not UTF-8 text", name))
	default:
		r.set(name, value)
	}
}

func (r *row) addAttribute(name, value string) {
	values := []string{value}
	if r.opts.Split != "" {
		values = strings.Split(value, r.opts.Split)
	}
	for _, value := range values {
		r.addValue(name, strings.TrimSpace(value))
	}
}

func (r *row) addValue(name, value string) {
	// Beyond this the attributes are over their limit anyway, and the search would be slow.
	const mostCompared = 1000
	known := r.Attributes[name]
	switch {
	case value == "" || len(known) < mostCompared && slices.Contains(known, value):
	case isSecret(value):
		r.fail(fmt.Errorf("its %.60s holds what looks like a secret, which cannot be an attribute", name))
	case isCollection(value):
		r.note(fmt.Sprintf("not carried over: %.60s, for which PowerShell wrote the name of a type; join its values with -join", name))
	case r.Attributes == nil:
		r.Attributes = accounts.Attributes{name: {value}}
	default:
		r.Attributes[name] = append(known, value)
	}
}

func (r *row) addNameID(party, nameID string) {
	if known, ok := r.NameIDs[party]; ok && known != nameID {
		r.fail(errors.New("it has two NameIDs for one relying party"))
	}
	if r.NameIDs == nil {
		r.NameIDs = map[string]string{}
	}
	r.NameIDs[party] = r.unrounded("NameID", nameID)
}

// unrounded refuses a number such as 2.60022E+12, whose last digits are lost.
func (r *row) unrounded(what, text string) string {
	if _, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64); err == nil && strings.Contains(strings.ToUpper(text), "E+") {
		r.fail(fmt.Errorf("a spreadsheet has rounded its %s: format the column as text and export the file again", what))
	}
	return text
}

func (r *row) only(what string, values []string) string {
	if len(values) == 0 {
		return ""
	}
	if len(slices.Compact(slices.Clone(values))) > 1 {
		r.fail(fmt.Errorf("it has more than one %s", what))
	}
	return values[0]
}

func (r *row) one(field string) string { return r.only(field, r.fields[field]) }

// readUsername reports whether the row has one, and only one.
func (r *row) readUsername() bool {
	earlier := r.err
	r.err = nil
	if i := slices.IndexFunc(r.columns.usernames, func(name string) bool { return r.names[name] != nil }); i >= 0 {
		names := r.names[r.columns.usernames[i]]
		if naming := r.directory.Naming(r.columns.usernames[i]); len(names) > 1 && naming != "" {
			names = []string{naming}
		}
		r.Username = r.unrounded("username", r.only("username", names))
	}
	// A username is taken for good, so a table's rule or sum must not become one.
	switch name := textfile.Fold(r.Username); {
	case name == "":
		r.fail(errors.New("it has no username"))
	case r.fields["password_hash"] == nil && slices.Contains([]string{"total", "totals", "subtotal", "grandtotal"}, name):
		r.fail(errors.New("it looks like a spreadsheet's total"))
	}
	named := r.err == nil
	r.err = cmp.Or(earlier, r.err)
	return named
}

// entry puts the fields together.
func (r *row) entry(line int) Entry {
	named := r.readUsername()
	r.readPassword()
	r.readOTP()
	r.readKey()
	r.readNameIDs()
	r.readMarks()
	r.readDirectory()
	r.NotShut = r.ruledOut()
	e := Entry{Line: line, Person: r.Person, Remarks: r.Remarks}
	if named && e.Shut != "" && !r.misaligned {
		return e.onlyShut()
	}
	if r.err != nil {
		e.Skip = r.err.Error()
	}
	return e
}

func (r *row) readNameIDs() {
	if party, nameID := r.one("relying_party"), r.one("name_id"); nameID != "" {
		if party == "" {
			r.fail(errors.New("its NameID has no relying_party"))
		}
		r.addNameID(party, nameID)
	}
	for _, value := range r.fields["eduPersonTargetedID"] {
		if parts := strings.SplitN(value, "!", 3); len(parts) == 3 {
			r.addNameID(parts[1], parts[2])
		} else {
			r.fail(errors.New("its eduPersonTargetedID is not of the form IDP!RELYING-PARTY!VALUE"))
		}
	}
}

func (r *row) readKey() {
	id, handle, public := r.one("webauthn_id"), r.one("u2f_key_handle"), r.one("public_key")
	if id+handle+public == "" {
		return
	}
	if public == "" || (id == "") == (handle == "") {
		r.fail(errors.New("a key needs a public_key, and either a webauthn_id or a u2f_key_handle"))
	}
	counter, err := securitykeys.ParseCounter(r.one("sign_count"))
	r.fail(err)
	r.Keys = append(r.Keys, securitykeys.Exported{
		ID: id + handle, PublicKey: public, Counter: counter, Name: r.one("key_name"), U2F: handle != "", UserVerified: r.anyIs("user_verified", true),
	})
}
