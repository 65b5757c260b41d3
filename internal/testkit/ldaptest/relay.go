package ldaptest

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// A relay stands before a server, so that a test can kill it at an exact point of an answer.
type relay struct {
	sent, killAfter atomic.Int64
}

// Sent returns how many bytes the server has sent to all its clients.
func (s *Server) Sent() int64 { return s.relay.sent.Load() }

// KillAfter kills the server once it has sent so many bytes on one connection. No later byte arrives.
func (s *Server) KillAfter(bytes int64) { s.relay.killAfter.Store(bytes) }

// listen passes connections on until the test ends, and returns its address.
func (s *Server) listen(t testing.TB, network, target string) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go s.pass(near, network, target)
		}
	}()
	return listener.Addr().String()
}

func (s *Server) pass(near net.Conn, network, target string) {
	defer near.Close()
	far, err := net.Dial(network, target)
	if err != nil {
		return
	}
	defer far.Close()
	go func() {
		_, _ = io.Copy(far, near) // the other direction ends too
		far.Close()
	}()
	for buffer, sent := make([]byte, 32<<10), int64(0); ; {
		n, err := far.Read(buffer)
		if err != nil {
			return
		}
		sent += int64(n)
		if limit := s.relay.killAfter.Load(); limit > 0 && sent > limit && s.relay.killAfter.CompareAndSwap(limit, 0) {
			s.Kill()
			return
		}
		s.relay.sent.Add(int64(n))
		if _, err := near.Write(buffer[:n]); err != nil {
			return
		}
	}
}
