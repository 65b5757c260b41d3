package radiusidp

import (
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/store"
)

// Lacks names what an officer must give a client, as after a restore, before anyone can log in to it.
func (p *Provider) Lacks(tx *store.Tx, party *federation.RelyingParty) (lacks []string, err error) {
	if len(ClientOf(party).Networks) == 0 {
		lacks = append(lacks, "it needs its addresses again, once its way to log in and its replies are checked: keyward radius set")
	}
	kept, err := p.secretsOf(tx, party.ID)
	if err == nil && len(kept.valid(p.core.Now())) == 0 {
		lacks = append(lacks, "it needs a new secret: keyward radius new-secret")
	}
	return lacks, err
}

// Preview adds what only RADIUS rules out, and the replies.
func (p *Provider) Preview(preview *federation.Preview, s *accounts.Subscriber, party *federation.RelyingParty) error {
	client, level := ClientOf(party), party.Policy.MinAAL
	if client == nil || len(preview.Refusals) > 0 {
		return nil
	}
	if due := s.SecondFactorFrom(p.core.Profile()); !due.IsZero() && !p.core.Now().Before(due) && client.Login != CodeAlone {
		level = max(level, authenticators.AAL2)
	}
	codes := s.Usable(p.core.Now(), authenticators.OTP)
	multiFactor := slices.ContainsFunc(codes, func(a *accounts.Authenticator) bool { return a.OTP.MultiFactor })
	var why string
	switch {
	case level == authenticators.AAL3:
		why = "AAL3 takes a security key, which RADIUS cannot carry"
	case client.Login != CodeAlone && len(s.Usable(p.core.Now(), authenticators.Password)) == 0:
		why = "the account has no password that works now"
	case len(codes) == 0 && (client.Login != ByChallenge || level > authenticators.AAL1):
		why = "the account has no app or token for codes"
	case client.Login == CodeAlone && level > authenticators.AAL1 && !multiFactor:
		why = "a code alone is AAL1, and the client needs two factors"
	}
	if why != "" {
		preview.Refusals = append(preview.Refusals, federation.Barrier{Code: "cannot_log_in", Detail: why})
		return nil
	}
	replies, err := p.repliesFor(s, party)
	for _, r := range replies {
		from, _, _ := strings.Cut(r.condition, "=")
		preview.Attributes = append(preview.Attributes, federation.Sent{Name: r.name, From: from, Values: []string{r.value}})
	}
	return err
}
