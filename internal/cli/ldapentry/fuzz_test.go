package ldapentry_test

import (
	"testing"
	"time"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

func FuzzEntry(f *testing.F) {
	f.Add("dn: cn=a+uid=b,dc=x|uid: a|uid: b|objectSid: S-1-5-21-7|primaryGroupID: 513|uniqueMember: cn=a#'1'B")
	f.Add("objectGUID: X'00112233445566778899aabbccddeeff'|accountExpires: 1|shadowExpire: 99999999999|userPassword: {}!")
	f.Fuzz(func(t *testing.T, text string) {
		e := entry(text)
		standing, err := e.Standing(time.Unix(1<<30, 0))
		if err != nil && standing.Shut == "" {
			t.Errorf("the entry is open despite %v", err)
		}
		for _, when := range []time.Time{standing.Until, e.Created(), e.PasswordChanged()} {
			if _, err := when.MarshalJSON(); err != nil {
				t.Error(err)
			}
		}
		if _, ok := ldapentry.Stored("objectGUID", e.ID()); ok != (e.ID() != "") {
			t.Errorf("the identifier %q cannot be searched for", e.ID())
		}
		var groups ldapentry.Groups
		groups.Add(e)
		_, _, _ = groups.Of(e), e.IsPerson(), e.Naming("uid")
	})
}
