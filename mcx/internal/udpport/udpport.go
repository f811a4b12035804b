// Package udpport sends datagrams from one UDP port to many hosts, of which any may be switched off.
//
// While Linux asks for a neighbour's link address, it keeps the packets for that neighbour, and
// charges them to the socket that sent them. So a few absent hosts fill any one socket's buffer,
// and then no host can be sent to. A [Port] leaves such a socket to drain, and goes on with another
// that has the same address and port. The kernel keeps at most unres_qlen_bytes for a neighbour,
// which is no more than a socket holds, so there are about as many sockets as absent neighbours at worst.
package udpport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxSockets is four times what the kernel's table of neighbours holds by default (gc_thresh3).
const maxSockets = 4096

// Port is a bound UDP port. It is safe for concurrent use.
type Port struct {
	// receiver is the first socket, which gets all that is sent to the port.
	receiver *net.UDPConn
	// limit is the most sockets that it may have.
	limit int

	mu sync.Mutex
	// sockets is nil once the port is closed. current is the index of the one that last had room.
	sockets []*net.UDPConn
	current int
}

// Listen binds an address, which no other socket may have. With port 0, the kernel chooses one.
func Listen(at netip.AddrPort) (*Port, error) {
	limit, err := socketLimit()
	if err != nil {
		return nil, err
	}
	first, err := bind(net.UDPAddrFromAddrPort(at), prepareFirst)
	if err != nil {
		return nil, err
	}
	return &Port{receiver: first, limit: limit, sockets: []*net.UDPConn{first}}, nil
}

// socketLimit leaves most of the process's descriptors to its connections, since a port keeps those that it takes.
func socketLimit() (int, error) {
	var descriptors unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &descriptors); err != nil {
		return 0, fmt.Errorf("read the limit on open files: %w", err)
	}
	return int(min(maxSockets, descriptors.Cur/4)), nil
}

// Addr returns the address and port that the datagrams come from.
func (p *Port) Addr() netip.AddrPort { return p.receiver.LocalAddr().(*net.UDPAddr).AddrPort() }

// Read waits for a datagram.
func (p *Port) Read(buffer []byte) (n int, from netip.AddrPort, err error) {
	n, from, err = p.receiver.ReadFromUDPAddrPort(buffer)
	return n, netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), err
}

// Write gives the kernel a datagram. It never waits for the network.
func (p *Port) Write(datagram []byte, to netip.AddrPort) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	socket, err := p.socketWithRoom()
	if err != nil {
		return err
	}
	_, err = socket.WriteToUDPAddrPort(datagram, to)
	return err
}

// socketWithRoom takes the sockets in turn, so that the next is the one that has had longest to drain.
func (p *Port) socketWithRoom() (*net.UDPConn, error) {
	if p.sockets == nil {
		return nil, net.ErrClosed
	}
	for range p.sockets {
		socket := p.sockets[p.current]
		if HasRoom(socket) {
			return socket, nil
		}
		p.current = (p.current + 1) % len(p.sockets)
	}

	if len(p.sockets) >= p.limit {
		return nil, fmt.Errorf("%d sockets are full of packets for hosts that do not answer; "+
			"a port takes at most a quarter of the limit on open files", p.limit)
	}
	socket, err := bind(p.receiver.LocalAddr(), sharePort)
	if err != nil {
		return nil, fmt.Errorf("every socket is full of packets for hosts that do not answer: %w", err)
	}
	p.current = len(p.sockets)
	p.sockets = append(p.sockets, socket)
	return socket, nil
}

// Close frees the port, and ends a Read.
func (p *Port) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, socket := range p.sockets {
		err = errors.Join(err, socket.Close())
	}
	p.sockets = nil
	return err
}

// HasRoom reports whether a write to a socket would return at once. That holds until the next write.
func HasRoom(socket *net.UDPConn) bool {
	raw, err := socket.SyscallConn()
	if err != nil {
		return true // The write will say what is wrong.
	}
	var queued, size int
	err = control(raw, func(fd int) error {
		queued, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		if err != nil || queued == 0 {
			return err
		}
		size, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
		return err
	})
	return err != nil || queued == 0 || queued < size
}

func bind(at net.Addr, prepare func(fd int) error) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return control(raw, prepare) }}
	conn, err := config.ListenPacket(context.Background(), "udp", at.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	err := raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(err, inner)
}

func sharePort(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }

// prepareFirst has the kernel give every datagram to socket 0 of those that share the port. A socket
// with such a filter cannot join another's port, so an address that is in use is still refused.
func prepareFirst(fd int) error {
	if err := sharePort(fd); err != nil {
		return err
	}
	returnZero := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 0}
	filter := unix.SockFprog{Len: 1, Filter: &returnZero}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &filter)
}
