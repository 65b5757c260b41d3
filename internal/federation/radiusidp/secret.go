package radiusidp

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/refusal"
	"github.com/keyward/keyward/store"
)

const (
	// secrets has the same keys as the relying parties. RADIUS needs a secret itself, so no hash would do.
	secrets store.Table[keptSecrets] = "radius-secrets"
	// secretLength gives 160 bits, in as many characters as the most limited devices take.
	secretLength = 32

	// SecretEnded is the kind of event that ends a client's secrets below a number, now or after an overlap.
	SecretEnded = "radius.end_secret"
)

type keptSecrets struct {
	Client string `json:"client"`
	// Secrets has the newest first.
	Secrets []keptSecret `json:"secrets"`
}

type keptSecret struct {
	Number int    `json:"number"`
	Value  string `json:"value"`
	// Until is zero for the newest.
	Until time.Time `json:"until,omitzero"`
}

func (k keptSecrets) valid(now time.Time) []keptSecret {
	return slices.DeleteFunc(slices.Clone(k.Secrets), func(s keptSecret) bool { return !s.Until.IsZero() && !now.Before(s.Until) })
}

// secretsOf finds none if their record is lost.
func (p *Provider) secretsOf(tx *store.Tx, id string) (keptSecrets, error) {
	kept, err := secrets.Get(tx, p.fed.PartyKey(id))
	if errors.Is(err, store.ErrNotFound) {
		return keptSecrets{Client: id}, nil
	}
	return kept, err
}

func (p *Provider) drawSecret(ctx context.Context, tx *store.Tx, party *federation.RelyingParty) (hsm.Secret, error) {
	kept, err := p.secretsOf(tx, party.ID)
	if err != nil {
		return nil, err
	}
	client, old := ClientOf(party), kept.Secrets
	fresh := keptSecret{Number: client.Secrets, Value: (rand.Text() + rand.Text())[:secretLength]}
	kept.Secrets = []keptSecret{fresh}
	if len(old) > 0 && client.OverlapSeconds > 0 {
		old[0].Until = p.core.Now().UTC().Add(time.Duration(client.OverlapSeconds) * time.Second)
		kept.Secrets = append(kept.Secrets, old[0])
	}
	if fresh.Number > 1 {
		err = p.core.Audit.Append(ctx, tx, secretEnded(party.ID, fresh.Number))
	}
	return hsm.Secret(fresh.Value), errors.Join(err, secrets.Put(tx, p.fed.PartyKey(party.ID), kept))
}

func secretEnded(id string, below int) audit.Event {
	return audit.Event{Kind: SecretEnded, Subject: id, Details: map[string]string{"below": strconv.Itoa(below)}}
}

// EndOldSecret ends a rollover. One officer may always do so.
func (p *Provider) EndOldSecret(ctx context.Context, id string) error {
	return p.endSecrets(ctx, id, func(c *Client) int { return c.Secrets })
}

// EndSecretAgain repeats a SecretEnded event after a restore. If the secret that
// replaced the ended one came after the backup too, the client is left without any.
func (p *Provider) EndSecretAgain(ctx context.Context, e audit.Event) error {
	below, err := strconv.Atoi(e.Details["below"])
	if err != nil {
		return refusal.BadRequest("a %s event does not say which secrets it ended", SecretEnded)
	}
	return p.endSecrets(ctx, e.Subject, func(*Client) int { return below })
}

func (p *Provider) endSecrets(ctx context.Context, id string, below func(*Client) int) error {
	return p.core.Store.Update(ctx, func(tx *store.Tx) error {
		party, err := p.client(tx, id)
		if err != nil {
			return err
		}
		kept, err := p.secretsOf(tx, id)
		if err != nil {
			return err
		}
		number := below(ClientOf(party))
		kept.Secrets = slices.DeleteFunc(kept.Secrets, func(s keptSecret) bool { return s.Number < number })
		return errors.Join(secrets.Put(tx, p.fed.PartyKey(id), kept), p.core.Audit.Append(ctx, tx, secretEnded(id, number)))
	})
}

// Clients tells keyward-radius whose packets to read, and with which secrets.
func (p *Provider) Clients(ctx context.Context) (all radiuscall.Clients, err error) {
	err = p.core.Store.View(ctx, func(tx *store.Tx) error {
		all.Clients = []radiuscall.Client{}
		rows, err := secrets.Scan(tx, store.Range{Limit: maxClients})
		if err != nil {
			return err
		}
		for _, row := range rows {
			party, err := p.client(tx, row.Value.Client)
			if refusal.Code(err) != "" {
				continue
			} else if err != nil {
				return err
			}
			c := radiuscall.Client{ID: party.ID, Networks: ClientOf(party).Networks, Exempt: ClientOf(party).Exempt, Secrets: []radiuscall.Secret{}}
			for _, s := range row.Value.valid(p.core.Now()) {
				c.Secrets = append(c.Secrets, radiuscall.Secret{Number: s.Number, Value: s.Value})
			}
			all.Clients = append(all.Clients, c)
		}
		return nil
	})
	return all, err
}
