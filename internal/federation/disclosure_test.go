package federation_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/signer/saml"
	"github.com/keyward/keyward/store"
)

type shape = federation.DisclosureChange

func shaping(s shape, release ...string) change {
	return change{Release: &release, DisclosureChange: s}
}

// asking is a service provider whose metadata asks for pairs of Name and FriendlyName.
func asking(host string, pairs ...string) samltest.SP {
	asks := `<md:AttributeConsumingService index="0"><md:ServiceName xml:lang="en">A service</md:ServiceName>`
	for i := 0; i < len(pairs); i += 2 {
		asks += fmt.Sprintf(`<md:RequestedAttribute Name=%q FriendlyName=%q/>`, pairs[i], pairs[i+1])
	}
	return samltest.SP{Host: host, Endpoints: asks + "</md:AttributeConsumingService>"}
}

func TestAttributesLeaveUnderAServicesOwnNames(t *testing.T) {
	r := newRig(t)
	r.describe(accounts.Attributes{"sn": {"Lovelace"}, "memberOf": {payroll, lookAlike}})
	address := []string{"ada@example.org"}

	sp := r.register(asking("own.example.org", "email", "Address", "last_name", "Surname"), releasing("mail", "sn", "emial"))
	r.wantWarning(sp.EntityID(), `it asks for "email" "last_name"`)
	r.wantWarning(sp.EntityID(), `release has "mail" "sn" "emial", which it does not ask for`)
	r.wantWarning(sp.EntityID(), `release has "emial", which matches no subscriber`)
	r.set(sp.EntityID(), releasing("mail=email", " SN = last_name"))
	r.wantWarning(sp.EntityID(), "")
	r.wantReleased(r.signOn(sp, "mail", "sn"), values{"email": address, "last_name": {"Lovelace"}})
	r.wantReleased(r.signOn(sp, "sn"), values{"last_name": {"Lovelace"}})
	underWay := r.ask(sp, "", "")
	r.set(sp.EntityID(), releasing("mail"))
	r.wantReleased(got(r.respond(underWay, choice{Release: []string{"mail"}})), values{})

	twice := r.register(asking("twice.example.org", "Login", "mail", "urn:x:contact", "mail"), releasing("mail"))
	r.wantReleased(r.signOn(twice, "mail"), values{"Login": address, "urn:x:contact": address})
	if prompt := got(r.Prompt(t.Context(), r.session, r.ask(twice, "", ""))); len(prompt.Bundle) != 1 {
		t.Errorf("one attribute is shown as %+v", prompt.Bundle)
	}

	const role, session = "https://aws.amazon.com/SAML/Attributes/Role", "https://aws.amazon.com/SAML/Attributes/RoleSessionName"
	cloud := r.register(samltest.SP{Host: "cloud.example.org"}, shaping(
		shape{Fixed: &[]string{role + "=arn:a,arn:b", role + "=arn:c,arn:b", "teams=all"}, GroupFilter: &[]string{payroll}, ShortGroups: new(true)},
		"mail", "mail="+session, "memberOf=teams"))
	roles := []string{"arn:a,arn:b", "arn:c,arn:b"}
	r.wantReleased(r.signOn(cloud, "mail", "memberOf"), values{mailOID: address, session: address, role: roles, "teams": {"payroll", "all"}})
	r.wantReleased(r.signOn(cloud), values{role: roles, "teams": {"all"}})
	r.wantWarning(cloud.EntityID(), "")
	r.set(cloud.EntityID(), change{DisclosureChange: shape{GroupFilter: &[]string{"*"}}})
	r.wantWarning(cloud.EntityID(), "in different OUs alike")

	a := r.addApp("app", clientChange{Policy: shaping(shape{Fixed: &[]string{"tenant=7"}, Require: &[]string{"sn"}}, "uid=email", "mail", "memberOf=roles", "sn")})
	c := payloadOf(a.tokens(fields{"scope": "openid email groups"}, "uid", "mail", "memberOf", "sn"))
	if c["email"] != "ada" || c["email_verified"] == true || c["family_name"] != "Lovelace" || c["groups"] != nil ||
		!reflect.DeepEqual(c["roles"], []any{payroll, lookAlike}) || !reflect.DeepEqual(c["tenant"], []any{"7"}) {
		t.Errorf("%v", c)
	}
	for id, want := range map[string]bool{a.id: true, cloud.EntityID(): true, twice.EntityID(): false} {
		if got(r.Outline(got(r.Party(t.Context(), id)))).Unasked != want {
			t.Errorf("the report is not told that %s is sent attributes unasked: %t", id, want)
		}
	}
}

