package federation

import (
	"cmp"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// A class is a statement about a login that a relying party can ask for.
type class struct {
	uri   string
	level authenticators.Level
	// method, if set, must be among the proofs: the class names it.
	method authenticators.Method
	// overall is set if the class is a level of the profile, which takes in proofing.
	overall policy.AL
}

// classes lists every class that this appliance can assert, each level's own
// first. A further statement of assurance belongs here, or in statement if it
// travels as an attribute.
func (f *Federation) classes() []class {
	const (
		nist  = "http://idmanagement.gov/ns/assurance/aal/"
		oasis = "urn:oasis:names:tc:SAML:2.0:ac:classes:"
	)
	return append([]class{
		{uri: nist + "1", level: authenticators.AAL1},
		{uri: nist + "2", level: authenticators.AAL2},
		{uri: nist + "3", level: authenticators.AAL3},
		{uri: "https://refeds.org/profile/mfa", level: authenticators.AAL2},
		{uri: "http://schemas.microsoft.com/claims/multipleauthn", level: authenticators.AAL2},
		{uri: oasis + "PasswordProtectedTransport", level: authenticators.AAL1, method: authenticators.Password},
		{uri: oasis + "Password", level: authenticators.AAL1, method: authenticators.Password},
		{uri: oasis + "unspecified", level: authenticators.AAL1},
	}, f.profileClasses()...)
}

// profileClasses lists the policy OIDs and qualifiers that may be asserted, weakest first.
func (f *Federation) profileClasses() (classes []class) {
	grades := &f.core.Profile().Assurance
	for overall := policy.AL(1); overall <= policy.MaxAL; overall++ {
		if uri := grades.Asserted(overall); uri != "" {
			classes = append(classes, class{uri: uri, level: grades.At(overall).AAL, overall: overall})
		}
	}
	return classes
}

func (c class) metBy(s login.Standing, overall policy.AL) bool {
	return s.Level >= c.level && overall >= c.overall && (c.method == "" || slices.Contains(s.Methods, c.method))
}

// A Demand is what a request asks of the login, beyond the relying party's policy.
type Demand struct {
	// Comparison is empty, or exact, minimum, better or maximum (SAML core 3.3.2.2.1).
	Comparison string `json:"comparison,omitempty"`
	// Classes come with the preferred first.
	Classes []string `json:"classes,omitempty"`
	// Voluntary lets in someone who cannot reach any of the classes.
	Voluntary bool `json:"voluntary,omitempty"`
	// Since, if set, leaves out the proofs given before it.
	Since time.Time `json:"since,omitzero"`
	// MaxAge, if set, moves Since on with the clock.
	MaxAge time.Duration `json:"max_age,omitempty"`
	// SecondStep is true if an officer has said that the relying party checks a first factor itself.
	SecondStep bool `json:"-"`
}

// at returns the demand as it stands at one moment. It has no MaxAge, so time no longer changes it.
func (d Demand) at(now time.Time) Demand {
	if d.MaxAge > 0 {
		d.Since, d.MaxAge = now.Add(-d.MaxAge), 0
	}
	return d
}

// Classes lists the URI of every class that this appliance can assert.
func (f *Federation) Classes() []string { return uris(f.classes()) }

// Assertable keeps the classes that this appliance can assert.
func (f *Federation) Assertable(asked []string) []string { return uris(f.known(asked)) }

// CanMeet reports whether any login could answer a demand.
func (f *Federation) CanMeet(d Demand) bool { return len(f.acceptable(d)) > 0 }

func uris(classes []class) (all []string) {
	for _, c := range classes {
		all = append(all, c.uri)
	}
	return all
}

// known drops the classes that this appliance cannot assert.
func (f *Federation) known(uris []string) []class {
	all := f.classes()
	var known []class
	for _, uri := range uris {
		if i := slices.IndexFunc(all, func(c class) bool { return c.uri == uri }); i >= 0 {
			known = append(known, all[i])
		}
	}
	return known
}

// acceptable returns the classes that would answer a demand, the best first.
func (f *Federation) acceptable(d Demand) []class {
	asked := f.known(d.Classes)
	if d.Comparison == "exact" || d.Comparison != "" && len(asked) == 0 {
		return asked
	}
	// No authenticator level stands for a class that takes in proofing.
	var graded []class
	for _, c := range slices.Backward(f.profileClasses()) {
		if d.admits(c, asked) {
			graded = append(graded, c)
		}
	}
	if asked = slices.DeleteFunc(asked, func(c class) bool { return c.overall > 0 }); d.Comparison != "" && len(asked) == 0 {
		return graded
	}
	return append(graded, f.byLevel(d, asked)...)
}

// admits compares a class of the profile with those of the profile that were asked for.
func (d Demand) admits(c class, asked []class) bool {
	weakest, strongest := policy.MaxAL, policy.AL(0)
	for _, a := range asked {
		if a.overall > 0 {
			weakest, strongest = min(weakest, a.overall), max(strongest, a.overall)
		}
	}
	return strongest > 0 && (d.Comparison == "minimum" && c.overall >= weakest ||
		d.Comparison == "better" && c.overall > strongest || d.Comparison == "maximum" && c.overall <= strongest)
}

func (f *Federation) byLevel(d Demand, asked []class) []class {
	weakest, strongest := authenticators.AAL3, authenticators.None
	for _, c := range asked {
		weakest, strongest = min(weakest, c.level), max(strongest, c.level)
	}
	levels := f.classes()[:authenticators.AAL3]
	switch d.Comparison {
	case "minimum":
		return append(asked, strongestFirst(levels[weakest-1:])...)
	case "better":
		return strongestFirst(levels[strongest:])
	case "maximum":
		return strongestFirst(append(asked, levels[:strongest]...))
	default:
		return strongestFirst(levels)
	}
}

func strongestFirst(classes []class) []class {
	slices.SortStableFunc(classes, func(a, b class) int { return int(b.level) - int(a.level) })
	return classes
}

// easiest returns the class that asks least of the subscriber.
func easiest(classes []class) class {
	return slices.MinFunc(classes, func(a, b class) int { return cmp.Or(cmp.Compare(a.level, b.level), cmp.Compare(a.overall, b.overall)) })
}

// assure returns the class that a session answers a request with, or refuses
// with what the subscriber must still prove.
func (f *Federation) assure(tx *store.Tx, session *login.Session, party *RelyingParty, d Demand) (class, error) {
	acceptable := f.acceptable(d)
	if len(acceptable) == 0 {
		return class{}, unmeetable("no authentication context that it asks for can be asserted")
	}
	least := easiest(acceptable)
	// Someone who must add a second factor is told so, and not sent to a step-up that is out of reach.
	level, second := max(party.Policy.MinAAL, least.level), session.RequireSecondFactor(tx, d.Since)
	if second != nil && !d.SecondStep && (level < authenticators.AAL2 || refusal.Code(second) != "step_up_required") {
		return class{}, second
	}
	if err := session.Require(tx, level, d.Since); err != nil {
		return class{}, err
	}
	if err := session.Subscriber.Owes(); err != nil {
		return class{}, err
	}
	standing, overall := session.Standing(d.Since), session.Assurance(d.Since).Overall
	if i := slices.IndexFunc(acceptable, func(c class) bool { return c.metBy(standing, overall) }); i >= 0 {
		return acceptable[i], nil
	}
	if least.overall > 0 {
		return class{}, session.RequireAssurance(tx, least.overall, d.Since)
	}
	return class{}, session.RequireMethod(tx, least.method, d.Since)
}

// dated returns the standing of the newest proofs that bear out, on their own, all that
// an assertion says: the level, the class and the stated assurance. Its AuthTime is that
// of the oldest of them, so nothing that is said borrows the time of a later proof.
func dated(session *login.Session, c class, stated login.Assurance, since time.Time) login.Standing {
	whole := session.Standing(since)
	for _, t := range session.ProofTimes(since) {
		part, assurance := session.Standing(t), session.Assurance(t)
		if part.Level == whole.Level && c.metBy(part, assurance.Overall) && assurance.Authentication >= stated.Authentication {
			part.AuthTime = t
			return part
		}
	}
	return whole
}
