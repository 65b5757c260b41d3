package radiusidp

import (
	"bytes"
	"context"
	"net/netip"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/login"
)

const (
	// shortestCode is in digits. Anything longer than longestCode, even spaced out, is taken for a recovery code.
	shortestCode = 6
	longestCode  = 16
)

type evidence = map[authenticators.Method]hsm.Secret

// withCode adds what was typed at a prompt for a code.
func withCode(e evidence, code []byte) evidence {
	if len(code) > longestCode {
		e[authenticators.Lookup] = code
	} else {
		e[authenticators.OTP] = code
	}
	return e
}

// split divides one field into a password and a code, in one way only.
func (p *Provider) split(ctx context.Context, r radiuscall.Request) (evidence, error) {
	at := len(r.Password) - shortestCode
	if at < 1 || len(bytes.Trim(r.Password[at:], "0123456789")) > 0 {
		// This could be right for nobody, so it is no guess.
		return nil, rejection("no_code", "Type your password, and right after it the code from your app or token.")
	}
	at, err := p.login.CodeStart(ctx, string(r.Username), r.Password)
	if err != nil {
		return nil, err
	}
	return evidence{authenticators.Password: r.Password[:at], authenticators.OTP: r.Password[at:]}, nil
}

// claimOf has no evidence yet. The address that a person calls from stands in for their
// browser. No other Calling-Station-Id does, since a caller can choose a MAC address.
func (p *Provider) claimOf(r radiuscall.Request) login.Claim {
	claim := login.Claim{Username: string(r.Username), Origin: login.Origin{RelyingParty: r.Client}}
	address, err := netip.ParseAddr(strings.TrimSpace(string(r.Station)))
	if address = address.Unmap().WithZone(""); err != nil || address.IsUnspecified() {
		return claim
	}
	claim.Origin.Address = address
	place, _ := address.Prefix(min(address.BitLen(), 64)) // the length fits
	claim.Browser = hsm.Secret(p.fed.Derive("radius-place", r.Client, place.String()))
	return claim
}