func TestNothingIsSentUnderANameOfKeywardsOwn(t *testing.T) {
	r := newRig(t)
	sp, a := r.register(samltest.SP{Host: "sp.example.org"}, change{}), r.addApp("app", clientChange{})
	shared := []string{
		"eduPersonAssurance", "eduperson_assurance", "URN:OID:1.3.6.1.4.1.5923.1.1.1.11", "urn:mace:dir:attribute-def:eduPersonAssurance",
		"subject-id", "pairwise_id", "urn:oid:1.3.6.1.4.1.5923.1.1.1.10", "http://schemas.microsoft.com/claims/authnmethodsreferences", "", "a,b",
		"sub", "iss", "aud", "acr", "Sub", "\u017fub",
	}
	for id, names := range map[string][]string{
		sp.EntityID(): shared, a.id: append([]string{"amr", "exp", "email_verified", "Exp", "\u017fid"}, shared...),
	} {
		for _, name := range names {
			t.Log(id, name)
			wantCode(t, failure(r.SetPolicy(t.Context(), id, releasing("title="+name))), "invalid_request")
			wantCode(t, failure(r.SetPolicy(t.Context(), id, shaping(shape{Fixed: &[]string{name + "=x"}}))), "invalid_request")
		}
	}
	for _, bad := range []change{
		releasing("eduPersonAssurance=level"), releasing("=email"), shaping(shape{Subject: new("memberOf")}), shaping(shape{Fixed: &[]string{"a"}}),
		shaping(shape{GroupFilter: &[]string{"a*b"}}), shaping(shape{GroupFilter: &[]string{"*,groups"}}), shaping(shape{GroupFilter: &[]string{"cn=a*"}}),
		{NameID: new("transient"), DisclosureChange: shape{Subject: new("uid")}},
	} {
		wantCode(t, failure(r.SetPolicy(t.Context(), sp.EntityID(), bad)), "invalid_request")
	}
}

func TestTargetedIDIsThePersistentNameID(t *testing.T) {
	samltest.NeedJudges(t)
	const oid = "urn:oid:1.3.6.1.4.1.5923.1.1.1.10"
	r := newRig(t)
	r.describe(accounts.Attributes{"eduPersonTargetedID": {"stored"}})
	sp := r.register(samltest.SP{Host: "sp.example.org", Required: []string{oid}}, releasing("eduPersonTargetedID"))
	doc := r.signOn(sp, "eduPersonTargetedID")
	const inner = "//Attribute[@Name='" + oid + "']/AttributeValue/NameID"
	if doc.Text(inner) != doc.Text("//Subject/NameID") || doc.Attr(inner, "SPNameQualifier") != sp.EntityID() {
		t.Errorf("%s", doc)
	}
	wantCode(t, samltest.Validate(doc), "")
	got(r.idp.Verify(doc))
}

func TestARecordOfTheLastReleaseSendsWhatItDid(t *testing.T) {
	r := newRig(t)
	r.describe(accounts.Attributes{"eduPersonTargetedID": {"stored"}})
	sp := r.register(samltest.SP{Host: "sp.example.org"}, releasing("cn"))
	const parties store.Table[[]byte] = "relying-parties"
	wantCode(t, r.Store.Update(t.Context(), func(tx *store.Tx) error {
		key := r.PartyKey(sp.EntityID())
		return parties.Put(tx, key, []byte(strings.Replace(string(got(parties.Get(tx, key))), `"cn"`, `"mail=email","eduPersonTargetedID"`, 1)))
	}), "")
	r.set(sp.EntityID(), change{Sector: new("another change")})
	r.wantReleased(r.signOn(sp, "mail", "mail=email", "eduPersonTargetedID"), values{"eduPersonTargetedID": {"stored"}})
	r.wantWarning(sp.EntityID(), "until release is set again")
}

