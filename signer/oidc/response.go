package oidc

import (
	"net/url"
	"strings"
)

// A Reply says where and how an authentication request is answered.
type Reply struct {
	RedirectURI string `json:"redirect_uri"`
	State       string `json:"state,omitempty"`
	// Post is the form_post response mode.
	Post bool `json:"post,omitempty"`
}

// A Response is a URL to redirect the browser to or, with a Form, to have it post to.
type Response struct {
	URL  string
	Form url.Values
}

// Respond carries a code to the client.
func (p Provider) Respond(to Reply, code string) Response {
	return p.response(to, url.Values{"code": {code}})
}

// Refuse carries an error to the client.
func (p Provider) Refuse(to Reply, e Error) Response {
	fields := url.Values{"error": {string(e.Code)}}
	if e.Description != "" {
		fields.Set("error_description", e.Description)
	}
	return p.response(to, fields)
}

// response names the issuer, in errors too (RFC 9207).
func (p Provider) response(to Reply, fields url.Values) Response {
	fields.Set("iss", p.Issuer)
	if to.State != "" {
		fields.Set("state", to.State)
	}
	if to.Post {
		return Response{URL: to.RedirectURI, Form: fields}
	}
	return Response{URL: withQuery(to.RedirectURI, fields)}
}

// withQuery leaves the URI's own query as it is (RFC 6749 3.1.2).
func withQuery(uri string, fields url.Values) string {
	if strings.Contains(uri, "?") {
		return uri + "&" + fields.Encode()
	}
	return uri + "?" + fields.Encode()
}
