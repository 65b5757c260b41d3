package federation

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/refusal"
)

// CodeNotAllowed is the code with which a relying party's access rule refuses a subscriber.
const CodeNotAllowed = "not_allowed"

// The two rules that name no attribute. Each stands alone.
const (
	anyone = "anyone"
	nobody = "nobody"
)

// Admit refuses a subscriber whom a relying party's rule leaves out. Every grant calls it.
// Its answer tells of the subscriber's groups, so it is only for someone who has proved something.
func (f *Federation) Admit(s *accounts.Subscriber, party *RelyingParty) error {
	if _, admitted := f.admittedBy(s, party); admitted {
		return nil
	}
	e := refusal.New(refusal.Forbidden, CodeNotAllowed, "this account is not among those that may use this service")
	e.Subject, e.Audit = s.ID, map[string]string{"relying_party": party.ID, "allow": party.Policy.Rules()}
	return e
}

// NotAllowed reports whether err is Admit's refusal. If so it names the rule in the details
// of an audit event, for a protocol that answers with an error of its own.
func NotAllowed(err error, details map[string]string) bool {
	e, ok := errors.AsType[*refusal.Error](err)
	if !ok || e.Code != CodeNotAllowed {
		return false
	}
	maps.Copy(details, e.Audit)
	return true
}

// admittedBy returns the first rule that lets a subscriber in.
func (f *Federation) admittedBy(s *accounts.Subscriber, party *RelyingParty) (rule string, admitted bool) {
	if len(party.Policy.Allow) == 0 {
		return anyone, true
	}
	var groups []group
	for _, value := range Groups(s.Attributes) {
		groups = append(groups, readGroup(value))
	}
	for _, rule := range party.Policy.Allow {
		name, wanted, ok := strings.Cut(rule, "=")
		if namesGroups(name) {
			admitted = slices.ContainsFunc(groups, readGroup(wanted).covers)
		} else {
			admitted = slices.ContainsFunc(f.values(s, party, name), func(value string) bool { return covers(name, wanted, value) })
		}
		if ok && admitted {
			return rule, true
		}
	}
	return "", false
}

// covers compares what an officer wrote with a value of an attribute, as a directory would.
func covers(name, written, value string) bool {
	switch {
	case namesGroups(name):
		return readGroup(written).covers(readGroup(value))
	case sameName(name, "eduPersonEntitlement"): // its schema says caseExactMatch
		return written == value
	default:
		return fold(written) == fold(value)
	}
}

// cleanAllow returns nil for anyone. It refuses a blank rule, which a script's unset variable would otherwise make into anyone.
func cleanAllow(given []string) (rules []string, err error) {
	if err := checkList("allow", given); err != nil || slices.Equal(given, []string{anyone}) {
		return nil, err
	}
	if slices.Equal(given, []string{nobody}) {
		return given, nil
	}
	for _, rule := range given {
		name, value, _ := strings.Cut(rule, "=")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		if name == "" || value == "" {
			return nil, refusal.BadRequest("allow has %.100q: use ATTRIBUTE=VALUE, or else only %s or only %s", rule, anyone, nobody)
		}
		if rule = LookUp(name).Name + "=" + value; !slices.Contains(rules, rule) {
			rules = append(rules, rule)
		}
	}
	return rules, nil
}

// Rules says who may log in, for auditors and custodians.
func (p Policy) Rules() string {
	if len(p.Allow) == 0 {
		return anyone
	}
	return quoteAll(p.Allow)
}

// allowedByBoth returns rules that let in nobody whom either list leaves out.
func allowedByBoth(a, b []string) []string {
	if len(b) == 0 {
		return a
	} else if len(a) == 0 {
		return b
	}
	within := func(rule string, rules []string) bool {
		name, value, _ := strings.Cut(rule, "=")
		return slices.ContainsFunc(rules, func(wider string) bool {
			widerName, written, _ := strings.Cut(wider, "=")
			return SameAttribute(name, widerName) && covers(name, written, value)
		})
	}
	both := slices.DeleteFunc(slices.Clone(a), func(rule string) bool { return !within(rule, b) })
	for _, rule := range b {
		if within(rule, a) && !within(rule, both) && checkList("allow", append(slices.Clone(both), rule)) == nil {
			both = append(both, rule)
		}
	}
	if len(both) == 0 {
		return []string{nobody}
	}
	return both
}

// accessWarnings say where a rule may let in more people, or fewer, than the officer meant.
func accessWarnings(rules []string) (warnings []string) {
	for _, rule := range rules {
		switch name, value, _ := strings.Cut(rule, "="); {
		case rule == nobody:
			warnings = append(warnings, "allow is nobody, so every login is refused")
		case namesGroups(name) && readGroup(value).dn == "":
			warnings = append(warnings, fmt.Sprintf(
				"allow has the short name %q, which lets in every group of that name, in any OU: a whole DN means one group", value))
		}
	}
	return warnings
}
