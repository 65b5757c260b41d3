package federation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/internal/login"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

// knownSubjects maps the blind index of a relying party and an identifier that it
// was given to the subscriber. Identifiers are derived one way, so nothing else can.
const knownSubjects store.Table[[]byte] = "known-subjects"

const (
	statusLifetime = 5 * time.Minute
	statusType     = "credential-status+jwt"
)

func (f *Federation) subjectKey(party, subject string) string {
	return f.core.Store.Blind("known-subject", party+"\x00"+subject)
}

// recordSubjects lets a relying party ask about the subscriber of a grant from now on.
func (f *Federation) recordSubjects(tx *store.Tx, g Grant) error {
	s := g.Session.Subscriber
	var keys []string
	for _, subject := range slices.Compact([]string{f.Persistent(s, g.Party), f.opaque(s, g.Party), f.pairwise(s, g.Party)}) {
		keys = append(keys, f.subjectKey(g.Party.ID, subject))
	}
	if g.Party.Policy.Subject != "" {
		keys = append(keys, f.chosenKey(g.Party.ID, f.Persistent(s, g.Party)))
	}
	for _, key := range keys {
		_, err := knownSubjects.Get(tx, key)
		if errors.Is(err, store.ErrNotFound) {
			err = knownSubjects.Put(tx, key, []byte(s.ID))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A status says nothing of a person but what the relying party sent, and a state.
type status struct {
	Issuer   string         `json:"iss"`
	Audience string         `json:"aud"`
	Subject  string         `json:"sub"`
	IssuedAt int64          `json:"iat"`
	Expires  int64          `json:"exp"`
	Nonce    string         `json:"nonce,omitempty"`
	Status   accounts.State `json:"status"`
}

// Status returns a JWT, under the audit key, with the state of the person whom
// a relying party knows as subject.
func (f *Federation) Status(ctx context.Context, party, subject, nonce string) (string, error) {
	if err := cmp.Or(accounts.CheckLine("relying_party", party, 1024), accounts.CheckLine("subject", subject, 1024), accounts.CheckLine("nonce", cmp.Or(nonce, "none"), accounts.MaxName)); err != nil {
		return "", err
	}
	decision, err := Decide(ctx, f, func(tx *store.Tx) (a statusAnswer, err error) {
		a.subscriber, a.state, err = f.stateOf(tx, party, subject)
		return a, err
	})
	if err != nil {
		return "", err
	}
	a, now := decision.Answer, f.core.Now()
	token, key, err := f.signStatus(ctx, status{
		Issuer: f.core.Issuer, Audience: party, Subject: subject, Nonce: nonce, Status: a.state,
		IssuedAt: now.Unix(), Expires: now.Add(statusLifetime).Unix(),
	})
	if err != nil {
		return "", fmt.Errorf("signing a status: %w", err)
	}
	event := audit.Event{Kind: "status.sign", Subject: a.subscriber, Details: map[string]string{"relying_party": party, "status": string(a.state)}}
	if err := decision.Commit(ctx, key, func(tx *store.Tx) error { return f.core.Audit.Append(ctx, tx, event) }); err != nil {
		return "", err
	}
	return token, nil
}

type statusAnswer struct {
	subscriber string
	state      accounts.State
}

func (f *Federation) stateOf(tx *store.Tx, party, subject string) (subscriber string, state accounts.State, err error) {
	asking, err := f.PartyIn(tx, party)
	if err != nil {
		return "", "", err
	}
	id, err := knownSubjects.Get(tx, f.subjectKey(party, subject))
	if unscoped, ok := strings.CutSuffix(subject, "@"+f.names.Scope); ok && errors.Is(err, store.ErrNotFound) {
		id, err = knownSubjects.Get(tx, f.subjectKey(party, unscoped))
	}
	if errors.Is(err, store.ErrNotFound) {
		return "", "unknown", nil
	} else if err != nil {
		return "", "", err
	}
	s, err := f.accounts.Get(tx, string(id))
	if err != nil {
		return "", "", err
	}
	state, err = f.statusOf(tx, s)
	if err != nil || state != accounts.Active {
		return s.ID, state, err
	}
	if err = cmp.Or(f.Admit(s, asking), f.checkSubject(tx, s, asking)); refusal.Code(err) != "" {
		return s.ID, accounts.Suspended, nil
	}
	return s.ID, state, err
}

// statusOf is active only if the subscriber could get an assertion now. It is revoked
// only if the account is, because a relying party may take that as final.
func (f *Federation) statusOf(tx *store.Tx, s *accounts.Subscriber) (accounts.State, error) {
	if state, _ := s.Status(); state != accounts.Active {
		return state, nil
	}
	if s.MustChangePassword() {
		return accounts.Suspended, nil
	}
	if able, err := f.login.CanLogIn(tx, s); err != nil {
		return "", err
	} else if able {
		if owes, err := f.login.OwesSecondFactor(tx, s); err != nil || owes {
			return accounts.Suspended, err
		}
		return accounts.Active, nil
	}

	// A recovery is under way while its code, or the session that the code opened, can bind.
	live, err := f.login.SessionsOf(tx, s)
	if err != nil {
		return "", err
	}
	if f.core.Now().Before(s.Enrolment.Expires) || slices.ContainsFunc(live, (*login.Session).Enrolling) {
		return accounts.Pending, nil
	}
	for _, state := range []accounts.State{accounts.Locked, accounts.Suspended, accounts.Expired} {
		if slices.ContainsFunc(s.Authenticators, func(a accounts.Authenticator) bool { return a.State == state }) {
			return state, nil
		}
	}
	return accounts.Suspended, nil
}

// signStatus uses ES256, since audit keys are P-256.
func (f *Federation) signStatus(ctx context.Context, claims status) (string, keyring.ID, error) {
	key, err := f.core.AuditKey(ctx)
	if err != nil {
		return "", "", err
	}
	inDevice, err := f.core.Keys.Signer(ctx, key)
	if err != nil {
		return "", "", err
	}
	options := (&jose.SignerOptions{}).WithType(statusType).WithHeader("kid", audit.Key(key.Public).Fingerprint())
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: cryptosigner.Opaque(inDevice)}, options)
	if err != nil {
		return "", "", err
	}
	token, err := jwt.Signed(signer).Claims(claims).Serialize()
	return token, key.ID, err
}
