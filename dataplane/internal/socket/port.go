package socket

import (
	"fmt"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Port is one bearer's socket.
type Port struct {
	worker *worker
	// plan is nil while the port is not served. While it is, drops needs worker.mu.
	plan atomic.Pointer[Plan]
	fd   int
	// drops is the kernel's count for the socket, as last seen.
	drops  uint32
	number uint16
	// isReady means that it is among some readyPorts. It belongs to the worker's goroutine.
	isReady bool
	// isShrunk means that it has the small buffer. While the port is served, it needs worker.mu.
	isShrunk bool
}

// Listen binds a port of the range that is not open, in a VRF unless that is 0. What arrives
// waits until [Port.Set] is called.
func (r *Relay) Listen(number uint16, vrf int) (*Port, error) {
	fd, err := bindUDP(netip.AddrPortFrom(r.addr, number), vrf,
		option{unix.SOL_IP, unix.IP_FREEBIND, 1}, // A link that flaps may take the address away for a moment.
		option{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1},
	)
	if err != nil {
		return nil, fmt.Errorf("bind port %d: %w", number, err)
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) // Without it, datagrams come one by one.
	p := r.port(number)
	p.fd = fd
	p.drops = 0
	p.isShrunk = false
	return p, nil
}

// adjustBuffer gives a port a small buffer from when it falls behind until it has been read empty. All
// UDP sockets of the host share one memory limit, which a flood on many ports would otherwise reach.
func (p *Port) adjustBuffer(isBehind, isEmpty bool) {
	const smallBuffer = 64 << 10
	switch {
	case isEmpty && p.isShrunk:
		growBuffer(p.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
		p.isShrunk = false
	case isBehind && !isEmpty && !p.isShrunk:
		_ = unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, smallBuffer) // The large one still works.
		p.isShrunk = true
	}
}

// MoveToVRF has the port receive in another VRF, or with 0 in none.
func (p *Port) MoveToVRF(vrf int) error { return bindToDevice(p.fd, vrf) }

// Set replaces the plan. Each packet follows either the old one or the new. Only
// the first call can fail.
func (p *Port) Set(plan *Plan) error {
	old := p.plan.Swap(plan)
	passOnState(old, plan)
	if old != nil {
		return nil
	}
	return p.worker.poll(p.fd, int32(p.number))
}

// CountKernelDrops counts the datagrams that the kernel has dropped at the socket: those that it
// found damaged, and those that met a full buffer.
func (p *Port) CountKernelDrops() {
	if p.plan.Load() == nil {
		return
	}
	p.worker.mu.Lock()
	defer p.worker.mu.Unlock()
	plan := p.plan.Load()
	if plan == nil {
		return // It was closed meanwhile.
	}
	if drops, ok := kernelDrops(p.fd); ok {
		p.worker.relay.countDrop(plan.state.BearerCounters, forward.DropReceiveFailed, int(drops-p.drops))
		p.drops = drops
	}
}

// Close frees the port. That also takes it out of the epoll set.
func (p *Port) Close() error {
	passOnState(p.plan.Load(), nil)
	p.CountKernelDrops()
	p.worker.mu.Lock()
	p.plan.Store(nil)
	p.worker.mu.Unlock()
	return unix.Close(p.fd)
}
