// Package site is the front end's routes. It keeps nothing between requests:
// what it must remember is in the browser's cookies or in the appliance, and
// every decision is the appliance's.
package site

import (
	"context"
	"html/template"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/keyward/keyward/cmd/keyward-idp/internal/edge"
	"github.com/keyward/keyward/cmd/keyward-idp/internal/pages"
	"github.com/keyward/keyward/signer/client"
)

const (
	// maxBody has room for the largest SAML message and the largest credential.
	maxBody = 256 << 10
	// patience bounds the calls to the appliance that one request makes.
	patience = time.Minute

	// A departure posts to a relying party, which may redirect anywhere.
	departurePolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; connect-src 'self'; " +
		"base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
	contentPolicy = departurePolicy + "; form-action 'self'"
)

// Config is what a Site is made from.
type Config struct {
	Signer        *client.Client
	Issuer        *url.URL
	Name, HelpURL string
	Proxies       edge.Proxies
	// StatusFrom are the networks that may ask for a credential's status.
	StatusFrom []netip.Prefix
	// Requests limits everything but static files, and Attempts limits forms.
	Requests, Attempts *edge.Limiter
	Log                *slog.Logger
}

// A Site is an http.Handler.
type Site struct {
	Config
	mux       *http.ServeMux
	pages     *pages.Set
	origins   *http.CrossOriginProtection
	protocols map[string]protocol
}

// New returns a site with every route.
func New(config Config) (*Site, error) {
	set, err := pages.Load()
	if err != nil {
		return nil, err
	}
	s := &Site{Config: config, mux: http.NewServeMux(), pages: set, origins: http.NewCrossOriginProtection(), protocols: map[string]protocol{}}
	if err := s.origins.AddTrustedOrigin(s.origin()); err != nil {
		return nil, err
	}
	s.mux.HandleFunc(s.rooted("GET /static/{file}"), pages.ServeStatic)
	s.entrance("/", func(*visit) error { return errNoSuchPage })
	s.page("GET /{$}", func(v *visit) error { return v.redirect("/account") })
	s.relay("GET /healthz", func(v *visit) error {
		return v.send("text/plain; charset=utf-8", []byte("ok\n"), s.Signer.Health(v))
	})
	s.mountLogin()
	s.mountVerify()
	s.mountFlow()
	s.mountEnrol()
	s.mountSecondFactor()
	s.mountAccount()
	s.mountBinding()
	s.mountCodes()
	s.mountLifecycle()
	s.mountReset()
	s.mountLocked()
	s.mountClosing()
	s.mountSAML()
	s.mountOIDC()
	return s, nil
}

func (s *Site) secure() bool   { return s.Issuer.Scheme == "https" }
func (s *Site) origin() string { return s.Issuer.Scheme + "://" + s.Issuer.Host }

// rooted puts a pattern under the issuer's path.
func (s *Site) rooted(pattern string) string {
	return strings.Replace(pattern, "/", s.Issuer.Path+"/", 1)
}

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "strict-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	if s.secure() {
		h.Set("Strict-Transport-Security", "max-age=31536000")
	}
	if !s.Proxies.Private(r) {
		http.Error(w, "This port takes plain HTTP only from its proxy. Use "+s.Issuer.String(), http.StatusForbidden)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	r = r.WithContext(ctx)
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	s.mux.ServeHTTP(w, r)
}

// A handler answers a visit, or returns why it cannot.
type handler func(v *visit) error

// page adds one of the site's own pages. A POST must come from one of its forms.
func (s *Site) page(pattern string, h handler) { s.route(pattern, guarded(h), (*visit).failPage) }

// script is page for what the site's script fetches, in JSON.
func (s *Site) script(pattern string, h handler) { s.route(pattern, guarded(h), (*visit).failScript) }

// entrance adds an address to which other sites send browsers.
func (s *Site) entrance(pattern string, h handler) { s.route(pattern, h, (*visit).failPage) }

// relay adds an address that programs call.
func (s *Site) relay(pattern string, h handler) { s.route(pattern, h, (*visit).failProgram) }

func (s *Site) route(pattern string, h handler, fail func(*visit, error)) {
	s.mux.HandleFunc(s.rooted(pattern), func(w http.ResponseWriter, r *http.Request) {
		v := &visit{Context: r.Context(), site: s, w: w, r: r, frame: pages.Frame{
			Base: s.Issuer.Path, Organisation: s.Name, HelpURL: template.URL(s.HelpURL),
		}}
		v.session = v.cookie(sessionCookie)
		v.findFlow()
		err := v.limit(s.Requests)
		if err == nil {
			err = h(v)
		}
		if err != nil {
			fail(v, err)
		}
	})
}
