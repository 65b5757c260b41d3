package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
	"layeh.com/radius"
)

// A route is the way back to a packet's sender.
type route struct {
	peer netip.AddrPort
	// local is the address that the packet was sent to. A client takes an answer only from there.
	local netip.Addr
}

func (r route) from() netip.Addr { return r.peer.Addr().Unmap().WithZone("") }

// A socket answers from the address that was asked, also on a host that has several.
type socket struct {
	conn      *net.UDPConn
	data, oob []byte
}

func newSocket(conn *net.UDPConn) (*socket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var failure error
	err = raw.Control(func(fd uintptr) {
		// An IPv6 socket reports IPv4 addresses too, as mapped ones.
		if failure = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1); failure != nil {
			failure = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		}
	})
	if err := errors.Join(err, failure); err != nil {
		return nil, fmt.Errorf("asking for each packet's destination: %w", err)
	}
	// Whatever follows the longest packet is padding (RFC 2865 section 3).
	return &socket{conn, make([]byte, radius.MaxPacketLength), make([]byte, 256)}, nil
}

// read is for one goroutine, and its data lasts until the next call.
func (s *socket) read() ([]byte, route, error) {
	n, oobn, _, peer, err := s.conn.ReadMsgUDPAddrPort(s.data, s.oob)
	if err != nil {
		return nil, route{}, err
	}
	back := route{peer: peer}
	messages, _ := unix.ParseSocketControlMessage(s.oob[:oobn]) // without them the kernel chooses
	for _, m := range messages {
		switch h := m.Header; {
		case h.Level == unix.IPPROTO_IP && h.Type == unix.IP_PKTINFO && len(m.Data) >= unix.SizeofInet4Pktinfo:
			back.local = netip.AddrFrom4([4]byte(m.Data[4:]))
		case h.Level == unix.IPPROTO_IPV6 && h.Type == unix.IPV6_PKTINFO && len(m.Data) >= unix.SizeofInet6Pktinfo:
			back.local = netip.AddrFrom16([16]byte(m.Data))
		}
	}
	return s.data[:n], back, nil
}

func (s *socket) write(data []byte, back route) error {
	var oob []byte
	if back.local.Is4() {
		oob = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: back.local.As4()})
	} else if back.local.Is6() {
		oob = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: back.local.As16()})
	}
	_, _, err := s.conn.WriteMsgUDPAddrPort(data, oob, back.peer)
	return err
}
