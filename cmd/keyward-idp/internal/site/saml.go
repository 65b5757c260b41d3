package site

import (
	"cmp"
	"html"
	"mime"
	"net/http"
	"strings"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

const soapType = "text/xml; charset=utf-8"

func (s *Site) mountSAML() {
	s.protocols["saml"] = protocol{
		answer: func(v *visit, answer client.Answer) (departure, error) {
			return samlDeparture(s.Signer.RespondSAML(v, v.session, answer))
		},
		refuse: func(v *visit, handle string, why refusal) (departure, error) {
			status := map[refusal]client.SAMLStatus{cancelled: client.AuthnFailed, declined: client.RequestDenied, tooWeak: client.NoAuthnContext}
			return samlDeparture(s.Signer.RefuseSAML(v, handle, status[why]))
		},
	}
	s.relay("GET /saml/metadata", func(v *visit) error {
		metadata, err := s.Signer.SAMLMetadata(v)
		return v.send("application/samlmetadata+xml", metadata, err)
	})
	s.route("POST /saml/artifact", (*visit).resolveArtifact, (*visit).failSOAP)
	s.entrance("GET /saml/error", func(v *visit) error {
		return v.show(pages.Form{
			Icon: "alert", Title: "The service could not use your sign-in",
			Lead:  "It may need details that it was not sent. Tell your help desk which service it was, and what it said.",
			Links: []pages.Link{{Path: "/account", Label: "Your account"}},
		})
	})
	s.mountServices()
	for _, method := range []string{"GET", "POST"} {
		s.entrance(method+" /saml/sso", (*visit).acceptSAML)
		s.route(method+" /saml/slo", (*visit).receiveLogout, (*visit).failLogout)
	}
}

func samlDeparture(response client.SAMLResponse, err error) (departure, error) {
	return departure{URL: response.ACSURL, Form: response.Form()}, err
}

// samlMessage takes a message byte for byte, because its signature covers the encoding.
func (v *visit) samlMessage() (client.SAMLMessage, error) {
	if v.r.Method != http.MethodPost {
		return client.SAMLMessage{Binding: client.BindingRedirect, Message: v.r.URL.RawQuery}, nil
	}
	body, err := v.body()
	if v.speaksSOAP() {
		return client.SAMLMessage{Binding: client.BindingSOAP, Message: body}, err
	}
	return client.SAMLMessage{Binding: client.BindingPOST, Message: body}, err
}

func (v *visit) speaksSOAP() bool {
	media, _, _ := mime.ParseMediaType(v.r.Header.Get("Content-Type"))
	return v.r.Method == http.MethodPost && strings.HasSuffix(media, "xml")
}

// failSOAP answers with a fault, whose status is always 500 (SAML bindings 3.2.3.3).
func (v *visit) failSOAP(err error) {
	e, code := v.explain(err), "Client"
	if e.status >= http.StatusInternalServerError || e.status == http.StatusTooManyRequests {
		code = "Server"
	}
	v.write(http.StatusInternalServerError, soapType, []byte(`<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">`+
		`<soap:Body><soap:Fault><faultcode>soap:`+code+`</faultcode><faultstring>`+html.EscapeString(cmp.Or(e.detail, e.title))+
		`</faultstring></soap:Fault></soap:Body></soap:Envelope>`))
}

func (v *visit) failLogout(err error) {
	if v.speaksSOAP() {
		v.failSOAP(err)
	} else {
		v.failPage(err)
	}
}

func (v *visit) acceptSAML() error {
	message, err := v.samlMessage()
	if err != nil {
		return err
	}
	request, err := v.site.Signer.AcceptSAML(v, message)
	if err != nil {
		return err
	}
	return v.begin("saml", request)
}

func (v *visit) resolveArtifact() error {
	body, err := v.body()
	if err != nil {
		return err
	}
	answer, err := v.site.Signer.ResolveArtifact(v, client.Envelope{XML: body})
	return v.send(soapType, []byte(answer.XML), err)
}

func (v *visit) receiveLogout() error {
	message, err := v.samlMessage()
	if err != nil {
		return err
	}
	step, err := v.site.Signer.ReceiveSAMLLogoutIn(v, v.session, message)
	if err != nil {
		return err
	}
	if step.Binding == "" && step.Unmatched { // The service cannot be told, and the person must not think that they are out.
		return v.redirect("/logout")
	}
	return v.followLogout(step)
}

func (v *visit) followLogout(step client.LogoutStep) error {
	switch {
	case step.Binding == client.BindingSOAP:
		return v.send(soapType, []byte(step.Envelope), nil)
	case step.Binding != "":
		return v.depart(departure{URL: step.URL, Form: step.Form})
	case step.Partial:
		return v.redirect("/signed-out?partly")
	}
	return v.redirect("/signed-out")
}
