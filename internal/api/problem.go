package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/store"
)

// fail answers with a problem. A refusal is recorded first; if it cannot be, the
// answer is that failure. It returns the problem's code.
func (s *Server) fail(w http.ResponseWriter, r *http.Request, socket Socket, route string, err error) (code string) {
	refused, ok := errors.AsType[*refusal.Error](err)
	if ok {
		err = s.record(r.Context(), route, refused, anonymous(r, socket, refused))
	}
	var problem rpc.Problem
	if err == nil {
		problem = problemOf(refused)
	} else {
		problem = failureOf(err)
		if r.Context().Err() == nil && s.complaints.Allow() {
			s.core.Log.Error("a request failed", "route", route, "caller", callerOf(r.Context()).Name, "error", err)
		}
	}
	discardBody(w, r)
	writeProblem(w, problem)
	return problem.Code
}

// Unavailable answers 503 to a request that reaches no route.
func Unavailable(w http.ResponseWriter, code, detail string) {
	writeProblem(w, rpc.Problem{Status: http.StatusServiceUnavailable, Code: code, Detail: detail})
}

func writeProblem(w http.ResponseWriter, problem rpc.Problem) {
	problem.Type, problem.Title = "about:blank", http.StatusText(problem.Status)
	switch problem.Status {
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(problem.Status)
	_ = json.NewEncoder(w).Encode(problem) // a caller who has left needs no answer
}

// anonymous reports whether a stranger can draw a refusal at will: through a
// front end without a live session, or on the host without a role.
func anonymous(r *http.Request, socket Socket, e *refusal.Error) bool {
	if socket == Signer && (e.Subject == "" || e.Reason == "invalid_session" || r.Header.Get("Authorization") == "") {
		return true
	}
	return len(callerOf(r.Context()).Roles) == 0
}

// record leaves out a refusal's detail, which may quote what the caller sent.
func (s *Server) record(ctx context.Context, route string, e *refusal.Error, anonymous bool) error {
	if e.Recorded || e.Kind == refusal.Busy {
		return nil
	}
	event := audit.Event{Kind: "request.refuse", Subject: e.Subject, Outcome: audit.Denied, Cause: e.Code, Details: map[string]string{"route": route}}
	maps.Copy(event.Details, e.Audit)
	if e.Reason != "" {
		event.Details["reason"] = e.Reason
	}
	// A caller must not be able to keep a refusal out of the log by hanging up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), defaultTimeout)
	defer cancel()
	write := s.core.Audit.Record
	if anonymous {
		write = s.core.Audit.Fold
	}
	if err := write(ctx, event); err != nil {
		return fmt.Errorf("recording a refusal: %w", err)
	}
	return nil
}

func problemOf(e *refusal.Error) rpc.Problem {
	status := [...]int{
		refusal.Invalid:         http.StatusBadRequest,
		refusal.Unauthenticated: http.StatusUnauthorized,
		refusal.Forbidden:       http.StatusForbidden,
		refusal.NotFound:        http.StatusNotFound,
		refusal.WrongMethod:     http.StatusMethodNotAllowed,
		refusal.Conflict:        http.StatusConflict,
		refusal.TooLarge:        http.StatusRequestEntityTooLarge,
		refusal.TooMany:         http.StatusTooManyRequests,
		refusal.Busy:            http.StatusServiceUnavailable,
	}
	problem := rpc.Problem{Status: status[e.Kind], Code: e.Code, Reason: e.Reason, Detail: e.Detail}
	if e.StepUp != nil {
		problem.RequiredAAL, problem.Options = e.StepUp.Level, make([][]rpc.Option, len(e.StepUp.Options))
		for i, set := range e.StepUp.Options {
			for _, a := range set {
				problem.Options[i] = append(problem.Options[i], rpc.Option(a))
			}
		}
	}
	return problem
}

func failureOf(err error) rpc.Problem {
	problem := rpc.Problem{Status: http.StatusServiceUnavailable, Code: "unavailable", Detail: err.Error()}
	switch {
	case errors.Is(err, hsm.ErrUnavailable):
		problem.Code = "device_unavailable"
	case errors.Is(err, store.ErrDamaged):
		problem.Code = "store_damaged"
	}
	return problem
}
