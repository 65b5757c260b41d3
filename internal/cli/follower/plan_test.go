package follower

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
)

func TestAReadingIsHeldAgainstTheSubscribers(t *testing.T) {
	type (
		people = []importer.Person
		links  = []importer.Link
	)
	ann := importer.Person{Entry: "E1", Username: "ann", Attributes: accounts.Attributes{"memberOf": {"b", "a"}}}
	shut, namesake := importer.Person{Entry: "E1", Username: "ann", Shut: accounts.ShutLocked}, importer.Person{Entry: "E2", Username: "Ann"}
	digest := accounts.Digest("ann", accounts.Attributes{"memberOf": {"a", "b"}}, accounts.Demands{})
	followed, imported := importer.Link{ID: "s1", Username: "ann", Entry: "e1", Followed: true, Digest: digest}, importer.Link{ID: "s1", Username: "ann"}
	suspended, revoked := followed, followed
	suspended.Shut, revoked.Revoked = accounts.ShutLocked, true
	reset, lockedOut, younger, identified := ann, ann, namesake, imported
	reset.MustChangePassword, younger.EntryCreated, identified.Entry = true, time.Unix(1, 0), "e1"
	lockedOut.Shut, lockedOut.Attributes = accounts.ShutLockedOut, nil
	titled := importer.Person{Entry: "E3", Username: "bo", Attributes: accounts.Attributes{"title": {"Dr"}}}
	for name, c := range map[string]struct {
		people    people
		links     links
		unmatched bool
		want      string
	}{
		"unchanged":                {people{ann}, links{followed}, false, ""},
		"joiner":                   {people{ann}, nil, false, "send E1"},
		"shut before joining":      {people{shut}, nil, false, ""},
		"last group removed":       {people{{Entry: "E1", Username: "ann"}}, links{followed}, false, "send E1"},
		"locked":                   {people{shut}, links{followed}, false, "s1 locked"},
		"still locked":             {people{shut}, links{suspended}, false, ""},
		"back":                     {people{ann}, links{suspended}, false, "send E1"},
		"name reused":              {people{namesake}, links{followed}, false, "send E2, s1 deleted"},
		"revoked":                  {people{{Entry: "E1", Username: "other"}}, links{revoked}, false, ""},
		"imported":                 {people{ann}, links{imported}, true, "send E1"},
		"imported and locked":      {people{shut}, links{imported}, false, "s1 locked"},
		"imported and gone":        {nil, links{imported}, false, "problem ann"},
		"gone, and taken for it":   {nil, links{imported}, true, "s1 deleted"},
		"two of one name":          {people{ann, namesake}, links{imported}, false, "problem ann, problem Ann"},
		"password reset":           {people{reset}, links{followed}, false, "send E1"},
		"a new attribute":          {people{ann, titled}, links{followed}, false, "send E1, send E3"},
		"locked out and spared":    {people{lockedOut}, links{followed}, false, "send E1 locked out, s1 locked_out, problem ann"},
		"a younger namesake":       {people{younger}, links{imported}, true, "send E2, s1 deleted"},
		"another identifier":       {people{namesake}, links{identified}, false, "send E2, problem ann"},
		"locked, and created here": {people{shut}, links{{LocalName: importer.LocalName("ANN")}}, true, "problem ann"},
		"a shut namesake":          {people{shut, namesake}, links{imported}, false, "send E2"},
	} {
		todo := compare(c.people, c.links, c.unmatched)
		todo.nameSpared(nil)
		var got []string
		for _, e := range todo.entries {
			if e.LockedOut {
				e.Entry += " locked out"
			}
			if got = append(got, "send "+e.Entry); e.Attributes["memberOf"] == nil {
				t.Errorf("%s: the entry does not speak for its groups", name)
			}
		}
		for _, l := range todo.leavers {
			got = append(got, fmt.Sprint(l.ID, " ", l.Why))
		}
		for _, p := range todo.problems {
			got = append(got, "problem "+p.Who)
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
