package lifecycle_test

import (
	"fmt"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/store"
)

func TestOnlyStaffShareAnAddressAndNobodyInheritsOne(t *testing.T) {
	r := newRig(t, policy.Default)
	bob := r.Invite(t, "bob")
	confirm := func() error {
		return r.Accounts.Update(r.ctx, bob.ID, func(tx *store.Tx, s *accounts.Subscriber) error {
			return r.Accounts.ConfirmEmail(r.ctx, tx, s, "ada@example.org", true)
		})
	}
	r.refused(confirm(), "address_taken")
	r.ok(r.create("ada-admin", "ADA@example.org"))
	r.ok(r.Accounts.RecordAddresses(r.ctx, bob.ID, "ada@example.org", ""))

	r.ok(r.Accounts.SetAttributes(r.ctx, r.ada.ID, accounts.Attributes{"mail": {"new@example.org"}}))
	r.refused(r.create("eve", "ada@example.org"), "address_taken")
	r.ok(confirm())
	r.ok(r.Accounts.Suspend(r.ctx, r.ada.ID, "left"))
	r.refused(r.create("eve", "new@example.org"), "address_taken")
}

func TestOneValueIsAddedOrRemoved(t *testing.T) {
	r := newRig(t, policy.Default, "lifecycle.shared_addresses = false")
	r.Invite(t, "bob")
	type values = accounts.Attributes
	edit := func(e accounts.AttributeEdit, want string) {
		t.Helper()
		same(t, "difference", fmt.Sprint(got(r.Accounts.EditAttributes(r.ctx, r.ada.ID, e, federation.SameAttribute))), want)
	}
	edit(accounts.AttributeEdit{Add: values{"memberOf": {"a", "b", "a"}}}, "{map[memberOf:[a b]] map[]}")
	edit(accounts.AttributeEdit{Add: values{"isMemberOf": {"b", "c"}}, Remove: values{"ismemberof": {"a", "z"}}},
		"{map[memberOf:[c]] map[memberOf:[a]]}")
	edit(accounts.AttributeEdit{Add: values{"memberOf": {"c"}}}, "{map[] map[]}")

	taken := accounts.AttributeEdit{Add: values{"mail": {"bob@example.org"}}, Remove: values{"memberOf": {"b"}}}
	r.refused(second(r.Accounts.EditAttributes(r.ctx, r.ada.ID, taken, federation.SameAttribute)), "address_taken")
	edit(accounts.AttributeEdit{Replace: values{"isMemberOf": nil}}, "{map[] map[memberOf:[b c]]}")
	same(t, "attributes", fmt.Sprint(r.stored().Attributes), "map[mail:[ada@example.org]]")
}
