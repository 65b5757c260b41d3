package peer

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// certificatePrefix begins a holder that is named by a client certificate.
const certificatePrefix = "cert:"

type certified struct {
	role Role
	name string
}

func (g *Grants) addCertificate(role Role, name string) error {
	switch {
	case role != Frontend && role != RADIUS:
		return fmt.Errorf("%.80q cannot have this role: only the signer is served over TLS", certificatePrefix+name)
	case name == "" || strings.ContainsAny(name, "* "):
		return fmt.Errorf("%.80q names nobody: write cert: and one whole DNS name or URI from the certificate", certificatePrefix+name)
	}
	g.certified = append(g.certified, certified{role, name})
	return nil
}

// identifyCertificate believes only the alternative names of a certificate that
// the handshake verified. A common name gives no role.
func (g *Grants) identifyCertificate(state tls.ConnectionState) (Caller, error) {
	if len(state.VerifiedChains) == 0 {
		return Caller{}, errors.New("the connection has no verified client certificate")
	}
	leaf := state.VerifiedChains[0][0]
	var uris []string
	for _, uri := range leaf.URIs {
		uris = append(uris, uri.String())
	}
	var caller Caller
	for _, each := range g.certified {
		name := each.name
		if slices.Contains(uris, name) || slices.ContainsFunc(leaf.DNSNames, func(dns string) bool { return strings.EqualFold(dns, name) }) {
			caller = Caller{Name: cmp.Or(caller.Name, certificatePrefix+name), Roles: append(caller.Roles, each.role)}
		}
	}
	if caller.Name != "" {
		return caller, nil
	}
	name := slices.Concat(leaf.DNSNames, uris, []string{"serial " + leaf.SerialNumber.Text(16)})[0]
	return Caller{Name: fmt.Sprintf("%s%.253s", certificatePrefix, name)}, nil
}