func TestAChosenSubjectNamesOnePersonForGood(t *testing.T) {
	r := newRig(t)
	byNumber := shaping(shape{Subject: new("employeeNumber")})
	sp, a := r.register(samltest.SP{Host: "sp.example.org", NameIDFormat: string(saml.Transient)}, byNumber), r.addApp("app", clientChange{Policy: byNumber})
	agreed := choice{Release: []string{"employeeNumber"}, Remember: true}
	try := func(numbers ...string) error {
		r.describe(accounts.Attributes{"employeeNumber": numbers})
		return failure(r.respond(r.ask(sp, "", ""), agreed))
	}
	for _, numbers := range [][]string{nil, {"1", "2"}, {" e1"}, {"e\u200b1"}, {strings.Repeat("1", 256)}} {
		wantCode(t, try(numbers...), "no_identifier")
	}
	r.describe(accounts.Attributes{"employeeNumber": {"e1"}})
	wantCode(t, failure(r.respond(r.ask(sp, "", ""), choice{})), "consent_required")
	wantCode(t, failure(a.answer(got(a.request(nil)).Handle, choice{Release: []string{}})), "consent_required")
	doc, tokens := r.signOn(sp, "employeeNumber"), a.tokens(nil, "employeeNumber")
	if doc.Text("//NameID") != "e1" || len(doc.Attributes()) > 0 || got(a.info(tokens)) != `{"sub":"e1"}` {
		t.Errorf("%s\n%v", doc, payloadOf(tokens))
	}
	asAddress := got(r.respond(r.ask(sp, "", `<samlp:NameIDPolicy Format="`+string(saml.Email)+`"/>`), agreed))
	if asAddress.Text("//NameID") != "e1" || asAddress.Attr("//NameID", "Format") != string(saml.Email) {
		t.Errorf("%s", asAddress)
	}
	watcher{r, map[string]string{sp.EntityID(): "e1", a.id: "e1"}}.want("known by number", accounts.Active)

	// A token ends with its sub, with the setting, and with the consent to it.
	wantCode(t, try("e2"), "")
	wantCode(t, failure(a.info(tokens)), "invalid_token")
	tokens = got(a.redeem(got(a.answer(got(a.request(nil)).Handle, agreed)).Get("code"), "", nil))
	r.set(a.id, shaping(shape{Subject: new("")}))
	wantCode(t, failure(a.info(tokens)), "invalid_token")
	r.set(a.id, byNumber)
	got(a.info(tokens))
	for _, c := range got(r.Consents(t.Context(), r.session)) {
		wantCode(t, r.Withdraw(t.Context(), r.session, c.ID), "")
	}
	wantCode(t, failure(a.info(tokens)), "invalid_token")

	// Logout goes by the name that the session was given.
	got(r.SAML.ReceiveLogout(t.Context(), saml.SOAP, r.logoutRequest(sp, "e1", doc).Envelope()))
	wantCode(t, failure(r.Login.Look(t.Context(), r.session)), "authentication_failed")

	r.ada = r.Enrol(t, "grace")
	r.session = r.ada.LogIn(t, 1)
	for number, code := range map[string]string{"e1": "no_identifier", "E2": "no_identifier", "ada@example.org": "no_identifier", "e3": ""} {
		wantCode(t, try(number), code)
	}
	r.describe(accounts.Attributes{"uid": {"Ada"}})
	r.set(sp.EntityID(), shaping(shape{Subject: new("uid")}))
	wantCode(t, failure(r.respond(r.ask(sp, "", ""), choice{Release: []string{"uid"}})), "no_identifier")
	watcher{r, map[string]string{sp.EntityID(): "e3"}}.want("without an identifier", accounts.Suspended)
}

func TestARequiredAttributeCannotBeHeldBack(t *testing.T) {
	r := newRig(t)
	sp := r.register(samltest.SP{Host: "sp.example.org", Required: []string{"mail"}}, releasing("mail"))
	got(r.respond(r.ask(sp, "", ""), choice{Release: []string{}, Remember: true}))
	r.set(sp.EntityID(), shaping(shape{Require: &[]string{"mail", "title", "cn"}}, "mail", "title"))
	r.wantWarning(sp.EntityID(), `require has "cn"`)
	handle := r.ask(sp, "", "")
	if prompt := got(r.Prompt(t.Context(), r.session, handle)); prompt.Decided {
		t.Errorf("the remembered refusal still decides: %+v", prompt)
	}
	wantCode(t, failure(r.respond(handle, choice{})), "consent_required")
	r.wantReleased(got(r.respond(handle, choice{Release: []string{"mail"}, Remember: true})), values{mailOID: {"ada@example.org"}})
	r.wantReleased(r.signOn(sp), values{mailOID: {"ada@example.org"}})

	r.describe(accounts.Attributes{"title": {"Countess"}})
	if prompt := got(r.Prompt(t.Context(), r.session, r.ask(sp, "", ""))); len(prompt.Bundle) != 2 || !prompt.Bundle[1].Required {
		t.Errorf("%+v", prompt)
	}
	wantCode(t, failure(r.respond(r.ask(sp, "", ""), choice{Release: []string{"mail"}})), "consent_required")
}

