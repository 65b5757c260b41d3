package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/audit"
	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/signer/client"
)

// A radiusSite is an appliance behind keyward-radius. Ada is in the group staff, and Bob is not.
type radiusSite struct {
	*appliance
	address  string
	ada, bob *person
	secrets  []string
}

func startRADIUS(t *testing.T) *radiusSite {
	t.Helper()
	s := &radiusSite{appliance: start(t)}
	s.ada, s.bob = s.enrolHOTP(t, "ada"), s.enrolHOTP(t, "bob")
	s.run(t, "subscriber", "set", "ada", "--attribute", "memberOf=staff").ok(t)

	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	socket, err := conn.File()
	must(t, err)
	defer func() { must(t, errors.Join(socket.Close(), conn.Close())) }()
	s.address = conn.LocalAddr().String()
	cmd := command(t.Context(), "keyward-radius")
	cmd.Args = append([]string{"sh", "-c", `LISTEN_PID=$$ exec "$@" 2>"$0"`, s.path("radius.log")}, cmd.Args...)
	cmd.Path, cmd.ExtraFiles = "/bin/sh", []*os.File{socket}
	cmd.Env = append(cmd.Env, "LISTEN_FDS=1", "KEYWARD_RADIUS_SIGNER_SOCKET="+s.path("signer.sock"))
	background(t, cmd, func(string) {
		log := s.journal(t)
		for _, secret := range append(s.secrets, goodPassword, "panic", "DATA RACE") {
			if !cmd.ProcessState.Success() || strings.Contains(log+s.log(t), secret) {
				t.Errorf("keyward-radius ended with %s, or a log has what it should not:\n%s", cmd.ProcessState, log)
			}
		}
	})
	return s
}

// journal is what keyward-radius has logged.
func (s *radiusSite) journal(t *testing.T) string {
	log, err := os.ReadFile(s.path("radius.log"))
	if !os.IsNotExist(err) {
		must(t, err)
	}
	return string(log)
}

// secret runs a command that draws one.
func (s *radiusSite) secret(t *testing.T, args ...string) string {
	t.Helper()
	secret := decode[admin.RegisteredRADIUSClient](t, s.run(t, append(append([]string{"radius"}, args...), "--json")...).ok(t)).Secret
	s.secrets = append(s.secrets, secret)
	return secret
}

// add registers a client on loopback for the group staff.
func (s *radiusSite) add(t *testing.T, id string, flags ...string) string {
	t.Helper()
	return s.secret(t, append([]string{"add", id, "--address", "127.0.0.1", "--allow", "memberOf=staff"}, flags...)...)
}

// answered checks the last answer in the audit log.
func (s *radiusSite) answered(t *testing.T, p *person, cause string) {
	t.Helper()
	all := s.events(t, "radius.answer")
	if len(all) == 0 || all[len(all)-1].Subject != p.id || all[len(all)-1].Cause != cause {
		t.Fatalf("the last answer is not %q for %s: %+v", cause, p.username, all)
	}
	t.Log(all[len(all)-1].Details)
}

// radclient sends one packet, and returns what it printed of the answer. Only its patience is not the default.
func (s *radiusSite) radclient(t *testing.T, kind, secret string, attributes ...string) string {
	t.Helper()
	out := finish(t, s.radclientCommand(t, kind, secret, attributes...))
	_, answer, _ := strings.Cut(out.stdout, "Received ")
	return answer + out.stderr
}

func (s *radiusSite) radclientCommand(t *testing.T, kind, secret string, attributes ...string) *exec.Cmd {
	file := t.TempDir() + "/secret"
	must(t, os.WriteFile(file, []byte(secret+"\n"), 0o600))
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "radclient"), "-x", "-t", "30", "-S", file, s.address, kind)
	cmd.Stdin = strings.NewReader(strings.Join(attributes, "\n") + "\n")
	return cmd
}

const signedRequest = "Message-Authenticator = 0x00"

func pap(username, field string) string {
	return fmt.Sprintf("User-Name = %q\nUser-Password = %q", username, field)
}

