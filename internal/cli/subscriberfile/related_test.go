package subscriberfile

import (
	"slices"
	"testing"

	"github.com/keyward/keyward/internal/cli/ldapentry"
)

func TestGroupsTakeBoundedMemory(t *testing.T) {
	d := &related{members: newIndex(), groupSize: maxGroups}
	for _, dn := range []string{"cn=last", "cn=beyond"} {
		group := ldapentry.Entry{DN: dn}
		group.Add("member", "uid=ann")
		d.learnGroup(group, true)
	}
	if got := d.groups.Of(ldapentry.Entry{DN: "uid=ann"}); !slices.Equal(got, []string{"cn=last"}) || !d.groupsCut {
		t.Errorf("got %q, and cut is %v", got, d.groupsCut)
	}
}
