package saml

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	crewjam "github.com/crewjam/saml"

	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const maxClasses = 32

// An AuthnRequest is a checked request for an assertion.
type AuthnRequest struct {
	Reply      Reply
	ForceAuthn bool
	IsPassive  bool
	// NameIDFormat is empty if the request leaves the choice open.
	NameIDFormat NameIDFormat
	// Subject, if set, names the only person whom the answer may be about.
	Subject string
	// SubjectIsHint is true if Subject is in no format that can be issued. It is then most often a username.
	SubjectIsHint bool
	// Comparison is "exact", "minimum", "better" or "maximum" if there are Classes.
	Comparison string
	// Classes are the authentication contexts asked for, the preferred first.
	Classes    []string
	Attributes []RequestedAttribute
	// Failure is set if the request is genuine but cannot be met, and so
	// deserves a signed refusal.
	Failure Status
}

// CheckAuthnRequest checks that m is a fresh request from sp whose answer goes
// to an endpoint in sp's metadata. Nothing may be sent in answer to an error.
func (p IdentityProvider) CheckAuthnRequest(m *Message, sp *ServiceProvider, now time.Time) (AuthnRequest, error) {
	if m.root.Tag == "LogoutRequest" || m.root.Tag == "LogoutResponse" {
		return AuthnRequest{}, fmt.Errorf("the message is %q where AuthnRequest was expected: logout belongs at %s", m.root.Tag, p.LogoutURL)
	}
	if m.binding == SOAP {
		return AuthnRequest{}, errors.New("the binding of an AuthnRequest must be redirect or post")
	}
	reply, err := m.check(sp, expectation{kind: "AuthnRequest", destination: p.SignOnURL, signed: sp.SignsRequests}, now)
	if err != nil {
		return AuthnRequest{}, err
	}
	var asked crewjam.AuthnRequest
	if err := xmltree.Unmarshal(m.root, &asked); err != nil {
		return AuthnRequest{}, fmt.Errorf("the AuthnRequest is malformed: %.200s", err.Error())
	}
	if reply.Endpoint, err = sp.consumerFor(&asked); err != nil {
		return AuthnRequest{}, err
	}
	request := AuthnRequest{Reply: reply, ForceAuthn: valueOf(asked.ForceAuthn), IsPassive: valueOf(asked.IsPassive)}
	if err := request.readContext(asked.RequestedAuthnContext); err != nil {
		return AuthnRequest{}, err
	}
	request.readNameIDPolicy(asked.NameIDPolicy)
	request.readSubject(asked.Subject)
	request.readAttributes(sp, asked.AttributeConsumingServiceIndex)
	return request, nil
}

func valueOf[T any](optional *T) (value T) {
	if optional != nil {
		value = *optional
	}
	return value
}

// consumerFor matches addresses exactly, and does so for a signed request too:
// an assertion goes only to a registered endpoint (ID.me policy 3.3.3).
func (sp *ServiceProvider) consumerFor(asked *crewjam.AuthnRequest) (Endpoint, error) {
	address, binding := strings.TrimSpace(asked.AssertionConsumerServiceURL), strings.TrimSpace(asked.ProtocolBinding)
	index := strings.TrimSpace(asked.AssertionConsumerServiceIndex)
	for _, e := range sp.Consumers {
		if (address == "" || address == e.URL) && (index == "" || isIndex(index, e.Index)) &&
			(binding == "" || bindingOf(binding) == e.Binding || binding == string(holderOfKeyNS) && e.HolderOfKey) {
			return e, nil
		}
	}
	return Endpoint{}, fmt.Errorf("the request asks for an endpoint that is not registered (address %.200q, index %.8q, binding %.100q)", address, index, binding)
}

func isIndex(text string, index int) bool {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
	return err == nil && int(n) == index
}

func (r *AuthnRequest) readContext(context *crewjam.RequestedAuthnContext) error {
	if context == nil {
		return nil
	}
	r.Comparison = cmp.Or(context.Comparison, "exact")
	if !slices.Contains([]string{"exact", "minimum", "better", "maximum"}, r.Comparison) {
		return fmt.Errorf("the request's Comparison %.32q is not exact, minimum, better or maximum", r.Comparison)
	}
	if len(context.AuthnContextClassRefs) > maxClasses {
		return fmt.Errorf("the request names more than %d authentication contexts", maxClasses)
	}
	for _, class := range context.AuthnContextClassRefs {
		r.Classes = append(r.Classes, strings.TrimSpace(class))
	}
	if len(r.Classes) == 0 { // it asks for declarations, and there are none to give
		r.Failure = NoAuthnContext
	}
	return nil
}

// readNameIDPolicy ignores AllowCreate, as SAML erratum 14 permits: a pairwise
// identifier is derived, so it always exists already.
func (r *AuthnRequest) readNameIDPolicy(policy *crewjam.NameIDPolicy) {
	if policy == nil {
		return
	}
	switch format := formatOf(valueOf(policy.Format)); {
	case format.known():
		r.NameIDFormat = format
	case format != "" && format != unspecified:
		r.Failure = InvalidNameIDPolicy
	}
	if qualifier := valueOf(policy.SPNameQualifier); qualifier != "" && qualifier != r.Reply.EntityID {
		r.Failure = InvalidNameIDPolicy // it asks for another provider's identifier
	}
}

func (r *AuthnRequest) readSubject(subject *crewjam.Subject) {
	switch {
	case subject == nil:
	case subject.BaseID != nil || subject.EncryptedID != nil:
		r.Failure = RequestUnsupported
	case subject.NameID != nil:
		r.Subject = strings.TrimSpace(subject.NameID.Value)
		if format := formatOf(subject.NameID.Format); format.known() {
			r.NameIDFormat = cmp.Or(r.NameIDFormat, format)
		} else {
			r.SubjectIsHint = r.Subject != ""
		}
	}
}

func (r *AuthnRequest) readAttributes(sp *ServiceProvider, index string) {
	for _, set := range sp.AttributeSets {
		if index == "" || isIndex(index, set.Index) {
			r.Attributes = set.Attributes
			return
		}
	}
	if len(sp.AttributeSets) > 0 {
		r.Failure = RequestUnsupported
	}
}
