package main

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"

	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/rpc"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

const strictSecret, exemptSecret = "the strict client's secret", "the exempt client's secret"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A rig is the server before a simulation of the daemon, which answers when the test lets it.
type rig struct {
	t       *testing.T
	conn    net.Conn
	address string
	asked   chan radiuscall.Request
	// verdicts has one for each request. An empty one is an outage.
	verdicts chan radiuscall.Verdict
	dropped  chan radiuscall.Drop
	calls    atomic.Int32
	unwell   atomic.Bool
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, asked: make(chan radiuscall.Request, 9), verdicts: make(chan radiuscall.Verdict, 9), dropped: make(chan radiuscall.Drop, 99)}
	path := testenv.ShortDir(t) + "/signer.sock"
	listener, err := net.Listen("unix", path)
	must(t, err)
	daemon := &http.Server{Handler: http.HandlerFunc(r.simulate), ReadHeaderTimeout: time.Minute}
	conn, err := listen("127.0.0.1:0")
	must(t, err)
	s, err := newServer(conn, rpc.Unix(path), slog.New(slog.DiscardHandler))
	must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = daemon.Serve(listener) })
	running.Go(func() {
		if err := s.serve(ctx); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		stop()
		close(r.verdicts)
		must(t, daemon.Close())
		running.Wait()
		must(t, conn.Close())
	})
	r.address = conn.LocalAddr().String()
	r.conn = r.dial()
	return r
}

func (r *rig) dial() net.Conn {
	conn, err := net.Dial("udp", r.address)
	must(r.t, err)
	must(r.t, conn.SetDeadline(time.Now().Add(2*time.Minute)))
	r.t.Cleanup(func() { must(r.t, conn.Close()) })
	return conn
}

