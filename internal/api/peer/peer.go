// Package peer decides who is at the other end of a connection and which roles
// they have. It asks the kernel or a verified certificate, never the caller.
package peer

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Role is a set of routes.
type Role string

// The roles. Frontend and RADIUS work on the signer socket, the others on the admin socket.
const (
	Frontend  Role = "frontend"
	Registrar Role = "registrar"
	Officer   Role = "officer"
	Auditor   Role = "auditor"
	Notifier  Role = "notifier"
	Monitor   Role = "monitor"
	Directory Role = "directory"
	Refresher Role = "refresher"
	// RADIUS is a front end that is narrowed to the RADIUS clients. It can hold no session.
	RADIUS Role = "radius"
)

// A Caller is the process that opened a connection.
type Caller struct {
	// Name is the actor in the audit log, such as "uid:1000".
	Name  string
	Roles []Role
}

// HasAny reports whether the caller has one of the roles.
func (c Caller) HasAny(roles ...Role) bool {
	return slices.ContainsFunc(roles, func(r Role) bool { return slices.Contains(c.Roles, r) })
}

type grant struct {
	role  Role
	group bool
	id    uint32
}

// Grants say who has which role. The zero Grants give nobody any, not even root.
type Grants struct {
	grants []grant
	// certified are names in client certificates.
	certified []certified
}

// Add gives a role to "user:NAME", "group:NAME", "uid:NUMBER", "gid:NUMBER" or "cert:NAME".
func (g *Grants) Add(role Role, holder string) error {
	kind, name, _ := strings.Cut(holder, ":")
	number := name
	switch kind {
	case "user":
		u, err := user.Lookup(name)
		if err != nil {
			return fmt.Errorf("this machine has no user %q", name)
		}
		number = u.Uid
	case "group":
		group, err := user.LookupGroup(name)
		if err != nil {
			return fmt.Errorf("this machine has no group %q", name)
		}
		number = group.Gid
	case "cert":
		return g.addCertificate(role, name)
	case "uid", "gid":
	default:
		number = ""
	}
	id, err := strconv.ParseUint(number, 10, 32)
	if err != nil {
		return fmt.Errorf("%.80q names nobody: write user:NAME, group:NAME, uid:NUMBER or gid:NUMBER", holder)
	}
	g.grants = append(g.grants, grant{role, kind == "group" || kind == "gid", uint32(id)})
	return nil
}

// Beyond reports whether anyone but the user uid may have one of the roles.
func (g *Grants) Beyond(uid uint32, roles ...Role) bool {
	return slices.ContainsFunc(g.grants, func(each grant) bool {
		return slices.Contains(roles, each.role) && (each.group || each.id != uid)
	})
}

// Identify returns the caller as they were when they connected.
func (g *Grants) Identify(conn net.Conn) (Caller, error) {
	if secured, ok := conn.(*tls.Conn); ok {
		return g.identifyCertificate(secured.ConnectionState())
	}
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return Caller{}, errors.New("only a Unix socket has peer credentials")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return Caller{}, err
	}
	var credentials *unix.Ucred
	var groups []uint32
	var failure error
	err = raw.Control(func(fd uintptr) {
		if credentials, failure = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); failure == nil {
			groups, failure = peerGroups(fd)
		}
	})
	if err := errors.Join(err, failure); err != nil {
		return Caller{}, fmt.Errorf("reading peer credentials: %w", err)
	}
	caller := Caller{Name: "uid:" + strconv.FormatUint(uint64(credentials.Uid), 10)}
	for _, each := range g.grants {
		if each.group && (each.id == credentials.Gid || slices.Contains(groups, each.id)) || !each.group && each.id == credentials.Uid {
			caller.Roles = append(caller.Roles, each.role)
		}
	}
	return caller, nil
}

// peerGroups returns the supplementary groups, for which x/sys has no wrapper.
func peerGroups(fd uintptr) ([]uint32, error) {
	const gidSize = 4
	for size := uint32(32 * gidSize); ; {
		groups := make([]uint32, size/gidSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch errno {
		case 0:
			return groups[:size/gidSize], nil
		case unix.ERANGE: // size now says how much is needed
		default:
			return nil, errno
		}
	}
}
