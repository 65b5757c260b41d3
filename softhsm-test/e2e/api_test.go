package e2e

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/keyward/keyward/internal/rpc"
)

func send(t *testing.T, to *rpc.Caller, method, path string, body io.Reader) error {
	answer, err := to.Open(t.Context(), rpc.Request{Method: method, Path: path}, "application/json", body)
	if err == nil {
		answer.Close()
	}
	return err
}

func TestEveryRouteNeedsItsRoleAndItsSocket(t *testing.T) {
	t.Parallel()
	all := []string{"frontend", "registrar", "officer", "auditor", "notifier", "monitor", "directory", "refresher", "radius"}
	a := start(t, "--assertion-key", "p-256")
	var served bytes.Buffer
	must(t, a.admin.Download(t.Context(), "/v1/openapi.json", &served))
	type operation struct {
		Roles []string `json:"x-roles"`
	}
	description := decode[struct {
		Paths map[string]map[string]operation `json:"paths"`
	}](t, served.String())
	wildcard := regexp.MustCompile(`\{\w+\}`)
	config, err := os.ReadFile(a.path("keyward.toml"))
	must(t, err)

	for _, role := range all {
		a.stop(t)
		must(t, os.WriteFile(a.path("keyward.toml"), config, 0o600))
		for _, other := range all {
			if other != role {
				a.set(t, "roles", other+" = []")
			}
		}
		own, foreign := a.admin, a.front
		if role == "frontend" || role == "radius" {
			own, foreign = foreign, own
		}
		a.launch(t, "keyward", "dev", "--dir", a.dir)
		eventually(t, func() error { return send(t, own, http.MethodGet, "/v1/health", nil) })
		for path, operations := range description.Paths {
			for method, o := range operations {
				method, path := strings.ToUpper(method), wildcard.ReplaceAllString(path, "x")
				refused(t, send(t, foreign, method, path, nil), http.StatusForbidden, "forbidden")
				if slices.Contains(o.Roles, role) {
					continue
				}
				if code := rpc.Code(send(t, own, method, path, nil)); code != "forbidden" && code != "no_such_route" && code != "wrong_method" {
					t.Errorf("%s got %q from %s %s", role, code, method, path)
				}
			}
		}
	}
}

func TestBadJSONIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	a := start(t, "--assertion-key", "p-256")
	for body, cause := range map[string]string{
		`{"username":"a","password":"hunter22"`:              "ends too soon",
		`{"username":"a","password":hunter22}`:               "not valid JSON",
		`{"username":"a","password":"hunter22"} {}`:          "not valid JSON",
		"{\"username\":\"a\",\"password\":\"hunter22\xff\"}": "UTF-8",
		`{"username":"a","password":"hunter22\ud800"}`:       "UTF-8",
		`{"username":"a","password":["hunter22"]}`:           `"password" has a value of the wrong type`,
		`{"username":"a","password":"hunter22","aal":3}`:     `"aal" is unknown`,
		`{"Username":"a","password":"hunter22"}`:             `"Username" is unknown`,
		`{"username":"a","username":"b","otp":"hunter22"}`:   `"username" is given twice`,
		`["hunter22"]`:                                "must be a JSON object",
		`{"username":"a"}`:                            "nothing to verify",
		`{"password":"hunter22"}`:                     "give a username",
		`{"webauthn":` + strings.Repeat("[", 100_000): "nested more than 16 deep",
	} {
		problem := refused(t, send(t, a.front, http.MethodPost, "/v1/authenticate", strings.NewReader(body)), http.StatusBadRequest, "invalid_request")
		if contains(t, problem.Detail, cause); strings.Contains(problem.Detail, "hunter22") {
			t.Errorf("the refusal quotes a secret: %s", problem.Detail)
		}
	}
	large := strings.Repeat(" ", 128<<10+1)
	for _, body := range []io.Reader{strings.NewReader(large), io.MultiReader(strings.NewReader(large))} { // with a length, and chunked
		contains(t, refused(t, send(t, a.front, http.MethodPost, "/v1/authenticate", body), http.StatusRequestEntityTooLarge, "too_large").Detail, "131072")
	}
	refused(t, send(t, a.front, http.MethodGet, "/v1/authenticate", nil), http.StatusMethodNotAllowed, "wrong_method")
	for _, query := range []string{"user=a", "limit=0", "limit=1&limit=2", "a=%zz"} {
		refused(t, send(t, a.admin, http.MethodGet, "/v1/subscribers?"+query, nil), http.StatusBadRequest, "invalid_request")
	}
	if got := len(a.events(t, "request.refuse")); got != 20 {
		t.Errorf("the log has %d of 20 refusals", got)
	}
}
