package subscriberfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/files/textfile"
)

type object = map[string]jsontext.Value

// readJSON reads one object a line. A file that is a single JSON value may also
// be a list of them, an object with such a list, or a list of Keycloak's realms.
func (r *reader) readJSON(text *source) error {
	if newDocument(text).isOneValue() {
		return r.readDocument(text)
	}
	if start := text.firstLine(); len(start) <= 1 || start[0] == '[' || len(start) > maxRecord {
		return errors.New("the file is neither one valid JSON value nor JSON Lines, with one whole object on each line")
	}
	if r.opts.Realm != "" {
		return errors.New("the file has no realms to choose from")
	}
	for number, line := range text.content() {
		if err := r.readObject(number, bytes.TrimSuffix(line, []byte(","))); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) readObject(line int, encoded []byte) error {
	row := r.newRow()
	var members object
	if len(encoded) > textfile.MaxRow {
		row.fail(fmt.Errorf("it is over the limit of %d bytes", textfile.MaxRow))
	} else if err := json.Unmarshal(encoded, &members); err != nil {
		row.fail(describe(err))
	}
	// A device's row names its owner by number, who would come in without it.
	if model := string(members["model"]); members["fields"] != nil && strings.HasSuffix(model, `device"`) {
		return fmt.Errorf("line %d is a django-otp device, which is not read: export users and their keys together, as CSV", line)
	}
	row.setKeycloakUser(members)
	row.setMembers(members, true)
	return r.add(line, row)
}

// describe quotes nothing but a member's name.
func describe(err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok && errors.Is(err, jsontext.ErrDuplicateName) {
		return fmt.Errorf("it gives the member %.60q twice", syntax.JSONPointer.LastToken())
	}
	return errors.New("it is not a valid JSON object")
}

// setMembers looks, at the top, into the objects in which Okta, Django, Google and Microsoft keep a person's columns.
func (r *row) setMembers(members object, top bool) {
	for _, name := range slices.Sorted(maps.Keys(members)) {
		var inner object
		switch value := members[name]; {
		case r.columns.find(name).waived:
			r.columns.ignore(name)
		case top && slices.Contains([]string{"profile", "fields", "name", "passwordProfile"}, name) && json.Unmarshal(value, &inner) == nil:
			r.setMembers(inner, false)
		case !r.setJSON(name, value):
			r.fail(fmt.Errorf("its %.60s has the wrong form", name))
		}
	}
}

// setJSON reports whether the member has a form that suits it.
func (r *row) setJSON(name string, value jsontext.Value) bool {
	switch folded := textfile.Fold(name); folded {
	case "attributes":
		return eachMember(value, r.setAttribute)
	case "nameids":
		return eachMember(value, r.addNameID)
	case "webauthn", "u2f":
		return r.setKeys(value, folded == "u2f")
	case "requiredactions":
		actions, ok := scalars(value)
		for _, action := range actions {
			r.requireAction(action)
		}
		return ok
	case "credentials":
		if value.Kind() != '{' {
			return r.setCredentials(value)
		}
		r.inspect("", value, 0) // Okta's, which are empty unless somebody added a hash
		return true
	}
	values, ok := scalars(value)
	if len(values) == 0 {
		used := r.set(name, "")
		if !used && !ok {
			r.inspect(name, value, 0)
		}
		return !used || ok
	}
	for _, value := range values {
		r.set(name, value)
	}
	return true
}

// setAttribute takes a member of an "attributes" object, unless it is a secret or tells of the account's standing.
func (r *row) setAttribute(name, value string) {
	c := r.columns.see(name)
	party, isNameID := strings.CutPrefix(name, keycloakNameID)
	switch {
	case c.waived || r.columns.find("attributes."+name).waived:
		r.columns.ignore("attributes." + name)
	case isNameID:
		r.addNameID(party, value)
	case c.mark || ldapentry.IsMark(c.directory):
		r.set(name, value)
	case c.attribute == "memberOf":
		r.addAttribute(c.attribute, value)
	case c.field != "" || c.looks == likeSecret || c.routine && resemblance(name) == likeSecret:
		if r.columns.ignore("attributes." + name); !c.routine {
			r.weigh("attributes."+name, column{looks: likeSecret}, value)
		}
	default:
		r.weigh("attributes."+name, c, value)
		r.addAttribute(name, value)
	}
}

// inspect weighs every value inside a member that is not read, under its whole path.
func (r *row) inspect(path string, value jsontext.Value, depth int) {
	const deepest = 8
	c := r.columns.find(path)
	var members object
	var list []jsontext.Value
	switch {
	case c.waived || c.routine || r.err != nil:
	case depth > deepest:
		r.fail(fmt.Errorf("it is nested more than %d deep", deepest))
	case value.Kind() == '{' && json.Unmarshal(value, &members) == nil:
		for _, name := range slices.Sorted(maps.Keys(members)) {
			r.inspect(fmt.Sprintf("%.200s", strings.TrimPrefix(path+"."+name, ".")), members[name], depth+1)
		}
	case value.Kind() == '[' && json.Unmarshal(value, &list) == nil:
		for _, one := range list {
			r.inspect(path, one, depth+1)
		}
	default:
		if c.field != "" && !c.mark {
			c.looks = likeSecret
		}
		texts, _ := scalars(value) // it is one
		r.weigh(path, c, strings.Join(texts, ""))
	}
}

// setKeys reads each key as a row of its own, under the columns' names or short ones.
func (r *row) setKeys(value jsontext.Value, u2f bool) bool {
	list := []jsontext.Value{value}
	if value.Kind() != '{' && json.Unmarshal(value, &list) != nil {
		return false
	}
	short := map[string]string{"id": "webauthn_id", "name": "key_name"}
	for _, one := range list {
		key := r.newRow()
		if !eachMember(one, func(name, value string) { key.set(cmp.Or(short[textfile.Fold(name)], name), value) }) {
			return false
		}
		if key.readKey(); len(key.Keys) == 0 {
			return false
		}
		key.Keys[0].U2F = key.Keys[0].U2F || u2f
		r.Keys = append(r.Keys, key.Keys[0])
		r.fail(key.err)
	}
	return true
}

// eachMember visits the values of an object whose members are scalars or lists of them.
func eachMember(value jsontext.Value, visit func(name, value string)) bool {
	var members object
	if json.Unmarshal(value, &members) != nil {
		return false
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		values, ok := scalars(members[name])
		if !ok {
			return false
		}
		for _, value := range values {
			visit(strings.TrimSpace(name), strings.TrimSpace(value))
		}
	}
	return true
}

// scalars returns a string, number or boolean, or a list of them, as text.
func scalars(value jsontext.Value) (texts []string, ok bool) {
	list := []jsontext.Value{value}
	if value.Kind() == '[' && json.Unmarshal(value, &list) != nil {
		return nil, false
	}
	for _, one := range list {
		text := string(one)
		switch one.Kind() {
		case 'n':
			continue
		case '{', '[':
			return nil, false
		case '"':
			if json.Unmarshal(one, &text) != nil {
				return nil, false
			}
		}
		texts = append(texts, text)
	}
	return texts, true
}
