// Package api is the HTTP of both sockets: it checks the caller's role, reads
// the request strictly, calls a use package and writes the answer. It decides
// nothing else and touches no record.
package api

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyward/keyward/internal/api/openapi"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/appliance"
	"github.com/keyward/keyward/internal/appliance/room"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
)

// A Socket is one of the two sets of routes.
type Socket string

// The sockets.
const (
	Signer Socket = "signer"
	Admin  Socket = "admin"
)

// Roles returns the roles that mean something on the socket.
func (s Socket) Roles() []peer.Role {
	if s == Signer {
		return []peer.Role{peer.Frontend, peer.RADIUS}
	}
	return []peer.Role{peer.Registrar, peer.Officer, peer.Auditor, peer.Notifier, peer.Monitor, peer.Directory, peer.Refresher}
}

// A Server holds the routes. Its Mount methods must all be called before it serves.
type Server struct {
	core       *appliance.Core
	muxes      map[Socket]*http.ServeMux
	operations []openapi.Operation
	probes     probes
	// complaints limits how fast an outage can fill the system's log.
	complaints *rate.Limiter
	// observe and health are the monitor's, once it is mounted.
	observe func(route, code string, took time.Duration)
	health  func(context.Context) error
	gauge   room.Gauge
}

// New returns a server with the routes that describe the appliance itself.
func New(core *appliance.Core) *Server {
	s := &Server{core: core, muxes: map[Socket]*http.ServeMux{}, probes: probes{allowed: rate.NewLimiter(1, 60)}}
	s.complaints, s.observe, s.health = rate.NewLimiter(5, 200), func(string, string, time.Duration) {}, core.Health
	for _, socket := range []Socket{Signer, Admin} {
		mux := http.NewServeMux()
		mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { s.noRoute(w, r, socket) })
		s.muxes[socket] = mux
	}
	s.mountAppliance()
	return s
}

// Handler serves one socket's routes to callers named by WithCaller.
func (s *Server) Handler(socket Socket) http.Handler { return s.muxes[socket] }

type callerKey struct{}

// WithCaller names the caller of the requests under ctx.
func WithCaller(ctx context.Context, caller peer.Caller) context.Context {
	return audit.WithActor(context.WithValue(ctx, callerKey{}, caller), caller.Name)
}

func callerOf(ctx context.Context) peer.Caller {
	caller, _ := ctx.Value(callerKey{}).(peer.Caller)
	return caller
}

func (s *Server) noRoute(w http.ResponseWriter, r *http.Request, socket Socket) {
	if err := authorise(r.Context(), socket.Roles()); err != nil {
		s.fail(w, r, socket, "", err)
		return
	}
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if _, pattern := s.muxes[socket].Handler(&http.Request{Method: method, URL: r.URL}); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		s.fail(w, r, socket, "", refusal.New(refusal.NotFound, "no_such_route", "the %s socket has no such route", socket))
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	s.fail(w, r, socket, "", refusal.New(refusal.WrongMethod, "wrong_method", "this route takes %s", strings.Join(allowed, " or ")))
}

func authorise(ctx context.Context, roles []peer.Role) error {
	caller := callerOf(ctx)
	if caller.HasAny(roles...) {
		return nil
	}
	return refusal.New(refusal.Forbidden, "forbidden", "this needs the role %s, which %s lacks; roles are given under [roles] in the config",
		strings.Join(roleNames(roles), " or "), caller.Name)
}

func roleNames(roles []peer.Role) []string {
	names := make([]string, len(roles))
	for i, role := range roles {
		names[i] = string(role)
	}
	return names
}

func rolesOn(socket Socket, roles []peer.Role) []peer.Role {
	return slices.DeleteFunc(socket.Roles(), func(r peer.Role) bool { return !slices.Contains(roles, r) })
}
