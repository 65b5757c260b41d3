package oidc

import (
	"encoding/json"
	"slices"
	"strings"
)

// A Person is what an ID token and the UserInfo endpoint both say.
type Person struct {
	Subject string
	// Attributes go out as arrays, except that a standard claim which is a
	// string takes the first value. One with a Reserved name is left out.
	Attributes map[string][]string
	// EmailVerified is stated beside an email claim if it is true, or if StateUnverified is.
	EmailVerified, StateUnverified bool
}

// Reserved reports whether a claim's name has a meaning that no attribute may take.
func Reserved(name string) bool {
	return slices.Contains(strings.Fields(`iss sub aud exp nbf iat jti auth_time nonce acr amr azp at_hash c_hash s_hash sid cnf
		sub_jwk events act may_act scope client_id email_verified phone_number_verified address updated_at _claim_names _claim_sources`), name)
}

// single lists the strings among the standard claims (Core 5.1).
func single(name string) bool {
	return slices.Contains(strings.Fields(`name given_name family_name middle_name nickname preferred_username
		profile picture website email gender birthdate zoneinfo locale phone_number`), name)
}

type claims map[string]json.RawMessage

func set[T string | []string | int64 | bool](c claims, name string, value T) {
	c[name], _ = json.Marshal(value) // these types always encode
}

func (p Person) claims() claims {
	c := claims{}
	for name, values := range p.Attributes {
		switch {
		case len(values) == 0 || Reserved(name):
		case single(name):
			set(c, name, values[0])
		default:
			set(c, name, values)
		}
	}
	if (p.EmailVerified || p.StateUnverified) && c["email"] != nil {
		set(c, "email_verified", p.EmailVerified)
	}
	set(c, "sub", p.Subject)
	return c
}

// UserInfo returns the answer of the UserInfo endpoint.
func (p Person) UserInfo() ([]byte, error) { return json.Marshal(p.claims()) }
