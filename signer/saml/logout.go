package saml

import (
	"bytes"
	"cmp"
	"compress/flate"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	crewjam "github.com/crewjam/saml"

	"github.com/keyward/keyward/signer/saml/internal/xmlsig"
	"github.com/keyward/keyward/signer/saml/internal/xmltree"
)

const maxSessionIndexes = 16

// A LogoutRequest is a checked request to end sessions.
type LogoutRequest struct {
	// Reply's endpoint has no binding if the provider lists none to answer at.
	Reply Reply
	// Subject is the value of the NameID.
	Subject string
	// SessionIndexes is empty if the provider kept none, although SAML profiles 4.4.4.1 demands one.
	SessionIndexes []string
}

// A LogoutResponse is a checked answer to a request made by RequestLogout.
type LogoutResponse struct {
	InResponseTo string
	Success      bool
}

// An Outbound is a signed message, encoded for its binding.
type Outbound struct {
	ID      string
	Binding Binding
	// URL is where to redirect to, query and all, or where to post Form.
	URL  string
	Form url.Values
	// Envelope is the answer to a SOAP request.
	Envelope []byte
}

// CheckLogoutRequest checks a request from sp, which must be signed if sp has a
// signing key. Without one, only knowing a session index shows who sent it.
func (p IdentityProvider) CheckLogoutRequest(m *Message, sp *ServiceProvider, now time.Time) (LogoutRequest, error) {
	reply, err := m.check(sp, expectation{kind: "LogoutRequest", destination: p.LogoutURL, signed: len(sp.SigningCertificates) > 0}, now)
	if err != nil {
		return LogoutRequest{}, err
	}
	var asked crewjam.LogoutRequest
	if err := xmltree.Unmarshal(m.root, &asked); err != nil {
		return LogoutRequest{}, fmt.Errorf("the LogoutRequest is malformed: %.200s", err.Error())
	}
	indexes := protocolNS.All(m.root, "SessionIndex")
	switch {
	case asked.NameID == nil:
		return LogoutRequest{}, errors.New("the LogoutRequest must have a NameID that is not encrypted")
	case len(indexes) > maxSessionIndexes:
		return LogoutRequest{}, fmt.Errorf("the LogoutRequest has more than %d SessionIndex elements", maxSessionIndexes)
	case !valueOf(asked.NotOnOrAfter).IsZero() && !now.Add(-clockSkew).Before(*asked.NotOnOrAfter):
		return LogoutRequest{}, errors.New("the LogoutRequest has expired (NotOnOrAfter)")
	}
	if m.binding == SOAP {
		reply.Endpoint.Binding = SOAP
	} else if len(sp.Logout) > 0 {
		e := sp.Logout[max(0, slices.IndexFunc(sp.Logout, func(e Endpoint) bool { return e.Binding == m.binding }))]
		reply.Endpoint = Endpoint{Binding: e.Binding, URL: cmp.Or(e.ResponseURL, e.URL)}
	}
	request := LogoutRequest{Reply: reply, Subject: strings.TrimSpace(asked.NameID.Value)}
	for _, index := range indexes {
		if text := xmltree.Text(index); text != "" {
			request.SessionIndexes = append(request.SessionIndexes, text)
		}
	}
	return request, nil
}

// CheckLogoutResponse checks an answer from sp, which must be signed if sp has a signing key.
func (p IdentityProvider) CheckLogoutResponse(m *Message, sp *ServiceProvider, now time.Time) (LogoutResponse, error) {
	if _, err := m.check(sp, expectation{kind: "LogoutResponse", destination: p.LogoutURL, signed: len(sp.SigningCertificates) > 0}, now); err != nil {
		return LogoutResponse{}, err
	}
	code := protocolNS.First(m.root, "Status", "StatusCode")
	detail := xmltree.Attr(protocolNS.First(code, "StatusCode"), "Value")
	return LogoutResponse{
		InResponseTo: xmltree.Attr(m.root, "InResponseTo"),
		Success:      xmltree.Attr(code, "Value") == crewjam.StatusSuccess && detail != crewjam.StatusPartialLogout,
	}, nil
}

// RequestLogout asks sp, through the browser, to end a session.
func (p IdentityProvider) RequestLogout(key Key, sp *ServiceProvider, subject NameID, sessionIndex string, now time.Time) (Outbound, error) {
	if len(sp.Logout) == 0 {
		return Outbound{}, errors.New("the relying party has no logout service")
	}
	var w writer
	// It lasts as long as an assertion that is still on its way (SAML core 3.7.3.2).
	request := w.begin("samlp", "LogoutRequest", p.EntityID, header{destination: sp.Logout[0].URL, now: now, expires: now.Add(lifetime)})
	p.writeNameID(&w, declareSAML, sp.EntityID, subject)
	w.element("samlp:SessionIndex", sessionIndex)
	w.markup("</samlp:LogoutRequest>")
	return w.send(request, key, "SAMLRequest", Reply{Endpoint: sp.Logout[0]})
}

// AnswerLogout answers a LogoutRequest.
func (p IdentityProvider) AnswerLogout(key Key, to Reply, status Status, now time.Time) (Outbound, error) {
	var w writer
	response := w.begin("samlp", "LogoutResponse", p.EntityID, to.header(now))
	w.status("samlp", status)
	w.markup("</samlp:LogoutResponse>")
	return w.send(response, key, "SAMLResponse", to)
}

// send signs and encodes a completed message as its binding demands.
func (w *writer) send(message signable, key Key, field string, to Reply) (Outbound, error) {
	out := Outbound{ID: message.id, Binding: to.Endpoint.Binding, URL: to.Endpoint.URL}
	if out.Binding != Redirect {
		w.sign(message, key)
	}
	if w.err != nil {
		return Outbound{}, w.err
	}
	switch out.Binding {
	case SOAP:
		out.Envelope = envelope(w.out)
	case POST:
		out.Form = url.Values{field: {base64.StdEncoding.EncodeToString(w.out)}}
		if to.RelayState != "" {
			out.Form.Set("RelayState", to.RelayState)
		}
	case Redirect:
		query, err := signQuery(key, field, w.out, to.RelayState)
		if err != nil {
			return Outbound{}, err
		}
		out.URL = to.Endpoint.withQuery(query)
	case Artifact:
		fallthrough
	default:
		return Outbound{}, fmt.Errorf("a logout message cannot travel by binding %q", out.Binding)
	}
	return out, nil
}

func signQuery(key Key, field string, message []byte, relayState string) (string, error) {
	method, err := xmlsig.MethodFor(key.Signer.Public())
	if err != nil {
		return "", err
	}
	var deflated bytes.Buffer
	deflater, _ := flate.NewWriter(&deflated, flate.DefaultCompression) // fails only for a wrong level
	if _, err := deflater.Write(message); err != nil {
		return "", err
	}
	if err := deflater.Close(); err != nil {
		return "", err
	}
	query := field + "=" + url.QueryEscape(base64.StdEncoding.EncodeToString(deflated.Bytes()))
	if relayState != "" {
		query += "&RelayState=" + url.QueryEscape(relayState)
	}
	query += "&SigAlg=" + url.QueryEscape(string(method))
	signature, err := method.Sign(key.Signer, []byte(query))
	if err != nil {
		return "", err
	}
	return query + "&Signature=" + url.QueryEscape(base64.StdEncoding.EncodeToString(signature)), nil
}

// withQuery adds to whatever query the endpoint's address already has.
func (e Endpoint) withQuery(query string) string {
	address, _, _ := strings.Cut(e.URL, "#")
	if strings.Contains(address, "?") {
		return address + "&" + query
	}
	return address + "?" + query
}
