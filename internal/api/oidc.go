package api

import (
	"strings"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/openid"
	"github.com/keyward/keyward/internal/federation/protocols"
	"github.com/keyward/keyward/signer/client"
	"github.com/keyward/keyward/signer/oidc"
)

func (s *Server) mountOIDC(f *protocols.Set) {
	frontend, readers := roles(peer.Frontend), roles(peer.Frontend, peer.Officer, peer.Auditor)
	handle(s, route{
		pattern: "GET /v1/oidc/discovery", summary: "Return the OpenID provider's configuration.", roles: readers, produces: "application/json",
		query: []parameter{{Name: "sessions", Description: "true adds refresh, public clients, revocation, introspection and logout."}},
	}, func(c *call, _ none) (download, error) {
		sessions, err := c.flag("sessions")
		if err != nil {
			return nil, err
		}
		configuration, err := f.OIDC.Discovery(c, sessions)
		return document(configuration), err
	})
	handle(s, route{pattern: "GET /v1/oidc/jwks", summary: "Return the keys that verify ID tokens.", roles: readers, produces: "application/jwk-set+json"},
		func(c *call, _ none) (download, error) {
			keys, err := f.OIDC.Keys(c)
			return document(keys), err
		})
	handle(s, route{pattern: "POST /v1/oidc/requests", summary: "Check an authentication request, and return the handle by which it is answered.", roles: frontend},
		func(c *call, in client.OIDCMessage) (client.Request, error) {
			accepted, err := f.OIDC.Accept(c, in.Message)
			if err != nil {
				return client.Request{}, err
			}
			return acceptedRequest(accepted), nil
		})
	handle(s, route{
		pattern: "POST /v1/oidc/responses", summary: "Answer a request with a code, once. Only an error needs no session.",
		roles: frontend, session: optionalSession,
	}, func(c *call, in client.Answer) (client.OIDCResponse, error) {
		return oidcResponse(f.OIDC.Respond(c, c.session, in.Request, choiceOf(in)))
	})
	handle(s, route{pattern: "POST /v1/oidc/refusals", summary: "Answer a request with an error.", roles: frontend},
		func(c *call, in client.OIDCRefusal) (client.OIDCResponse, error) {
			return oidcResponse(f.OIDC.Refuse(c, in.Request, oidc.Code(in.Error)))
		})
	handle(s, route{pattern: "POST /v1/oidc/tokens", summary: "Authenticate a client and redeem its code or refresh token, once.", roles: frontend},
		func(c *call, in client.OIDCCall) (client.OIDCTokens, error) {
			tokens, err := f.OIDC.Redeem(c, oidc.Call(in))
			out := client.OIDCTokens{
				AccessToken: string(tokens.Access), TokenType: "Bearer", ExpiresIn: max(1, int(tokens.Lifetime/time.Second)),
				IDToken: tokens.IDToken, RefreshToken: string(tokens.Refresh), Scope: strings.Join(tokens.Scopes, " "),
			}
			if tokens.Bound {
				out.TokenType = "DPoP"
			}
			return out, err
		})
	handle(s, route{pattern: "POST /v1/oidc/userinfo", summary: "Return the claims that an access token is good for.", roles: frontend, produces: "application/json"},
		func(c *call, in client.OIDCCall) (download, error) {
			claims, err := f.OIDC.UserInfo(c, oidc.Call(in))
			return document(claims), err
		})
	handle(s, route{pattern: "POST /v1/oidc/revocations", summary: "End one of a client's own tokens.", roles: frontend},
		func(c *call, in client.OIDCCall) (none, error) { return none{}, f.OIDC.Revoke(c, oidc.Call(in)) })
	handle(s, route{pattern: "POST /v1/oidc/introspections", summary: "Tell a client what one of its own tokens is still worth.", roles: frontend, produces: "application/json"},
		func(c *call, in client.OIDCCall) (download, error) {
			answer, err := f.OIDC.Introspect(c, oidc.Call(in))
			return document(answer), err
		})
	handle(s, route{
		pattern: "POST /v1/oidc/logouts", summary: "Check a client's logout request against the browser's session. It ends nothing.",
		roles: frontend, session: optionalSession,
	}, func(c *call, in client.OIDCMessage) (client.OIDCLogout, error) {
		logout, err := f.OIDC.CheckLogout(c, c.session, in.Message)
		out := client.OIDCLogout{Confirm: logout.Confirm, URL: logout.Onward, EitherWay: logout.EitherWay}
		if logout.Party != nil {
			out.RelyingParty, out.Name = logout.Party.ID, logout.Party.Name
		}
		return out, err
	})
}

func oidcResponse(r openid.Redirection, err error) (client.OIDCResponse, error) {
	return client.OIDCResponse{URL: r.URL, Form: r.Form, Failure: client.OIDCError(r.Failure)}, err
}

func (s *Server) mountClients(f *protocols.Set) {
	registered := func(c *call, party *federation.RelyingParty, secret hsm.Secret) admin.RegisteredClient {
		return admin.RegisteredClient{RelyingParty: checkedRelyingParty(c, f, party), Issuer: s.core.Issuer, Secret: string(secret)}
	}
	handle(s, route{pattern: "POST /v1/oidc/clients", summary: "Register an OpenID Connect client as a relying party.", roles: roles(peer.Officer)},
		func(c *call, in admin.NewClient) (admin.RegisteredClient, error) {
			party, secret, err := f.OIDC.AddClient(c, in.ID, in.ClientChange)
			if err != nil {
				return admin.RegisteredClient{}, err
			}
			return registered(c, party, secret), nil
		})
	handle(s, route{pattern: "POST /v1/oidc/clients/{id}", summary: "Change the settings that are given, or the secret.", roles: roles(peer.Officer)},
		func(c *call, in openid.ClientChange) (admin.RegisteredClient, error) {
			party, secret, err := f.OIDC.ChangeClient(c, c.path("id"), in)
			if err != nil {
				return admin.RegisteredClient{}, err
			}
			// The answer may hold the only copy of a secret, so nothing more may fail it.
			changed := registered(c, party, secret)
			changed.OldSecretUntil, _ = f.OIDC.OldSecretUntil(c, changed.ID)
			return changed, nil
		})
}

// describeClient is nil for a relying party of another protocol.
func describeClient(f *protocols.Set, party *federation.RelyingParty) *admin.OIDCClient {
	c, ok := party.Registration.(*openid.Client)
	if !ok {
		return nil
	}
	out := &admin.OIDCClient{
		Authentication: "client_secret", Keys: c.Fingerprints(), Algorithm: c.Algorithm, RequireDPoP: c.RequireDPoP,
		PKCE: f.OIDC.PKCE(c), Refresh: c.Refresh, ACRValues: c.ACRValues(), VerifiedDomains: c.VerifiedDomains,
		PostLogoutURIs: c.PostLogoutURIs, BackChannelURI: c.BackChannelURI,
	}
	if c.Public {
		out.Authentication = "none"
	} else if c.Keys != nil {
		out.Authentication = "private_key_jwt"
	}
	return out
}
