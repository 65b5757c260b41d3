package main

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"github.com/keyward/keyward/internal/federation/radiusidp/radiuscall"
	"github.com/keyward/keyward/internal/rpc"
)

const (
	// decideTimeout outlasts the daemon's own limit, so that no verdict is reached after we have left.
	decideTimeout = 35 * time.Second
	upkeepTimeout = 5 * time.Second

	// The list of clients is read again this often, and sooner for a packet that fits none of them.
	refreshEvery, refreshSoonest = time.Minute, 250 * time.Millisecond
	maxDoubtful                  = 64
)

// A server carries requests between one socket and the daemon.
type server struct {
	socket  *socket
	daemon  *rpc.Caller
	log     *slog.Logger
	senders atomic.Pointer[senders]
	answers *answers
	drops   *drops
	// doubtful holds packets that fit no client, until the list has been read again.
	doubtful   chan arrival
	complaints *rate.Limiter
	work       sync.WaitGroup
}

type arrival struct {
	packet
	back route
}

func newServer(conn *net.UDPConn, daemon *rpc.Caller, log *slog.Logger) (*server, error) {
	socket, err := newSocket(conn)
	s := &server{
		socket: socket, daemon: daemon, log: log, answers: newAnswers(), drops: newDrops(daemon, log),
		doubtful: make(chan arrival, maxDoubtful), complaints: rate.NewLimiter(rate.Every(10*time.Second), 10),
	}
	s.senders.Store(&senders{})
	return s, err
}

// serve returns when ctx has ended and the requests in hand are answered.
func (s *server) serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = s.socket.conn.SetReadDeadline(time.Unix(1, 0)) }) // it fails only if reading has
	defer s.drops.report(ctx)
	defer s.work.Wait()
	defer cancel()

	s.refresh(ctx)
	s.work.Go(func() { s.keepRefreshing(ctx) })
	s.work.Go(func() { s.drops.keepReporting(ctx) })
	for {
		data, back, err := s.socket.read()
		if ctx.Err() != nil {
			return nil // any error is our own deadline
		} else if err != nil {
			return err
		}
		p, cause := parse(data)
		if cause != "" {
			s.drops.add(cause, 1, back.from())
			continue
		}
		if cause = s.take(ctx, arrival{p, back}); cause == "" {
			continue
		}
		select {
		case s.doubtful <- arrival{p, back}:
		default:
			s.drops.add(cause, 1, back.from())
		}
	}
}

func (s *server) refresh(ctx context.Context) (ok bool) {
	ctx, cancel := context.WithTimeout(ctx, upkeepTimeout)
	defer cancel()
	all, err := fetchSenders(ctx, s.daemon)
	if err != nil {
		s.complain("reading the list of clients", err)
		return false
	}
	s.senders.Store(&all)
	return true
}

// keepRefreshing lets a new client or secret work from its first packet.
func (s *server) keepRefreshing(ctx context.Context) {
	for pace := rate.NewLimiter(rate.Every(refreshSoonest), 1); pace.Wait(ctx) == nil; {
		var held []arrival
		select {
		case first := <-s.doubtful:
			held = append(held, first)
		case <-time.After(refreshEvery):
		case <-ctx.Done():
			return
		}
		for range len(s.doubtful) {
			held = append(held, <-s.doubtful)
		}
		current := s.refresh(ctx)
		for _, a := range held {
			if cause := s.take(ctx, a); cause != "" && current {
				s.drops.add(cause, 1, a.back.from())
			} else if cause != "" {
				s.drops.add(radiuscall.NoVerdict, 1, a.back.from())
			}
		}
	}
}

// take sees to a packet without waiting, or says why it is from no client.
func (s *server) take(ctx context.Context, a arrival) radiuscall.Cause {
	from, cause := s.senders.Load().identify(a.packet, a.back.from())
	if cause != "" {
		return cause
	}
	key := keyOf(a.packet, a.back)
	switch standing, answer := s.answers.begin(key, a.back, time.Now()); standing {
	case waiting:
	case answered:
		s.send(answer, a.back)
	case noRoom:
		s.drops.add(radiuscall.Overloaded, 1, a.back.from())
	case fresh:
		s.work.Go(func() {
			answer, err := s.ask(ctx, a, from)
			routes := s.answers.close(key, answer, time.Now())
			if err != nil {
				s.complain("asking about a request of "+from.client, err)
				s.drops.add(causeOf(err), 1, a.back.from())
			}
			for _, back := range routes {
				s.send(answer, back)
			}
		})
	}
	return ""
}

// ask returns the bytes of the daemon's answer. Without a verdict there are none,
// so that the client tries again, or tries another server.
func (s *server) ask(ctx context.Context, a arrival, from sender) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), decideTimeout)
	defer cancel()
	if a.Code == radius.CodeStatusServer {
		if _, err := rpc.Get[rpc.None](ctx, s.daemon, "/v1/health"); err != nil {
			return nil, err
		}
		return a.answer(radiuscall.Answer{Verdict: radiuscall.Accept}, from.secret)
	}
	request := radiuscall.Request{
		Client: from.client, From: a.back.from().String(), SecretNumber: from.number, MessageAuthenticator: a.mac != nil, Method: a.method(),
		Username: a.Get(rfc2865.UserName_Type), Password: a.password(from.secret),
		State: a.Get(rfc2865.State_Type), Station: a.Get(rfc2865.CallingStationID_Type),
	}
	defer clear(request.Password)
	answer, err := rpc.Post[radiuscall.Answer](ctx, s.daemon, radiuscall.LoginsPath, request)
	if err != nil {
		return nil, err
	}
	return a.answer(answer, from.secret)
}

// causeOf takes the daemon's word if that found what our list was too old to show.
func causeOf(err error) radiuscall.Cause {
	for _, cause := range radiuscall.Causes() {
		if rpc.Code(err) == string(cause) {
			return cause
		}
	}
	return radiuscall.NoVerdict
}

func (s *server) send(answer []byte, back route) {
	if err := s.socket.write(answer, back); err != nil {
		s.complain("sending an answer", err)
	}
}

func (s *server) complain(doing string, err error) {
	if s.complaints.Allow() {
		s.log.Warn(doing+" failed", "error", err)
	}
}
