package passwords

import (
	"context"
	"errors"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login"
)

// Mode says when a directory checks the passwords of those who follow it. Any
// but Never is an exception to the promise that Keyward signs only what it verified.
type Mode string

// The modes.
const (
	Never Mode = "never"
	// Once lasts until a right password, of which Keyward then keeps its own hash.
	Once   Mode = "once"
	Always Mode = "always"
)

// nobody is the entry that is asked about in place of one that must not be.
const nobody = "00000000-0000-4000-8000-000000000000"

// AskDirectory has a directory check passwords. It must be called before the first request.
func (p *Passwords) AskDirectory(d *Directory) { p.directory = d }

// Mode returns when a directory checks passwords.
func (p *Passwords) Mode() Mode {
	if p.directory == nil {
		return Never
	}
	return p.directory.mode
}

// InDirectory reports whether the subscriber's password is checked, and so changed, in the directory.
func (p *Passwords) InDirectory(s *accounts.Subscriber) bool {
	own := s.Password()
	return s.Source.Followed && (p.Mode() == Always || p.Mode() == Once && own != nil && own.Password == nil)
}

// checkInDirectory is also for claimants who have no password at all. The directory is then
// asked about nobody, so that neither its time nor its absence tells which names exist.
func (p *Passwords) checkInDirectory(
	ctx context.Context, attempt login.Attempt, a *accounts.Authenticator, due login.Rehash, hashed func(),
) (login.Finding, error) {
	s, question := attempt.Subscriber, Question{Entry: nobody}
	asked := a != nil && a.Usable(attempt.Now) && p.InDirectory(s) && !attempt.Moot
	if asked {
		question = Question{Entry: s.Source.Entry, Password: attempt.Evidence}
	}
	unfit, err := false, error(nil)
	if p.Mode() == Once {
		if unfit, err = p.unfit(attempt); err != nil {
			return login.Finding{}, err
		}
	}

	// The directory works while the hash is computed.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var answer Answer
	answered := make(chan error, 1)
	go func() {
		var err error
		answer, err = p.directory.ask(ctx, question)
		answered <- err
	}()
	decoy := password.Decoy(due.Params, due.Form)
	due.Match, err = p.hasher.VerifyBy(ctx, decoy, attempt.Evidence, p.core.Keys.Pepper(due.Pepper), func() (bool, error) {
		hashed() // a slow directory must keep nobody else waiting
		err := <-answered
		return err == nil && asked && answer.Right, err
	})
	switch {
	case errors.Is(err, password.ErrMismatch) && asked:
		return login.Finding{Cause: "wrong_password"}, nil
	case errors.Is(err, password.ErrMismatch) && a != nil && p.InDirectory(s):
		return login.Finding{Cause: "directory_not_asked", Futile: true}, nil
	case errors.Is(err, password.ErrMismatch):
		return noPassword(), nil
	case err != nil:
		return login.Finding{}, busy(err)
	}

	finding := login.Finding{Authenticator: a.ID, Proof: due.Match.Proof()}
	finding.Password = login.PasswordFacts{Unfit: answer.MustChange, Directory: true, Changed: answer.Changed}
	// A password with a code in it would make a hash that nothing matches, but a replay.
	if p.Mode() == Once && !answer.OneTime {
		finding.Rehash, finding.Password.Unfit = &due, unfit || answer.MustChange
	}
	return finding, nil
}