func TestRADIUSWithRadclient(t *testing.T) {
	t.Parallel()
	s := startRADIUS(t)
	secret := s.add(t, "vpn", "--reply", "Filter-Id=office if memberOf=staff", "--reply", "Cisco-AVPair=shell:priv-lvl=15 if memberOf=ops",
		"--reply", "Fortinet-Group-Name=everyone", "--reply", "Session-Timeout=3600")
	auth := func(attributes ...string) string {
		t.Helper()
		return s.radclient(t, "auth", secret, append(attributes, signedRequest)...)
	}
	logIn := func(p *person) string {
		t.Helper()
		challenge := auth(pap(p.username, goodPassword))
		contains(t, challenge, "Access-Challenge", "Code from your app")
		_, state, _ := strings.Cut(challenge, "State = ")
		return auth(pap(p.username, p.app.code(t)), "State = "+strings.Fields(state + " none")[0], "Proxy-State = 0x01", "Proxy-State = 0x0203")
	}

	accepted := logIn(s.ada)
	contains(t, accepted, "Access-Accept", `Filter-Id = "office"`, `Fortinet-Group-Name = "everyone"`, "Session-Timeout = 3600",
		"Proxy-State = 0x01\n\tProxy-State = 0x0203")
	if !strings.HasPrefix(strings.Split(accepted+"\n", "\n")[1], "\tMessage-Authenticator") || strings.Contains(accepted, "priv-lvl") {
		t.Errorf("the answer is:\n%s", accepted)
	}
	contains(t, logIn(s.bob), "Access-Reject", "not among those")
	s.answered(t, s.bob, "not_allowed")
	contains(t, s.run(t, "relying-party", "preview", "vpn", "ada").ok(t), "Filter-Id = office (memberOf)", "Session-Timeout = 3600 (fixed)")
	contains(t, s.run(t, "relying-party", "preview", "vpn", "bob").ok(t), "Nothing is sent", "not_allowed")

	contains(t, s.radclient(t, "status", secret, signedRequest), "Access-Accept")
	contains(t, auth(`User-Name = "ada"`, `CHAP-Password = "x"`), "Access-Reject", "CHAP is not supported")
	contains(t, auth(`User-Name = "ada"`, `MS-CHAP-Password = "x"`), "Access-Reject", "MS-CHAP is not supported")
	contains(t, auth(`User-Name = "ada"`, "EAP-Message = 0x0207000801616461"), "Access-Reject", "EAP is not", "EAP-Message = 0x04070004")

	// Both secrets work during a rollover.
	s.run(t, "radius", "set", "vpn", "--login", "combined").ok(t)
	old := secret
	secret = s.secret(t, "new-secret", "vpn", "--keep-old", "2d")
	contains(t, auth(pap("ada", goodPassword+s.ada.app.code(t))), "Access-Accept")
	contains(t, s.radclient(t, "auth", old, pap("ada", goodPassword+s.ada.app.code(t)), signedRequest), "Access-Accept")
	s.run(t, "radius", "end-old-secret", "vpn").ok(t)
	background(t, s.radclientCommand(t, "auth", old, pap("ada", goodPassword+s.ada.app.code(t)), signedRequest), func(string) {})
	eventually(t, func() error {
		if drops := s.events(t, "radius.drop"); len(drops) == 0 || drops[0].Cause != "wrong_secret" || drops[0].Outcome != audit.Denied {
			return fmt.Errorf("the drops are %+v", drops)
		}
		return nil
	})

	s.run(t, "radius", "set", "vpn", "--login", "code", "--min-aal", "1", "--reply", "none").ok(t)
	contains(t, auth(pap("ada", s.ada.app.code(t))), "Access-Accept")
	contains(t, s.run(t, "radius", "list").ok(t), "vpn", "code", "required", "127.0.0.1/32")
	contains(t, s.run(t, "radius", "show", "vpn").ok(t), "memberOf=staff", "Keyward checks only the code")
	contains(t, s.run(t, "audit", "search", "--kind", "radius.drop").ok(t), "wrong_secret")
}

func TestRADIUSIsSilentInAnOutageAndSpendsNothingTwice(t *testing.T) {
	t.Parallel()
	s := startRADIUS(t)
	request := radius.New(radius.CodeAccessRequest, []byte(s.add(t, "old", "--login", "combined", "--no-require-message-authenticator")))
	must(t, errors.Join(rfc2865.UserName_SetString(request, "ada"), rfc2865.UserPassword_SetString(request, goodPassword+s.ada.app.code(t))))
	packet, err := request.Encode()
	must(t, err)
	conn, err := net.Dial("udp", s.address)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	send := func(data []byte) {
		_, err := conn.Write(data)
		must(t, err)
	}
	exchange := func() string {
		send(packet)
		answer := make([]byte, radius.MaxPacketLength)
		n, err := conn.Read(answer)
		must(t, err)
		return string(answer[:n])
	}

	s.stop(t)
	send(packet)
	eventually(t, func() error {
		if !strings.Contains(s.journal(t), "cause=no_verdict") {
			return errors.New("the request is not dropped yet")
		}
		return nil
	})
	s.serve(t)
	if first, again := exchange(), exchange(); radius.Code(first[0]) != radius.CodeAccessAccept || first != again || len(s.events(t, "radius.answer")) != 1 {
		t.Errorf("the answers are %x and %x", first, again)
	}
}

func TestTheRADIUSRoleAndTheWebsShareNoRoute(t *testing.T) {
	t.Parallel()
	a := create(t)
	own := fmt.Sprintf(`["uid:%d"]`, os.Geteuid())
	a.set(t, "roles", "frontend = []", "radius = "+own)
	a.serve(t)
	_, err := rpc.Get[radiuscall.Clients](t.Context(), a.front, radiuscall.ClientsPath)
	must(t, err)
	_, err = a.signer.Authenticate(t.Context(), "", client.Claim{Username: "ada", Password: goodPassword})
	refused(t, err, 403, "forbidden")

	type operation struct {
		Roles []string `json:"x-roles"`
	}
	var description strings.Builder
	must(t, a.front.Download(t.Context(), "/v1/openapi.json", &description))
	for path, operations := range decode[struct {
		Paths map[string]map[string]operation
	}](t, description.String()).Paths {
		for _, o := range operations {
			roles, own := strings.Join(o.Roles, " "), strings.HasPrefix(path, "/v1/radius/")
			if path != "/v1/health" && path != "/v1/openapi.json" && (own && strings.Contains(roles, "frontend") || !own && strings.Contains(roles, "radius")) {
				t.Errorf("%s is open to %s", path, roles)
			}
		}
	}
}
