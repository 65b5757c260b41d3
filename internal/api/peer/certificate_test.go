package peer

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"testing"
)

func TestACertificateHasOnlyTheRolesThatNameIt(t *testing.T) {
	var grants Grants
	if err := errors.Join(grants.Add(Frontend, "cert:idp.example.org"), grants.Add(RADIUS, "cert:radius.example.org")); err != nil {
		t.Fatal(err)
	}
	for name, role := range map[string]Role{"idp.example.org": Frontend, "radius.example.org": RADIUS} {
		caller, err := grants.identifyCertificate(tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{{DNSNames: []string{name}}}}})
		if err != nil || caller.Name != "cert:"+name || !slices.Equal(caller.Roles, []Role{role}) {
			t.Errorf("%s is %+v: %v", name, caller, err)
		}
	}
}