func (r *rig) simulate(w http.ResponseWriter, call *http.Request) {
	var out any = rpc.None{}
	well := true
	switch call.URL.Path {
	case radiuscall.ClientsPath:
		here := []string{"127.0.0.1/32"}
		out = radiuscall.Clients{Clients: []radiuscall.Client{
			{ID: "exempt", Networks: here, Exempt: true, Secrets: []radiuscall.Secret{{Number: 2, Value: "a newer one"}, {Number: 1, Value: exemptSecret}}},
			{ID: "strict", Networks: here, Secrets: []radiuscall.Secret{{Number: 1, Value: strictSecret}}},
			{ID: "far", Networks: []string{"192.0.2.0/24"}, Secrets: []radiuscall.Secret{{Number: 1, Value: "far"}}},
		}}
	case radiuscall.LoginsPath:
		var in radiuscall.Request
		_ = json.NewDecoder(call.Body).Decode(&in)
		n := r.calls.Add(1)
		r.asked <- in
		verdict := <-r.verdicts
		out, well = radiuscall.Answer{Verdict: verdict, Attributes: []radiuscall.Attribute{{Type: 25, Value: []byte{byte(n)}}}}, verdict != ""
	case radiuscall.DropsPath:
		var in radiuscall.Drops
		_ = json.NewDecoder(call.Body).Decode(&in)
		for _, d := range in.Drops {
			r.dropped <- d
		}
	default:
		well = !r.unwell.Load()
	}
	if !well {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(out)
}

// datagram makes a request for Ada. If it is signed, Message-Authenticator comes last.
func datagram(t testing.TB, code radius.Code, secret string, signed bool, more ...*radius.AVP) []byte {
	p := radius.New(code, []byte(secret))
	must(t, errors.Join(rfc2865.UserName_SetString(p, "ada"), rfc2865.UserPassword_SetString(p, "a password of two blocks")))
	if p.Attributes = append(p.Attributes, more...); signed {
		p.Add(rfc2869.MessageAuthenticator_Type, make([]byte, md5.Size))
	}
	raw, err := p.MarshalBinary()
	if must(t, err); signed {
		copy(raw[len(raw)-md5.Size:], messageAuthenticator(raw, p.Secret))
	}
	return raw
}

func (r *rig) send(conn net.Conn, data []byte) {
	_, err := conn.Write(data)
	must(r.t, err)
}

// answerTo reads the next answer, which must be for the request.
func (r *rig) answerTo(conn net.Conn, request []byte, secret string) []byte {
	r.t.Helper()
	answer := make([]byte, radius.MaxPacketLength)
	n, err := conn.Read(answer)
	must(r.t, err)
	answer = answer[:n]
	unsigned := slices.Concat(answer[:4], request[4:20], answer[20:22], make([]byte, md5.Size), answer[38:])
	if !radius.IsAuthenticResponse(answer, request, []byte(secret)) || !bytes.Equal(answer[22:38], messageAuthenticator(unsigned, []byte(secret))) {
		r.t.Fatalf("the answer is another's, or does not begin with a right Message-Authenticator: %x", answer)
	}
	return answer
}

// silence shows that all that was sent has been read, and that nothing was answered.
func (r *rig) silence() {
	r.t.Helper()
	status := datagram(r.t, radius.CodeStatusServer, strictSecret, true)
	r.send(r.conn, status)
	r.answerTo(r.conn, status, strictSecret)
}

func TestARetransmissionIsDecidedOnce(t *testing.T) {
	r := newRig(t)
	request, otherPort := datagram(t, radius.CodeAccessRequest, strictSecret, true), r.dial()
	r.send(r.conn, request)
	if q := <-r.asked; q.Client != "strict" || string(q.Password) != "a password of two blocks" || !q.MessageAuthenticator || q.From != "127.0.0.1" {
		t.Errorf("%+v", q)
	}
	r.send(r.conn, request)
	r.send(otherPort, request)
	r.silence()
	r.verdicts <- radiuscall.Accept
	first, second := r.answerTo(r.conn, request, strictSecret), r.answerTo(otherPort, request, strictSecret)
	r.send(r.conn, append(slices.Clone(request), "padding"...))
	if third := r.answerTo(r.conn, request, strictSecret); !bytes.Equal(first, second) || !bytes.Equal(first, third) || r.calls.Load() != 1 {
		t.Errorf("%d calls gave %x, %x and %x", r.calls.Load(), first, second, third)
	}
}

func TestWithoutAVerdictThereIsNoAnswer(t *testing.T) {
	r := newRig(t)
	request := datagram(t, radius.CodeAccessRequest, exemptSecret, false)
	r.verdicts <- ""
	r.send(r.conn, request)
	if q, d := <-r.asked, <-r.dropped; q.Client != "exempt" || q.SecretNumber != 1 || q.MessageAuthenticator || d.Cause != radiuscall.NoVerdict {
		t.Errorf("%+v %+v", q, d)
	}
	r.unwell.Store(true)
	r.send(r.conn, datagram(t, radius.CodeStatusServer, strictSecret, true))
	<-r.dropped

	r.verdicts <- radiuscall.Reject
	r.send(r.conn, request)
	if answer := r.answerTo(r.conn, request, exemptSecret); radius.Code(answer[0]) != radius.CodeAccessReject {
		t.Errorf("%x", answer)
	}
}

func TestBadPacketsAreDroppedAndCounted(t *testing.T) {
	access := func(secret string, signed bool, more ...*radius.AVP) []byte {
		return datagram(t, radius.CodeAccessRequest, secret, signed, more...)
	}
	avp := func(t radius.Type, length int) *radius.AVP {
		return &radius.AVP{Type: t, Attribute: make([]byte, length)}
	}
	good, altered := access(strictSecret, true), access(strictSecret, true)
	altered[22]++
	for cause, packets := range map[radiuscall.Cause][][]byte{
		radiuscall.Malformed: {
			{}, good[:19], good[:len(good)-1], slices.Concat(good[:21], []byte{1}, good[22:]),
			access(strictSecret, true, avp(rfc2869.MessageAuthenticator_Type, 16)), access(exemptSecret, false, avp(rfc2869.MessageAuthenticator_Type, 3)),
			access(strictSecret, true, avp(rfc2865.UserName_Type, 4)), access(strictSecret, true, avp(rfc2865.UserPassword_Type, 16)),
			access(strictSecret, true, slices.Repeat([]*radius.AVP{avp(rfc2865.ProxyState_Type, 253)}, 5)...),
		},
		radiuscall.UnknownCode: {datagram(t, radius.CodeAccountingRequest, strictSecret, true), datagram(t, radius.CodeAccessAccept, strictSecret, true)},
		radiuscall.WrongSecret: {altered, access("far", true), access("a guess", false), access(exemptSecret, false, avp(rfc2869.MessageAuthenticator_Type, 16))},
		radiuscall.NoMessageAuthenticator: {
			access(strictSecret, false), datagram(t, radius.CodeStatusServer, exemptSecret, false),
			access(exemptSecret, false, avp(rfc2865.ProxyState_Type, 8)), access(exemptSecret, false, avp(rfc2869.EAPMessage_Type, 8)),
		},
	} {
		t.Run(string(cause), func(t *testing.T) {
			r := newRig(t)
			for _, data := range packets {
				r.send(r.conn, data)
			}
			for n := 0; n < len(packets); {
				select {
				case q := <-r.asked:
					t.Fatalf("the daemon was asked %+v", q)
				case d := <-r.dropped:
					if n += d.Count; d.Cause != cause || d.From != "127.0.0.1" {
						t.Fatalf("%+v", d)
					}
				case <-time.After(2 * time.Minute):
					t.Fatalf("only %d were counted", n)
				}
			}
			r.silence()
		})
	}
}

func TestNoiseIsNobodysPassword(t *testing.T) {
	for range 5000 { // one in 256 begins with NUL
		if p, _ := parse(datagram(t, radius.CodeAccessRequest, "a guess", false)); p.madeWith([]byte(exemptSecret)) {
			t.Fatalf("%x passes under another secret", p.raw)
		}
	}
}

func TestAnswersAreBounded(t *testing.T) {
	a, now := newAnswers(), time.Now()
	key := func(i int) requestKey { return requestKey{byte(i), byte(i >> 8), byte(i >> 16)} }
	begin := func(i int) standing {
		s, _ := a.begin(key(i), route{}, now)
		return s
	}
	for i := range maxAnswers + 1 {
		begin(i)
		a.close(key(i), []byte{1}, now)
	}
	if len(a.kept) != maxAnswers || begin(1) != answered || begin(0) != fresh {
		t.Errorf("%d answers are kept, or not the newest", len(a.kept))
	}
	now = now.Add(keepAnswer)
	for i := range maxOpen {
		begin(i)
	}
	if len(a.kept) != 0 || begin(maxOpen) != noRoom || begin(0) != waiting {
		t.Errorf("%d answers outlast their time, or there is no bound on open requests", len(a.kept))
	}
}

// Whatever parses can be identified and answered, with the longest reply.
func FuzzPacket(f *testing.F) {
	f.Add(datagram(f, radius.CodeAccessRequest, exemptSecret, false, &radius.AVP{Type: 26, Attribute: []byte{0, 0, 1, 55, 25}}))
	f.Add(datagram(f, radius.CodeAccessRequest, exemptSecret, true, &radius.AVP{Type: 79, Attribute: []byte{2}}, &radius.AVP{Type: 33}))
	from := netip.MustParseAddr("192.0.2.7")
	all := senders{{networks: []netip.Prefix{netip.PrefixFrom(from, 32)}, exempt: true, secret: []byte(exemptSecret)}}
	longest := radiuscall.Answer{Verdict: radiuscall.Reject, Attributes: slices.Repeat([]radiuscall.Attribute{{Type: 25, Value: make([]byte, 253)}}, 9)}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, cause := parse(data)
		if cause != "" {
			return
		}
		if _, cause := all.identify(p, from.Next()); cause != radiuscall.UnknownAddress {
			t.Errorf("another address got %q", cause)
		}
		all.identify(p, from)
		p.method()
		_, err := p.answer(longest, []byte(exemptSecret))
		must(t, err)
	})
}
