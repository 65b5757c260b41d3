package radiusidp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
)

const (
	maxReplies = 64
	// maxReplyBytes leaves an answer room for Proxy-State, and maxRuleBytes lets custodians see every rule.
	maxReplyBytes = 2 << 10
	maxRuleBytes  = 4 << 10
	maxValue      = 253

	typeReplyMessage, typeState, typeVendorSpecific = 18, 24, 26
)

type format int

const (
	text format = iota
	integer
	address
)

// A definition says how an attribute is sent.
type definition struct {
	name   string
	vendor uint32
	number byte
	format format
	// once is true if an answer may have only one.
	once bool
}

// dictionary has what an officer may send by name (RFC 2865 and 2869, and the vendors' dictionaries).
func dictionary() []definition {
	return []definition{
		{name: "Service-Type", number: 6, format: integer, once: true},
		{name: "Framed-Protocol", number: 7, format: integer, once: true},
		{name: "Framed-IP-Address", number: 8, format: address, once: true},
		{name: "Filter-Id", number: 11},
		{name: "Reply-Message", number: typeReplyMessage},
		{name: "Framed-Route", number: 22},
		{name: "Class", number: 25},
		{name: "Session-Timeout", number: 27, format: integer, once: true},
		{name: "Idle-Timeout", number: 28, format: integer, once: true},
		{name: "Framed-Pool", number: 88, once: true},
		{name: "Cisco-AVPair", vendor: 9, number: 1},
		{name: "Juniper-Local-User-Name", vendor: 2636, number: 1, once: true},
		{name: "Fortinet-Group-Name", vendor: 12356, number: 1},
		{name: "PaloAlto-User-Group", vendor: 25461, number: 5},
	}
}

func define(name string) (definition, error) {
	var names []string
	for _, d := range dictionary() {
		if strings.EqualFold(d.name, name) {
			return d, nil
		}
		names = append(names, d.name)
	}
	if m := regexp.MustCompile(`^(?i)Vendor-([1-9][0-9]*)-([1-9][0-9]*)(-Integer)?$`).FindStringSubmatch(name); m != nil {
		vendor, badVendor := strconv.ParseUint(m[1], 10, 24)
		number, badNumber := strconv.ParseUint(m[2], 10, 8)
		d := definition{name: "Vendor-" + m[1] + "-" + m[2], vendor: uint32(vendor), number: byte(number)}
		if m[3] != "" {
			d.name, d.format, d.once = d.name+"-Integer", integer, true
		}
		if badVendor == nil && badNumber == nil {
			return d, nil
		}
	}
	return definition{}, errors.New("the name is none of " + strings.Join(names, ", ") + ", Vendor-ID-TYPE and Vendor-ID-TYPE-Integer")
}

func (d definition) encode(value string) (radiuscall.Attribute, error) {
	var encoded []byte
	switch d.format {
	case text:
		encoded = []byte(value)
	case integer:
		n, err := strconv.ParseUint(value, 10, 32)
		if err != nil {
			return radiuscall.Attribute{}, errors.New(d.name + " takes a number from 0 to 4294967295")
		}
		encoded = binary.BigEndian.AppendUint32(nil, uint32(n))
	case address:
		a, err := netip.ParseAddr(value)
		if err != nil || !a.Is4() {
			return radiuscall.Attribute{}, errors.New(d.name + " takes an IPv4 address")
		}
		encoded = a.AsSlice()
	}
	out := radiuscall.Attribute{Type: int(d.number), Value: encoded}
	if d.vendor != 0 { // RFC 2865 section 5.26
		head := append(binary.BigEndian.AppendUint32(nil, d.vendor), d.number, byte(min(2+len(encoded), maxValue)))
		out = radiuscall.Attribute{Type: typeVendorSpecific, Value: append(head, encoded...)}
	}
	if over := len(out.Value) - maxValue; over > 0 {
		return out, errors.New("the value is over the limit of " + strconv.Itoa(len(encoded)-over) + " bytes")
	}
	return out, nil
}

// A reply is an attribute, and whom it is sent for.
type reply struct {
	definition
	value     string
	attribute radiuscall.Attribute
	// condition is a rule as in a policy's allow, or empty for everyone.
	condition string
}

// readReply reads NAME=VALUE or NAME=VALUE if ATTRIBUTE=VALUE.
func readReply(rule string) (r reply, err error) {
	// The added space shows an "if" at the end, as a script's unset variable leaves one.
	sent, condition, conditional := strings.Cut(rule+" ", " if ")
	name, value, _ := strings.Cut(sent, "=")
	attribute, wanted, _ := strings.Cut(condition, "=")
	r.value, attribute, wanted = strings.TrimSpace(value), strings.TrimSpace(attribute), strings.TrimSpace(wanted)
	if r.value == "" || conditional && (attribute == "" || wanted == "") {
		return r, errors.New("write NAME=VALUE, or NAME=VALUE if ATTRIBUTE=VALUE")
	}
	if conditional {
		r.condition = federation.LookUp(attribute).Name + "=" + wanted
	}
	if r.definition, err = define(strings.TrimSpace(name)); err == nil {
		r.attribute, err = r.encode(r.value)
	}
	return r, err
}

func (r reply) String() string {
	if r.condition == "" {
		return r.name + "=" + r.value
	}
	return r.name + "=" + r.value + " if " + r.condition
}

func cleanReplies(given []string) (rules []string, err error) {
	if size := len(strings.Join(given, "")); len(given) > maxReplies || size > maxRuleBytes {
		return nil, refusal.BadRequest("reply has %d rules of %d bytes in all, over the limit of %d rules or %d bytes",
			len(given), size, maxReplies, maxRuleBytes)
	}
	size := 0
	for _, rule := range given {
		if err := accounts.CheckLine("a reply", rule, maxRuleBytes); err != nil {
			return nil, err
		}
		r, err := readReply(rule)
		if err != nil {
			return nil, refusal.BadRequest("reply %.100q: %v", rule, err)
		}
		if size += 2 + len(r.attribute.Value); size > maxReplyBytes {
			return nil, refusal.BadRequest("the replies together are over the limit of %d bytes", maxReplyBytes)
		}
		if !slices.Contains(rules, r.String()) {
			rules = append(rules, r.String())
		}
	}
	return rules, nil
}

// repliesFor returns the replies whose conditions a subscriber meets. Of an attribute that may be sent once, the first wins.
func (p *Provider) repliesFor(s *accounts.Subscriber, party *federation.RelyingParty) (met []reply, err error) {
	for _, rule := range ClientOf(party).Replies {
		r, err := readReply(rule)
		if err != nil {
			return nil, err
		}
		only := *party
		only.Policy.Allow = []string{r.condition}
		repeated := slices.ContainsFunc(met, func(earlier reply) bool { return earlier.name == r.name && (r.once || earlier.value == r.value) })
		if !repeated && (r.condition == "" || p.fed.Admit(s, &only) == nil) {
			met = append(met, r)
		}
	}
	return met, nil
}
