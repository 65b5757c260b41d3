package rollout

import (
	"fmt"
	"strings"
	"time"

	"github.com/keyward/keyward/authenticators/oob"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/notices/outbox"
)

// A Text is an invitation in words, the same for a mail and a letter.
type Text struct {
	Subject  string `json:"subject"`
	Lead     string `json:"lead"`
	URL      string `json:"url"`
	Username string `json:"username"`
	Code     string `json:"code,omitempty" doc:"A secret. It is absent if the profile asks for none."`
	// Notes follow the code, a paragraph each.
	Notes []string `json:"notes"`
}

func (r *Rollout) text(p Person, code hsm.Secret, expires time.Time) Text {
	const layout = "2 January 2006, 15:04 UTC"
	base := strings.TrimSuffix(r.core.Issuer, "/")
	t := Text{
		Subject: "Add a second factor to your account", URL: base + "/account", Username: p.Username, Code: string(code),
		Lead: "A second factor, such as an app on your phone or a security key, keeps your account safe even if your password is stolen. " +
			"Adding one takes a few minutes. Go to this address, sign in as usual, and follow the steps.",
	}
	if !p.DueAt.IsZero() {
		t.Notes = append(t.Notes, "From "+p.DueAt.UTC().Format(layout)+", no service lets you in without a second factor.")
	}
	switch until := expires.UTC().Format(layout); {
	case p.Joiner:
		t.Subject, t.URL = "Set up your account", base+"/enrol"
		t.Lead = "An account is ready for you. Go to this address and enter your username and the code. " +
			"Then choose a password, and add a second factor, such as an app on your phone or a security key."
		t.Notes = append(t.Notes, "The code works once, until "+until+". Whoever has it can take the account, so give it to nobody.")
	case len(code) > 0:
		t.URL = base + "/invitation"
		t.Notes = append(t.Notes, "The code works only together with your own sign-in, until "+until+
			". If you are interrupted, start again with the same code. Give it to nobody, not even the help desk.")
	}
	t.Notes = append(t.Notes, "This replaces any earlier invitation. If you did not expect it, ask your organisation's help desk.")
	return t
}

func (t Text) message(to Person, expires time.Time) outbox.Message {
	facts := fmt.Sprintf("Address:  %s\nUsername: %s\n", t.URL, t.Username)
	if t.Code != "" {
		facts += "Code:     " + t.Code + "\n"
	}
	return outbox.Message{
		Kind: "invitation.issue", Subscriber: to.ID, Channel: oob.Email, To: to.Email, Expires: expires,
		Subject: t.Subject, Body: t.Lead + "\n\n" + facts + "\n" + strings.Join(t.Notes, "\n\n") + "\n",
	}
}
