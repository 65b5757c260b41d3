// Package refusal is how a use package says no. Any other error means that
// Keyward could not decide, and reaches the caller as 503.
package refusal

import (
	"errors"
	"fmt"

	"github.com/keyward/keyward/authenticators"
)

// Kind sorts refusals as HTTP's status codes do.
type Kind int

// The kinds.
const (
	Invalid Kind = iota
	Unauthenticated
	Forbidden
	NotFound
	WrongMethod
	Conflict
	TooLarge
	TooMany
	// Busy is overload: nothing was decided and nothing counts against anyone.
	Busy
)

// An Error is a refusal. The caller sees all of it but Subject, Audit and Recorded.
type Error struct {
	Kind Kind
	// Code is stable, for programs.
	Code string
	// Detail names the cause, for people. It holds no secret.
	Detail string
	// Reason narrows the code, as "too_short" does "password_rejected".
	Reason string
	// StepUp is set when the session's level is too low.
	StepUp *StepUp

	// Subject is the subscriber concerned, for the audit log.
	Subject string
	// Audit holds further details for its audit event.
	Audit map[string]string
	// Recorded is true if the audit log has this refusal already. The API
	// records the others.
	Recorded bool
}

// StepUp says what level is needed and how this person can reach it.
type StepUp struct {
	Level authenticators.Level
	// Options are the smallest sets of further proofs that would do.
	Options [][]Authenticator
}

// Authenticator names one of the person's authenticators.
type Authenticator struct {
	ID     string
	Method authenticators.Method
	Name   string
}

// New makes a refusal.
func New(kind Kind, code, format string, args ...any) *Error {
	return &Error{Kind: kind, Code: code, Detail: fmt.Sprintf(format, args...)}
}

// BadRequest refuses input that is malformed or outside its limits.
func BadRequest(format string, args ...any) *Error {
	return New(Invalid, "invalid_request", format, args...)
}

func (e *Error) Error() string { return e.Detail }

// Code returns the code of a refusal, or "" if err is none.
func Code(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}

// About names the subscriber that a refusal concerns. Other errors pass unchanged.
func About(subject string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok && e.Subject == "" {
		e.Subject = subject
	}
	return err
}
