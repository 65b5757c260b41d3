package notifier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
)

// logoutChannel is the outbox's channel of OpenID Connect logout tokens.
const logoutChannel oob.Channel = "logout"

const (
	logoutConnections = 16
	// logoutTimeout is short, because all clients share the channel.
	logoutTimeout = 5 * time.Second
)

type logoutConfig struct {
	CAFile string `toml:"ca_file"`
}

// A backChannel posts each logout token to the address that an officer registered for its client.
type backChannel struct{ client *http.Client }

func newBackChannel(c *logoutConfig, dir directory) (backChannel, error) {
	if c == nil {
		c = &logoutConfig{}
	}
	trust, err := dir.trust(c.CAFile, "")
	return backChannel{newHTTPClient(trust, logoutConnections)}, err
}

func (backChannel) Connections() int { return logoutConnections }

// Send reads nothing of the answer but its status, of which only 400 is final (Back-Channel Logout 2.8).
func (b backChannel) Send(ctx context.Context, message Message) error {
	target, protected := protectedURL(message.To)
	if !protected {
		return fmt.Errorf("%w: the client has no back-channel address that a token may go to", ErrRejected)
	}
	ctx, cancel := context.WithTimeout(ctx, logoutTimeout)
	defer cancel()
	form := url.Values{"logout_token": {message.Text}}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, message.To, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := b.client.Do(request)
	if err != nil {
		return fmt.Errorf("posting to %s: %w", target.Host, errors.Unwrap(err))
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode/100 == 2:
		return nil
	case response.StatusCode == http.StatusBadRequest:
		return fmt.Errorf("%w: %s answered 400", ErrRejected, target.Host)
	default:
		return fmt.Errorf("%s answered %d", target.Host, response.StatusCode)
	}
}
