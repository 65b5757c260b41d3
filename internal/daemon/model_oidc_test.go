package daemon_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/signer/client"
)

const (
	clientID     = "wiki"
	clientSecret = "a-secret-of-at-least-thirty-two-characters"
	redirectURI  = "https://wiki.example.org/back"
	// The verifier and its challenge are those of RFC 7636, appendix B.
	codeVerifier  = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
	codeChallenge = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
)

// claims are those of an ID token or of a signed status. Other tests check the signatures.
type claims struct {
	Subject  string `json:"sub"`
	Class    string `json:"acr"`
	AuthTime int64  `json:"auth_time"`
	Status   state  `json:"status"`
}

func (w *walk) claimsOf(token string) (c claims) {
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	appliancetest.Must(w.t, err)
	appliancetest.Must(w.t, json.Unmarshal(payload, &c))
	return c
}

// levelOf reads an authentication context class.
func levelOf(class string) level {
	for l := range level(4) {
		if class == fmt.Sprintf("http://idmanagement.gov/ns/assurance/aal/%d", l) {
			return l
		}
	}
	panic(fault("an assertion has the unknown class " + class))
}

// checkAssertion judges what a relying party was told of a session.
func (w *walk) checkAssertion(p *person, s *session, class string) {
	w.checkLevel(p, s, levelOf(class))
	require(!w.leaked, "an assertion was made while the password is compromised")
	if w.owesSecondFactor() {
		require(w.worth(s) >= 2, "one factor opened a service after the date")
		w.reach(assertedAfterDate)
	}
	w.reach(asserted(levelOf(class)))
}

// consent returns the answer of someone who agrees to a request.
func (w *walk) consent(p *person, handle string) client.Answer {
	prompt, _ := call[client.Prompt](w.rig, signer("POST /v1/consent-prompts", p.session.token), client.PromptQuery{Request: handle})
	answer := client.Answer{Request: handle, Release: []string{}, Remember: true, Shown: prompt.Shown}
	for _, attribute := range prompt.Attributes {
		answer.Release = append(answer.Release, attribute.Name)
	}
	return answer
}

// signOn goes from a request to an ID token. With a maxAge, the person dawdles for longer than that.
func (w *walk) signOn(p *person, maxAge time.Duration) {
	w.say("  the " + p.name + " signs on with OpenID Connect")
	query := url.Values{
		"client_id": {clientID}, "redirect_uri": {redirectURI}, "response_type": {"code"}, "scope": {"openid profile"},
		"code_challenge": {codeChallenge}, "code_challenge_method": {"S256"},
	}
	if maxAge > 0 {
		query.Set("max_age", fmt.Sprint(maxAge.Seconds()))
	}
	handle := insist[client.Request](w.rig, signer("POST /v1/oidc/requests", ""), client.OIDCMessage{Message: query.Encode()}).Handle
	w.Advance(2 * maxAge)
	response, refused := call[client.OIDCResponse](w.rig, signer("POST /v1/oidc/responses", p.session.token), w.consent(p, handle))
	if refused != "" {
		insist[none](w.rig, signer("POST /v1/oidc/refusals", ""), client.OIDCRefusal{Request: handle, Error: "access_denied"})
		return
	}
	back, err := url.Parse(response.URL)
	appliancetest.Must(w.t, err)
	if !back.Query().Has("code") {
		return
	}
	form := url.Values{
		"grant_type": {"authorization_code"}, "code": {back.Query().Get("code")}, "redirect_uri": {redirectURI},
		"client_id": {clientID}, "client_secret": {clientSecret}, "code_verifier": {codeVerifier},
	}
	tokens := insist[client.OIDCTokens](w.rig, signer("POST /v1/oidc/tokens", ""), client.OIDCCall{Method: http.MethodPost, Form: form.Encode()})
	insist[none](w.rig, signer("POST /v1/oidc/userinfo", ""), client.OIDCCall{Method: http.MethodGet, Authorization: "Bearer " + tokens.AccessToken})
	said := w.claimsOf(tokens.IDToken)
	w.checkAssertion(p, p.session, said.Class)
	age := w.Now().Sub(time.Unix(said.AuthTime, 0))
	require(maxAge == 0 || age <= maxAge, fmt.Sprintf("a login %s old met a max_age of %s", age, maxAge))
	since := w.proved(p.session, time.Unix(said.AuthTime, 0))
	require(w.gives(since) >= levelOf(said.Class), "auth_time is later than a proof that the level needs")
	w.subject = said.Subject
	w.refresh(p, tokens, said)
}

// refresh demands that a refresh token gives no more than the login did, and nothing once it is revoked.
func (w *walk) refresh(p *person, first client.OIDCTokens, said claims) {
	with := func(form url.Values) client.OIDCCall {
		form["client_id"], form["client_secret"] = []string{clientID}, []string{clientSecret}
		return client.OIDCCall{Method: http.MethodPost, Form: form.Encode()}
	}
	next := insist[client.OIDCTokens](w.rig, signer("POST /v1/oidc/tokens", ""), with(url.Values{"grant_type": {"refresh_token"}, "refresh_token": {first.RefreshToken}}))
	require(w.claimsOf(next.IDToken) == said, "a refreshed ID token tells of another login")
	about := with(url.Values{"token": {next.RefreshToken}})
	insist[none](w.rig, signer("POST /v1/oidc/revocations", ""), about)
	require(!insist[struct{ Active bool }](w.rig, signer("POST /v1/oidc/introspections", ""), about).Active, "a revoked token is active")
	logout := insist[client.OIDCLogout](w.rig, signer("POST /v1/oidc/logouts", p.session.token), client.OIDCMessage{Message: "client_id=" + clientID})
	require(logout.Confirm, "a stranger's logout request needs no confirmation")
}

func (w *walk) ownerSignsOn()  { w.signOn(w.owner, 0) }
func (w *walk) playerSignsOn() { w.signOn(w.player, 0) }
func (w *walk) dawdle()        { w.signOn(w.player, time.Minute) }

// askStatus demands that active is said only of someone who could get an assertion.
func (w *walk) askStatus() {
	if w.subject == "" {
		return
	}
	query := client.StatusQuery{RelyingParty: clientID, Subject: w.subject}
	said := w.claimsOf(insist[client.SignedStatus](w.rig, signer("POST /v1/credential-status", ""), query).Token).Status
	nothingLeft := len(those(w.authenticators, inUse)) == 0
	able := w.open() && !w.leaked && !nothingLeft && (!w.owesSecondFactor() || w.gives(those(w.authenticators, inUse)) >= 2)
	require(said != active || able, "the signed status is active for someone who can get no assertion")
	require(said != revoked || w.closed, "the signed status is revoked for an account that is not")
	switch {
	case said == active:
		w.reach(statusActive)
	case w.open() && w.leaked:
		w.reach(statusAfterLeak)
	case w.open() && nothingLeft:
		w.reach(statusWithNothing)
	}
}

func (w *walk) withdrawConsents() {
	token := w.player.session.token
	list, _ := call[client.ConsentList](w.rig, signer("GET /v1/consents", token), none{})
	for _, consent := range list.Consents {
		w.needsSession(send(w.rig, signer("DELETE /v1/consents/{id}", token, consent.ID), none{}))
	}
}

// browse reads what is public.
func (w *walk) browse() {
	route := pick(w, []string{"GET /v1/health", "GET /v1/oidc/discovery", "GET /v1/oidc/jwks", "GET /v1/saml/metadata"})
	answer, refused := w.serve(signer(route, ""), "", nil)
	require(refused == "" && !strings.Contains(string(answer), w.id), route+" was refused, or names the subscriber")
}
