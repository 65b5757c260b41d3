package accounts

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/keyward/keyward/store"
)

// Supplied returns the attributes that are the source's.
func (s *Subscriber) Supplied() Attributes {
	supplied := Attributes{}
	for _, name := range s.Source.Supplies {
		supplied[name] = s.Attributes[name]
	}
	return supplied
}

// Digest is the same for an entry and for a subscriber who is up to date with it.
func Digest(username string, attributes Attributes, demands Demands) string {
	sum := sha256.New()
	fmt.Fprintf(sum, "%q%v", username, demands)
	for _, name := range attributes.names() {
		fmt.Fprintf(sum, "%q%q", name, slices.Sorted(slices.Values(attributes[name])))
	}
	return base64.RawURLEncoding.EncodeToString(sum.Sum(nil)[:18])
}

// After returns the attributes with some of them replaced, and what that changes.
// Same is as for EditAttributes.
func (attributes Attributes) After(replace Attributes, same func(a, b string) bool) (Attributes, AttributeDifference) {
	after := AttributeEdit{Replace: replace}.appliedTo(attributes, same)
	return after, AttributeDifference{Added: after.without(attributes), Removed: attributes.without(after)}
}

// Supply gives a subscriber the attributes that After made of a source's. A refusal comes
// before any change. Codes do not follow a directory to a new address at once, or its role
// could have them sent to itself. The caller stores the subscriber.
func (a *Accounts) Supply(ctx context.Context, tx *store.Tx, s *Subscriber, attributes Attributes) error {
	if err := attributes.Check(); err != nil {
		return err
	}
	if err := a.claim(tx, s.ID, attributes.without(s.Attributes).mail()...); err != nil {
		return err
	}
	next := Subscriber{Email: s.Email, Attributes: attributes}
	if now, to := a.core.Now().UTC(), next.NoticeAddress(); s.Source.Followed && to != s.NoticeAddress() {
		if err := a.Record(ctx, tx, s, Change{
			Kind: "email.supply", Headline: "Your account has a new email address", Detail: "Notices now go to " + cmp.Or(to, "no address") + ".",
		}); err != nil {
			return err
		}
		earlier := s.CodeAddress(now)
		s.Unsettled = Unsettled{}
		if earlier != to {
			s.Unsettled = Unsettled{Earlier: earlier, Until: now.Add(SettlesIn)}
		}
	}
	s.Attributes = attributes
	return nil
}