func TestConsentIsWaivedOnlyWhileTheProfileAllows(t *testing.T) {
	r := newRig(t)
	a, waive := r.addApp("app", clientChange{Policy: releasing("mail")}), change{DisclosureChange: shape{WaiveConsent: new(true)}}
	got(a.answer(got(a.request(nil)).Handle, choice{Release: []string{}, Remember: true}))
	r.set(a.id, waive)
	decided := func(changes fields) bool {
		return got(r.Prompt(t.Context(), r.session, got(a.request(changes)).Handle)).Decided
	}
	tokens := a.tokens(fields{"prompt": "none"})
	if !decided(nil) || decided(fields{"prompt": "consent"}) || !strings.Contains(got(a.info(tokens)), "ada@") {
		t.Errorf("under the waiver: %s", got(a.info(tokens)))
	}

	r.Policy.Federation.ConsentWaivers = false
	if decided(nil) || strings.Contains(got(a.info(tokens)), "ada@") {
		t.Errorf("after the waiver: %s", got(a.info(tokens)))
	}
	r.wantWarning(a.id, "the profile lets none be waived")
	wantCode(t, failure(r.SetPolicy(t.Context(), a.id, waive)), "policy_unmet")
	r.set(a.id, change{MinAAL: new(2)})
}

func TestAnArtifactEndsWithWhatAnOfficerShaped(t *testing.T) {
	samltest.NeedJudges(t)
	r := newRig(t)
	r.describe(accounts.Attributes{"title": {"Countess"}})
	sp := r.artifactParty("sp.example.org")
	r.set(sp.EntityID(), shaping(shape{Fixed: &[]string{"role=admin"}}, "mail=email", "title=rank"))
	first, second := r.artifact(sp, ""), r.artifact(sp, "")
	r.wantFetched("with a renamed attribute declined", sp, first, "")
	r.set(sp.EntityID(), change{DisclosureChange: shape{Fixed: &[]string{}}})
	r.wantFetched("with a fixed value gone", sp, second, "attributes_changed")
}

func TestAPreviewSaysWhatWouldBeSentOrWhyNothing(t *testing.T) {
	r := newRig(t)
	r.describe(accounts.Attributes{"memberOf": {payroll}, "sn": {"Lovelace"}})
	policy := shaping(shape{Fixed: &[]string{"tenant=7"}, ShortGroups: new(true)}, "mail=email", "memberOf", "title", "sn")
	sp := r.register(samltest.SP{Host: "sp.example.org", Optional: []string{"memberOf", "title"}}, policy)
	a := r.addApp("app", clientChange{Policy: policy})
	want := func(id, username string, parts ...string) (sent values, subject string) {
		t.Helper()
		p := got(r.Preview(t.Context(), id, username))
		for _, part := range parts {
			if text := string(got(json.Marshal(p))); !strings.Contains(text, part) {
				t.Errorf("%q is not in %s", part, text)
			}
		}
		sent = values{}
		for _, attribute := range p.Attributes {
			sent[attribute.Name] = attribute.Values
		}
		return sent, p.Subject
	}
	sent, subject := want(sp.EntityID(), "Ada", `"asked"`, "title is not sent: the account has no value", "sn is not sent: the relying party does not ask")
	if e := r.Events(t, "relying_party.preview"); len(e) != 1 || e[0].Subject != r.ada.ID || len(r.Events(t, "saml.response")) > 0 {
		t.Errorf("%+v", e)
	}
	watcher{r, map[string]string{sp.EntityID(): subject}}.want("after a preview", "unknown")
	doc := r.signOn(sp, "mail", "memberOf")
	if r.wantReleased(doc, sent); doc.Text("//NameID") != subject {
		t.Errorf("the preview's subject is %s: %s", subject, doc)
	}
	got(r.respond(r.ask(sp, "", ""), choice{Release: []string{"mail"}, Remember: true}))
	want(sp.EntityID(), "ada", `"remembered"`, "memberOf is not sent: the person has declined it")
	want(a.id, "ada", `"groups"`, `"family_name"`, `"email"`, payloadOf(a.tokens(nil))["sub"].(string))

	r.set(a.id, change{Allow: &[]string{"ou=x"}, MinAAL: new(3), DisclosureChange: shape{Subject: new("title")}})
	if sent, subject := want(a.id, "ada", "not_allowed", "ou=x", "no_identifier", "needs AAL3"); len(sent) > 0 || subject != "" {
		t.Errorf("%v, %s", sent, subject)
	}
	r.Invite(t, "alan")
	want(sp.EntityID(), "alan", "the account is pending")
	wantCode(t, r.Accounts.Suspend(t.Context(), r.ada.ID, "on leave"), "")
	want(sp.EntityID(), "ada", "the account is suspended")
	wantCode(t, failure(r.Preview(t.Context(), a.id, "nobody")), "no_such_subscriber")
}
