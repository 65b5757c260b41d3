package main

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5" //nolint:gosec // RADIUS has nothing else
	"encoding/binary"
	"errors"
	"slices"
	"unicode"
	"unicode/utf8"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"

	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
)

const (
	headerLength = 20
	// maxProxyState, in all, leaves an answer room for the longest reply.
	maxProxyState = 1 << 10

	microsoft, msCHAPResponse, msCHAP2Response = 311, 1, 25
	eapFailure                                 = 4
)

// A packet is a well-formed request, from nobody in particular.
type packet struct {
	*radius.Packet
	// raw has no padding, and Message-Authenticator's value is zeros in it.
	raw []byte
	// mac is that value, or nil.
	mac []byte
}

// parse returns the cause if a datagram is to be dropped. It keeps no part of data.
func parse(data []byte) (packet, radiuscall.Cause) {
	parsed, err := radius.Parse(data, nil)
	if err != nil {
		return packet{}, radiuscall.Malformed
	}
	if parsed.Code != radius.CodeAccessRequest && parsed.Code != radius.CodeStatusServer {
		return packet{}, radiuscall.UnknownCode
	}
	p := packet{Packet: parsed, raw: slices.Clone(data[:binary.BigEndian.Uint16(data[2:])])}
	var seen [256]bool
	at, proxyState := headerLength, 0
	for _, a := range p.Attributes {
		n, fits := len(a.Attribute), true
		switch a.Type { //nolint:exhaustive // any other attribute is ignored
		case rfc2869.MessageAuthenticator_Type:
			p.mac, fits = a.Attribute, n == md5.Size && !seen[a.Type]
			clear(p.raw[at+2 : at+2+n])
		case rfc2865.UserPassword_Type:
			fits = n <= 128 && n%16 == 0 && !seen[a.Type]
		case rfc2865.UserName_Type, rfc2865.State_Type, rfc2865.CallingStationID_Type:
			fits = !seen[a.Type]
		case rfc2865.ProxyState_Type:
			proxyState += 2 + n
		}
		if !fits || proxyState > maxProxyState {
			return packet{}, radiuscall.Malformed
		}
		seen[a.Type], at = true, at+2+n
	}
	return p, ""
}

// messageAuthenticator is that of RFC 3579 section 3.2.
func messageAuthenticator(raw, secret []byte) []byte {
	mac := hmac.New(md5.New, secret)
	mac.Write(raw)
	return mac.Sum(nil)
}

// madeWith reports whether the packet's sender used a secret. Without Message-Authenticator only the
// password can show it: under a wrong secret it is noise, which must not count as anyone's guess.
func (p packet) madeWith(secret []byte) bool {
	if p.mac != nil {
		return hmac.Equal(p.mac, messageAuthenticator(p.raw, secret))
	}
	password := p.password(secret)
	defer clear(password)
	if len(p.Get(rfc2865.UserPassword_Type)) == 0 {
		return true // there is nothing to verify, so it will be rejected
	}
	// The library stops at the first NUL, so noise could pass for a short password but for its padding.
	again, err := radius.NewUserPassword(padded(password, len(p.Get(rfc2865.UserPassword_Type))), secret, p.Authenticator[:])
	return err == nil && hmac.Equal(again, p.Get(rfc2865.UserPassword_Type)) && utf8.Valid(password) && !bytes.ContainsFunc(password, unicode.IsControl)
}

func padded(password []byte, length int) []byte {
	return append(slices.Clip(password), make([]byte, length-len(password))...)
}

func (p packet) password(secret []byte) []byte {
	password, _ := radius.UserPassword(p.Get(rfc2865.UserPassword_Type), secret, p.Authenticator[:]) // parse leaves only absence to fail
	return password
}

func (p packet) has(t radius.Type) bool {
	_, found := p.Lookup(t)
	return found
}

// needsMAC is true if no exemption covers the packet (RFC 5997 section 3, RFC 3579 section 3.2).
// Proxy-State is what the forgery of CVE-2024-3596 adds to a request.
func (p packet) needsMAC() bool {
	return p.Code == radius.CodeStatusServer || p.has(rfc2869.EAPMessage_Type) || p.has(rfc2865.ProxyState_Type)
}

func (p packet) method() radiuscall.Method {
	msCHAP := func(a *radius.AVP) bool {
		vendor, value, err := radius.VendorSpecific(a.Attribute)
		return a.Type == rfc2865.VendorSpecific_Type && err == nil && vendor == microsoft && (value[0] == msCHAPResponse || value[0] == msCHAP2Response)
	}
	switch {
	case p.has(rfc2869.EAPMessage_Type):
		return radiuscall.EAP
	case p.has(rfc2865.CHAPPassword_Type):
		return radiuscall.CHAP
	case slices.ContainsFunc(p.Attributes, msCHAP):
		return radiuscall.MSCHAP
	case p.has(rfc2865.UserPassword_Type):
		return radiuscall.PAP
	}
	return radiuscall.NoMethod
}

// answer encodes the daemon's answer. Message-Authenticator comes first, so that
// nothing which a sender chose comes before what they cannot predict.
func (p packet) answer(a radiuscall.Answer, secret []byte) ([]byte, error) {
	code, known := map[radiuscall.Verdict]radius.Code{
		radiuscall.Accept: radius.CodeAccessAccept, radiuscall.Reject: radius.CodeAccessReject, radiuscall.Challenge: radius.CodeAccessChallenge,
	}[a.Verdict]
	if !known {
		return nil, errors.New("the daemon gave a verdict that this build does not know")
	}
	out, mac := p.Response(code), make([]byte, md5.Size)
	out.Secret = secret
	out.Add(rfc2869.MessageAuthenticator_Type, mac)
	eap := p.Get(rfc2869.EAPMessage_Type)
	if len(eap) > 1 && code == radius.CodeAccessReject { // RFC 3579 section 2.1
		out.Add(rfc2869.EAPMessage_Type, []byte{eapFailure, eap[1], 0, 4})
	}
	for _, attribute := range a.Attributes {
		out.Add(radius.Type(attribute.Type), attribute.Value)
	}
	for _, attribute := range p.Attributes {
		if attribute.Type == rfc2865.ProxyState_Type {
			out.Add(attribute.Type, attribute.Attribute)
		}
	}
	unsigned, err := out.MarshalBinary()
	if err != nil {
		return nil, err
	}
	copy(mac, messageAuthenticator(unsigned, secret))
	return out.Encode()
}
