package api

import (
	"encoding/base64"

	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/signer/client"
	"github.com/keyward/keyward/signer/saml"
)

// samlLimit holds the largest SAML message even if JSON escapes much of it.
const samlLimit = 512 << 10

// MountFederation adds the routes of SAML, OpenID Connect, consent and relying parties.
func (s *Server) MountFederation(f *protocols.Set) {
	s.mountSignOn(f)
	s.mountSAMLLogout(f)
	s.mountLaunch(f.SAML)
	s.mountOIDC(f)
	s.mountClients(f)
	s.mountRADIUS(f)
	s.mountConsent(f.Federation)
	s.mountRelyingParties(f)
}

func (s *Server) mountSignOn(f *protocols.Set) {
	frontend := roles(peer.Frontend)
	handle(s, route{
		pattern: "GET /v1/saml/metadata", summary: "Return the identity provider's metadata.",
		roles: roles(peer.Frontend, peer.Officer, peer.Auditor), produces: "application/samlmetadata+xml",
	}, func(c *call, _ none) (download, error) {
		metadata, err := f.SAML.Metadata(c)
		return document(metadata), err
	})
	handle(s, route{pattern: "POST /v1/saml/requests", summary: "Check an AuthnRequest, and return the handle by which it is answered.", roles: frontend, limit: samlLimit},
		func(c *call, in client.SAMLMessage) (client.Request, error) {
			accepted, err := f.SAML.Accept(c, saml.Binding(in.Binding), in.Message)
			if err != nil {
				return client.Request{}, err
			}
			return acceptedRequest(accepted), nil
		})
	handle(s, route{
		pattern: "POST /v1/saml/responses", summary: "Answer a request, once. Only a signed error needs no session.",
		roles: frontend, session: optionalSession,
	}, func(c *call, in client.Answer) (client.SAMLResponse, error) {
		delivery, err := f.SAML.Respond(c, c.session, in.Request, choiceOf(in))
		return samlResponse(delivery), err
	})
	handle(s, route{pattern: "POST /v1/saml/refusals", summary: "Answer a request with a signed error.", roles: frontend},
		func(c *call, in client.SAMLRefusal) (client.SAMLResponse, error) {
			delivery, err := f.SAML.Refuse(c, in.Request, saml.Status(in.Status))
			return samlResponse(delivery), err
		})
	handle(s, route{pattern: "POST /v1/saml/artifact-resolutions", summary: "Answer a signed ArtifactResolve.", roles: frontend, limit: samlLimit},
		func(c *call, in client.Envelope) (client.Envelope, error) {
			envelope, err := f.SAML.ResolveArtifact(c, in.XML)
			return client.Envelope{XML: string(envelope)}, err
		})
}

func (s *Server) mountSAMLLogout(f *protocols.Set) {
	frontend := roles(peer.Frontend)
	handle(s, route{pattern: "POST /v1/saml/logouts", summary: "End a session and begin to tell its relying parties.", roles: frontend, session: needsSession},
		func(c *call, _ none) (client.LogoutStep, error) {
			step, err := f.SAML.StartLogout(c, c.session)
			return logoutStep(step), err
		})
	handle(s, route{
		pattern: "POST /v1/saml/logout-messages", summary: "Take a LogoutRequest or LogoutResponse, and say what to send next.",
		roles: frontend, session: optionalSession, limit: samlLimit,
	}, func(c *call, in client.SAMLMessage) (client.LogoutStep, error) {
		step, err := f.SAML.ReceiveLogoutIn(c, c.session, saml.Binding(in.Binding), in.Message)
		return logoutStep(step), err
	})
}

func (s *Server) mountLaunch(p *samlidp.Provider) {
	frontend := roles(peer.Frontend)
	handle(s, route{
		pattern: "GET /v1/saml/services", summary: "List the services to which the subscriber may begin a login here.",
		roles: frontend, session: needsSession,
	}, func(c *call, _ none) (client.SAMLServiceList, error) {
		parties, err := p.Services(c, c.session)
		return client.SAMLServiceList{Services: each(parties, func(party *federation.RelyingParty) client.SAMLService {
			return client.SAMLService{RelyingParty: party.ID, Name: party.Name}
		})}, err
	})
	handle(s, route{
		pattern: "POST /v1/saml/launches", summary: "Begin a login that the service did not ask for, and return the handle by which it is answered.",
		roles: frontend, session: needsSession,
	}, func(c *call, in client.SAMLLaunch) (client.Request, error) {
		accepted, err := p.Launch(c, c.session, in.RelyingParty)
		if err != nil {
			return client.Request{}, err
		}
		return acceptedRequest(accepted), nil
	})
}

func acceptedRequest(a federation.Accepted) client.Request {
	request := client.Request{
		Handle: a.Handle, RelyingParty: a.Party.ID, Name: a.Party.Name, MinAAL: a.MinAAL, Attributes: []string{},
		Fresh: a.Fresh, Passive: a.Passive, Failure: a.Failure, ExpiresAt: seconds(a.Expires), LoginHint: a.LoginHint,
	}
	for _, wanted := range a.Wanted {
		request.Attributes = append(request.Attributes, wanted.Name)
	}
	return request
}

func samlResponse(d samlidp.Delivery) client.SAMLResponse {
	response := client.SAMLResponse{
		Binding: client.BindingPOST, ACSURL: d.URL, Response: base64.StdEncoding.EncodeToString(d.Response),
		Artifact: d.Artifact, RelayState: d.RelayState, Failure: client.SAMLStatus(d.Failure),
	}
	if d.Artifact != "" {
		response.Binding = client.BindingArtifact
	}
	return response
}

func logoutStep(step samlidp.LogoutStep) client.LogoutStep {
	return client.LogoutStep{
		Binding: client.Binding(step.Binding), URL: step.URL, Form: step.Form, Envelope: string(step.Envelope),
		Partial: step.Partial, Unmatched: step.Unmatched,
	}
}
