package federation_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/testkit/samltest"
)

const payroll, lookAlike = "cn=payroll,ou=groups,dc=example,dc=org", "cn=payroll,ou=guests,dc=example,dc=org"

func allowing(rules ...string) change { return change{Allow: &rules} }

func (r *rig) set(id string, c change) { got(r.SetPolicy(r.t.Context(), id, c)) }

func (r *rig) wantWarning(id, words string) {
	r.t.Helper()
	party := got(r.Party(r.t.Context(), id))
	warnings := strings.Join(append(got(r.Outline(party)).Warnings, got(r.Unmatched(r.t.Context(), party))...), "\n")
	if !strings.Contains(warnings, words) || words == "" && warnings != "" {
		r.t.Errorf("want a warning with %q, got:\n%s", words, warnings)
	}
}

func TestOnlyThoseWhomTheRuleNamesGetAnAssertion(t *testing.T) {
	r := newRig(t)
	sp := r.register(samltest.SP{Host: "sp.example.org"}, change{})
	r.describe(accounts.Attributes{"isMemberOf": {lookAlike}, "OU": {"Pay, and rations"}, "eduPersonEntitlement": {"urn:x:Pay"}})
	for rule, code := range map[string]string{
		"anyone": "", "memberOf=payroll": "", "memberof=" + strings.ToUpper(lookAlike): "", "ou=pay, and rations": "", "uid=ada": "",
		"eduPersonEntitlement=urn:x:Pay": "", "eduPersonEntitlement=urn:x:pay": "not_allowed",
		"nobody": "not_allowed", "memberOf=" + payroll: "not_allowed", "ou=Pay": "not_allowed", "title=ada": "not_allowed",
	} {
		t.Log(rule)
		handle := r.ask(sp, "", "") // a request that is under way meets the new rule
		r.set(sp.EntityID(), allowing(rule))
		wantCode(t, failure(r.Prompt(t.Context(), r.session, handle)), code)
		wantCode(t, failure(r.respond(handle, choice{})), code)
	}
	for _, bad := range [][]string{{""}, {"memberOf"}, {"memberOf="}, {"=a"}, {"anyone", "ou=a"}, {"ou=a\nb"}, {"ou=" + strings.Repeat("a", 5000)}} {
		wantCode(t, failure(r.SetPolicy(t.Context(), sp.EntityID(), allowing(bad...))), "invalid_request")
	}
	for rule, warning := range map[string]string{
		"memberOf=" + lookAlike: "", "memberOf=payroll": "in any OU", "memberOf=" + payroll: "matches no subscriber", "nobody": "every login is refused",
	} {
		r.set(sp.EntityID(), allowing(rule))
		r.wantWarning(sp.EntityID(), warning)
	}
}

func TestARefusalComesAfterTheLoginAndBeforeAStepUp(t *testing.T) {
	r := newRig(t)
	strict := change{Allow: &[]string{"memberOf=" + payroll}, MinAAL: new(2)}
	sp, a := r.register(samltest.SP{Host: "sp.example.org"}, strict), r.addApp("app", clientChange{Policy: strict})
	refused, _ := errors.AsType[*refusal.Error](failure(r.respond(r.ask(sp, "", ""), choice{})))
	if refused.Code != federation.CodeNotAllowed || refused.Subject != r.ada.ID ||
		!strings.Contains(refused.Audit["allow"], payroll) || strings.Contains(refused.Detail, "payroll") {
		t.Errorf("%+v", refused)
	}
	wantCode(t, failure(a.answer(got(a.request(nil)).Handle, choice{})), "not_allowed")

	passively := func() (string, string) {
		return got(r.respond(r.ask(sp, `IsPassive="true"`, ""), choice{})).Status(),
			got(a.answer(got(a.request(fields{"prompt": "none"})).Handle, choice{})).Get("error")
	}
	if status, code := passively(); status != "RequestDenied" || code != "access_denied" {
		t.Errorf("%s, %s", status, code)
	}
	for _, kind := range []string{"saml.response", "oidc.response"} {
		if e := r.Events(t, kind)[0]; e.Subject != r.ada.ID || !strings.Contains(e.Details["allow"], payroll) {
			t.Errorf("%+v", e)
		}
	}
	wantCode(t, r.Login.Logout(t.Context(), r.session), "")
	wantCode(t, failure(r.respond(r.ask(sp, "", ""), choice{})), "authentication_failed")
	if status, code := passively(); status != "NoPassive" || code != "login_required" {
		t.Errorf("with no session: %s, %s", status, code)
	}
}

func TestLeavingTheGroupEndsWhatWasGiven(t *testing.T) {
	samltest.NeedJudges(t)
	w := newWatcher(t)
	a, sp := w.addApp("pay", clientChange{}), w.artifactParty("pay.example.org")
	w.describe(accounts.Attributes{"memberOf": {payroll}})
	for _, id := range w.parties() {
		w.set(id, allowing("memberOf="+payroll))
	}
	code, tokens, artifact := a.code(nil), a.tokens(nil), w.artifact(sp, "")
	got(a.info(tokens))
	w.want("in the group", accounts.Active)

	w.describe(accounts.Attributes{"memberOf": {lookAlike}})
	wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
	refused, _ := errors.AsType[*refusal.Error](failure(a.info(tokens)))
	if refused.Code != "invalid_token" || !strings.Contains(refused.Audit["allow"], payroll) {
		t.Errorf("%+v", refused)
	}
	w.wantFetched("outside the group", sp, artifact, "not_allowed")
	if e := w.Events(t, "saml.artifact")[0]; !strings.Contains(e.Details["allow"], payroll) {
		t.Errorf("%+v", e)
	}
	w.want("outside the group", accounts.Suspended)
}
