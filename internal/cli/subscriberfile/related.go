package subscriberfile

import (
	"cmp"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/cli/ldapentry"
	"github.com/keyward/keyward/internal/cli/spool"
)

// maxGroups is about the memory that a file's groups may take.
const maxGroups = 64 << 20

// related is what an LDIF file says of people in entries other than their own, before or after them.
type related struct {
	groups ldapentry.Groups
	// members are those whom a group names, and groupSize is what the groups take so far.
	members   index
	groupSize int
	// groupsCut is true if a group was too large to read.
	groupsCut bool

	// authTypes is FreeIPA's ipaUserAuthType for those who have none of their own.
	authTypes []string
	// policy is the DN of a password policy, of which there are policies.
	policy   string
	policies int

	// kept holds tokens, their parameters and policies. byDN and byOwner give their places in offsets.
	kept          spool.Spool
	offsets       []uint32
	byDN, byOwner index
}

// A kept entry has the attributes of keptNames. They are bytes, since a seed is no text.
type kept struct {
	Line   int
	Values map[string][]byte
	// Previous is the place of the owner's token before this one, plus 1.
	Previous int
}

func keptNames() []string {
	return strings.Fields(`ipatokenOwner ipatokenOTPkey ipatokenOTPalgorithm ipatokenOTPdigits ipatokenTOTPtimeStep
		ipatokenTOTPclockOffset ipatokenHOTPcounter ipatokenDisabled ipatokenNotBefore ipatokenNotAfter
		oathSecret oathTOTPParams oathHOTPParams oathHOTPCounter oathTOTPTimeStepDrift
		oathOTPLength oathHMACAlgorithm oathTOTPTimeStepPeriod pwdMaxAge`)
}

func (k kept) value(name string) string { return string(k.Values[name]) }

// learn takes in one entry of the first pass.
func (d *related) learn(record record) error {
	e := record.entry()
	switch {
	case e.IsGroup():
		d.learnGroup(e, record.err == nil)
		return nil
	case e.Is("ipaGuiConfig", "ipaConfigObject"):
		d.authTypes = e.Values("ipaUserAuthType")
	case e.Is("pwdPolicy"):
		d.policy, d.policies = e.DN, d.policies+1
	}
	owner := ldapentry.FoldDN(e.Value("ipatokenOwner"))
	if owner+e.Value("oathSecret")+e.Value("oathOTPLength")+e.Value("pwdMaxAge") == "" {
		return nil
	}
	if len(d.offsets) >= MaxRows {
		return errors.New("the file has more tokens than it may have rows: split it")
	}
	k := kept{Line: record.line, Values: map[string][]byte{}}
	for _, name := range keptNames() {
		// Of a damaged entry only the owner is trusted, who then has a token that cannot be carried.
		if value := e.Value(name); value != "" && (record.isSound() || name == "ipatokenOwner") {
			k.Values[name] = []byte(value)
		}
	}
	if owner == "" {
		d.byDN.set(ldapentry.FoldDN(e.DN), len(d.offsets))
	} else {
		if previous, ok := d.byOwner.get(owner); ok {
			k.Previous = previous + 1
		}
		d.byOwner.set(owner, len(d.offsets))
	}
	if e.Is("ipatokenHOTP") && k.Values["ipatokenHOTPcounter"] == nil {
		k.Values["ipatokenHOTPcounter"] = []byte("0")
	}
	encoded, err := json.Marshal(k)
	if err != nil {
		return err
	}
	offset, err := d.kept.Append(encoded)
	d.offsets = append(d.offsets, uint32(offset))
	return err
}

func (d *related) learnGroup(e ldapentry.Entry, whole bool) {
	const perGroup, perMember, perMembership = 300, 120, 32
	if e.Is("mepManagedEntry") { // FreeIPA gives each person one, and it holds nobody
		return
	}
	if !whole || d.groupSize > maxGroups {
		d.groupsCut = true
		return
	}
	d.groupSize += perGroup + 2*len(e.DN)
	for _, attribute := range []string{"member", "uniqueMember", "memberUid", "memberOf", "isMemberOf"} {
		for _, member := range e.Values(attribute) {
			d.groupSize += perMembership
			if _, met := d.members.get(member); !met {
				d.members.set(member, 0)
				d.groupSize += perMember + len(member)
			}
		}
	}
	d.groups.Add(e)
}

func (d *related) at(place int) (k kept, err error) {
	encoded, err := d.kept.Record(int64(d.offsets[place]))
	if err == nil {
		err = json.Unmarshal(encoded, &k)
	}
	return k, err
}

// find returns an empty entry for a DN that the file lacks.
func (d *related) find(dn string) (kept, error) {
	if place, ok := d.byDN.get(ldapentry.FoldDN(dn)); ok && dn != "" {
		return d.at(place)
	}
	return kept{}, nil
}

// complete adds to a person's row what the other entries say. An error is one of the temporary file.
func (d *related) complete(r *row) error {
	if attribute := r.columns.find("memberOf").attribute; attribute != "" {
		if d.groupSize > 0 {
			delete(r.Attributes, attribute)
			for _, dn := range d.groups.Of(r.directory) {
				r.addValue(attribute, dn)
			}
		}
		if d.groupsCut {
			r.note("some groups are too large to read, and count only where a person's own memberOf names them")
		}
	}
	if r.directory.Value("ipaUserAuthType") == "" && !r.columns.find("ipaUserAuthType").waived {
		r.directory.Add("ipaUserAuthType", d.authTypes...)
	}
	return cmp.Or(d.agePassword(r), d.addIPATokens(r), d.addOATHToken(r, "TOTP"), d.addOATHToken(r, "HOTP"))
}

// agePassword applies pwdMaxAge. The default policy is named outside the file, so a lone policy is taken for it.
func (d *related) agePassword(r *row) error {
	dn := r.directory.Value("pwdPolicySubentry")
	if dn == "" && d.policies == 1 {
		dn = d.policy
	}
	policy, err := d.find(dn)
	changed, known := ldapentry.ParseTime(r.directory.Value("pwdChangedTime"))
	seconds, _ := strconv.ParseInt(policy.value("pwdMaxAge"), 10, 32) // none is 0, which means for ever
	if known && seconds > 0 && changed.Add(time.Duration(seconds)*time.Second).Before(r.now) {
		r.MustChangePassword = true
	}
	return err
}
