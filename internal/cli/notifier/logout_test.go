package notifier_test

import (
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"testing"

	"github.com/keyward/keyward/internal/cli/notifier"
	"github.com/keyward/keyward/internal/notices/outbox"
)

func TestALogoutTokenGoesOnlyToItsOwnProtectedAddress(t *testing.T) {
	client := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, err := strconv.Atoi(path.Base(r.URL.Path))
		if err != nil || r.PostFormValue("logout_token") != "a.b+c" {
			t.Errorf("%s got %v", r.URL, r.PostForm)
			return
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
	}))
	defer client.Close()
	const trust = "[logout]\nca_file = 'ca.pem'"
	for _, c := range []struct {
		config, to string
		want       notifier.Outcome
	}{
		{trust, client.URL + "/204", notifier.Delivered},
		{trust, client.URL + "/400", notifier.Rejected},
		{trust, client.URL + "/503", notifier.Deferred},
		{trust, client.URL + "/307", notifier.Deferred},
		{trust, "", notifier.Rejected},
		{"[logout]", client.URL + "/200", notifier.Deferred},
	} {
		if err := send(t, c.config, client, notifier.Message{Channel: outbox.Logout, To: c.to, Text: "a.b+c"}); outcome(err) != c.want {
			t.Errorf("%q: %v", c.to, err)
		}
	}
}
