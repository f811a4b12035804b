package socket

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Port is one bearer's sockets. Its methods serve one caller at a time, but for [Port.CountKernelDrops].
type Port struct {
	worker *worker
	// plan is nil while the port is not served.
	plan   atomic.Pointer[Plan]
	number uint16
	// main is at the relay's address, and ipv6 at the IPv6 address that a bearer may have beside an IPv4 one.
	main, ipv6 portSocket
}

// portSocket is a port's socket at one address. Its fields are changed under worker.mu, but for isReady.
type portSocket struct {
	// port never changes.
	port   *Port
	isOpen bool
	fd     int
	// drops is the kernel's count for the socket, as last seen.
	drops uint32
	// isReady means that it is among some readyPorts. It belongs to the worker's goroutine.
	isReady bool
	// isShrunk means that it has the small buffer.
	isShrunk bool
}

// ipv6Event is added to a port's number in the epoll events of its IPv6 socket.
const ipv6Event = 1 << 16

func (p *Port) init(number uint16, w *worker) {
	p.number = number
	p.worker = w
	p.main.port = p
	p.ipv6.port = p
}

// socketOf returns the socket that an epoll event is about.
func (p *Port) socketOf(event int32) *portSocket {
	if event&ipv6Event != 0 {
		return &p.ipv6
	}
	return &p.main
}

// Listen binds a port of the range that is not open, in a VRF unless that is 0. What arrives
// waits until [Port.Set] is called.
func (r *Relay) Listen(number uint16, vrf int) (*Port, error) {
	p := r.port(number)
	if err := p.main.open(r.addr, vrf); err != nil {
		return nil, fmt.Errorf("bind port %d: %w", number, err)
	}
	return p, nil
}

// Listen6 binds the port at an IPv6 address too, which the host need not have yet.
func (p *Port) Listen6(addr netip.Addr, vrf int) error {
	if err := p.ipv6.open(addr, vrf); err != nil {
		return fmt.Errorf("bind: %w", err)
	}
	if p.plan.Load() == nil {
		return nil
	}
	if err := p.worker.poll(p.ipv6.fd, ipv6Event|int32(p.number)); err != nil {
		return errors.Join(err, p.ipv6.close())
	}
	return nil
}

// IsOpen6 reports whether the port has the socket of [Port.Listen6].
func (p *Port) IsOpen6() bool { return p.ipv6.isOpen }

// Close6 undoes [Port.Listen6], if there is anything to undo.
func (p *Port) Close6() error { return p.ipv6.close() }

// MoveToVRF has the port receive in another VRF, or with 0 in none.
func (p *Port) MoveToVRF(vrf int) error { return bindToDevice(p.main.fd, vrf) }

// MoveToVRF6 is [Port.MoveToVRF] for the socket of [Port.Listen6], if there is one.
func (p *Port) MoveToVRF6(vrf int) error {
	if !p.ipv6.isOpen {
		return nil
	}
	return bindToDevice(p.ipv6.fd, vrf)
}

// Set replaces the plan. Each packet follows either the old one or the new. Only
// the first call can fail.
func (p *Port) Set(plan *Plan) error {
	old := p.plan.Swap(plan)
	passOnState(old, plan)
	if old != nil {
		return nil
	}
	if err := p.worker.poll(p.main.fd, int32(p.number)); err != nil {
		return err
	}
	if !p.ipv6.isOpen {
		return nil
	}
	return p.worker.poll(p.ipv6.fd, ipv6Event|int32(p.number))
}

// CountKernelDrops counts the datagrams that the kernel has dropped at the sockets: those that it
// found damaged, and those that met a full buffer.
func (p *Port) CountKernelDrops() {
	if p.plan.Load() == nil {
		return
	}
	p.worker.mu.Lock()
	defer p.worker.mu.Unlock()
	p.main.countKernelDrops()
	p.ipv6.countKernelDrops()
}

// Close frees the port.
func (p *Port) Close() error {
	passOnState(p.plan.Load(), nil)
	err := errors.Join(p.main.close(), p.ipv6.close())
	p.plan.Store(nil)
	return err
}

func (s *portSocket) open(addr netip.Addr, vrf int) error {
	fd, err := bindUDP(netip.AddrPortFrom(addr, s.port.number), vrf,
		option{unix.SOL_IP, unix.IP_FREEBIND, 1}, // A link that flaps may take the address away for a moment.
		option{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1},
	)
	if err != nil {
		return err
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) // Without it, datagrams come one by one.

	s.port.worker.mu.Lock()
	defer s.port.worker.mu.Unlock()
	s.isOpen = true
	s.fd = fd
	s.drops = 0
	s.isShrunk = false
	return nil
}

// close frees the address and port at once, so that they can be bound again.
func (s *portSocket) close() error {
	if !s.isOpen {
		return nil
	}
	s.port.worker.mu.Lock()
	s.countKernelDrops()
	s.isOpen = false
	s.port.worker.mu.Unlock()
	s.port.worker.stopPolling(s.fd)
	return unix.Close(s.fd)
}

// countKernelDrops needs worker.mu.
func (s *portSocket) countKernelDrops() {
	plan := s.port.plan.Load()
	if !s.isOpen || plan == nil {
		return
	}
	if drops, ok := kernelDrops(s.fd); ok {
		s.port.worker.relay.dropUnseen(plan.state.BearerCounters, int(drops-s.drops))
		s.drops = drops
	}
}

// adjustBuffer gives a socket a small buffer from when it falls behind until it has been read empty. All
// UDP sockets of the host share one memory limit, which a flood on many ports would otherwise reach.
func (s *portSocket) adjustBuffer(isBehind, isEmpty bool) {
	const smallBuffer = 64 << 10
	switch {
	case isEmpty && s.isShrunk:
		growBuffer(s.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
		s.isShrunk = false
	case isBehind && !isEmpty && !s.isShrunk:
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, smallBuffer) // The large one still works.
		s.isShrunk = true
	}
}
