package oidc

import (
	"crypto"
	"crypto/rsa"
	"encoding/json"
	"slices"

	"github.com/go-jose/go-jose/v4"
)

// KeySet returns the JWK set of a provider's keys. Each kid is the key's
// thumbprint. An RSA key names no algorithm, because it serves two.
func KeySet(keys []crypto.PublicKey) ([]byte, error) {
	set := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{}}
	for _, public := range keys {
		id, err := thumbprint(public)
		if err != nil {
			return nil, err
		}
		jwk := jose.JSONWebKey{Key: public, KeyID: id, Use: string(ForSigning)}
		if algorithms := AlgorithmsFor(public); len(algorithms) == 1 {
			jwk.Algorithm = string(algorithms[0])
		}
		set.Keys = append(set.Keys, jwk)
	}
	return json.Marshal(set)
}

// An Offer is the part of the discovery document that differs between providers.
type Offer struct {
	Keys []crypto.PublicKey
	// Classes are the values of acr. Scopes and Claims are those of attributes.
	Classes, Scopes, Claims []string
	// Sessions adds public clients, refresh tokens, revocation, introspection and logout.
	Sessions bool
}

type sessionMetadata struct {
	Revocation              string                    `json:"revocation_endpoint"`
	RevocationMethods       []string                  `json:"revocation_endpoint_auth_methods_supported"`
	RevocationAlgorithms    []jose.SignatureAlgorithm `json:"revocation_endpoint_auth_signing_alg_values_supported"`
	Introspection           string                    `json:"introspection_endpoint"`
	IntrospectionMethods    []string                  `json:"introspection_endpoint_auth_methods_supported"`
	IntrospectionAlgorithms []jose.SignatureAlgorithm `json:"introspection_endpoint_auth_signing_alg_values_supported"`
	Logout                  string                    `json:"end_session_endpoint"`
	BackChannel             bool                      `json:"backchannel_logout_supported"`
	BackChannelSession      bool                      `json:"backchannel_logout_session_supported"`
}

// Discovery returns the provider's configuration document.
func (p Provider) Discovery(offer Offer) ([]byte, error) {
	signing := []Algorithm{}
	for _, key := range offer.Keys {
		signing = append(signing, AlgorithmsFor(key)...)
	}
	slices.Sort(signing)
	grants, methods := []string{"authorization_code"}, []string{"client_secret_basic", "client_secret_post", "private_key_jwt"}
	var sessions *sessionMetadata
	if offer.Sessions {
		confidential := methods
		grants, methods = append(grants, "refresh_token"), slices.Concat(methods, []string{"none"})
		sessions = &sessionMetadata{
			Revocation: p.endpoint(revokePath), RevocationMethods: methods, RevocationAlgorithms: clientAlgorithms(),
			Introspection: p.endpoint(introspectPath), IntrospectionMethods: confidential, IntrospectionAlgorithms: clientAlgorithms(),
			Logout: p.endpoint(logoutPath), BackChannel: true, BackChannelSession: true,
		}
	}
	return json.Marshal(struct {
		Issuer              string                    `json:"issuer"`
		Authorization       string                    `json:"authorization_endpoint"`
		Token               string                    `json:"token_endpoint"`
		UserInfo            string                    `json:"userinfo_endpoint"`
		Keys                string                    `json:"jwks_uri"`
		Scopes              []string                  `json:"scopes_supported"`
		Claims              []string                  `json:"claims_supported"`
		Classes             []string                  `json:"acr_values_supported"`
		ResponseTypes       []string                  `json:"response_types_supported"`
		ResponseModes       []string                  `json:"response_modes_supported"`
		GrantTypes          []string                  `json:"grant_types_supported"`
		SubjectTypes        []string                  `json:"subject_types_supported"`
		Prompts             []string                  `json:"prompt_values_supported"`
		ChallengeMethods    []string                  `json:"code_challenge_methods_supported"`
		Signing             []Algorithm               `json:"id_token_signing_alg_values_supported"`
		KeyAlgorithms       []string                  `json:"id_token_encryption_alg_values_supported"`
		Ciphers             []Cipher                  `json:"id_token_encryption_enc_values_supported"`
		ClientMethods       []string                  `json:"token_endpoint_auth_methods_supported"`
		AssertionAlgorithms []jose.SignatureAlgorithm `json:"token_endpoint_auth_signing_alg_values_supported"`
		ProofAlgorithms     []jose.SignatureAlgorithm `json:"dpop_signing_alg_values_supported"`
		ClaimsParameter     bool                      `json:"claims_parameter_supported"`
		RequestParameter    bool                      `json:"request_parameter_supported"`
		RequestURIParameter bool                      `json:"request_uri_parameter_supported"`
		IssuerParameter     bool                      `json:"authorization_response_iss_parameter_supported"`
		*sessionMetadata
	}{
		sessionMetadata:     sessions,
		Issuer:              p.Issuer,
		Authorization:       p.endpoint(authorizePath),
		Token:               p.endpoint(tokenPath),
		UserInfo:            p.endpoint(userInfoPath),
		Keys:                p.endpoint(keysPath),
		Scopes:              append([]string{"openid"}, offer.Scopes...),
		Claims:              append([]string{"iss", "sub", "acr", "amr", "auth_time"}, offer.Claims...),
		Classes:             offer.Classes,
		ResponseTypes:       []string{"code"},
		ResponseModes:       []string{"query", "form_post"},
		GrantTypes:          grants,
		SubjectTypes:        []string{"pairwise"},
		Prompts:             prompts(),
		ChallengeMethods:    []string{"S256"},
		Signing:             slices.Compact(signing),
		KeyAlgorithms:       append(keyAlgorithmsFor(new(rsa.PublicKey)), keyAlgorithmsFor(nil)...),
		Ciphers:             []Cipher{A256GCM, A128GCM, A256CBC, A128CBC},
		ClientMethods:       methods,
		AssertionAlgorithms: clientAlgorithms(),
		ProofAlgorithms:     clientAlgorithms(),
		ClaimsParameter:     true,
		IssuerParameter:     true,
	})
}
