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
	number uint16
	fd     int
	worker *worker
	plan   atomic.Pointer[Plan]
	// drops is the kernel's count for the socket, as last seen. It needs worker.mu.
	drops uint32
}

// Listen binds a port. What arrives waits until [Port.Set] is called.
func (r *Relay) Listen(number uint16) (*Port, error) {
	// A link that flaps may take the address away for a moment.
	fd, err := bindUDP(netip.AddrPortFrom(r.addr, number), option{unix.SOL_IP, unix.IP_FREEBIND, 1})
	if err != nil {
		return nil, fmt.Errorf("bind port %d: %w", number, err)
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) // Without it, datagrams come one by one.
	return &Port{number: number, fd: fd, worker: r.workerOf(number)}, nil
}

// Set replaces the plan. Each packet follows either the old one or the new. Only
// the first call can fail.
func (p *Port) Set(plan *Plan) error {
	if p.plan.Swap(plan) != nil {
		return nil
	}
	p.enter(p)
	return p.worker.poll(p.fd, int32(p.number))
}

func (p *Port) enter(entry *Port) {
	p.worker.mu.Lock()
	defer p.worker.mu.Unlock()
	p.worker.relay.ports[p.number-p.worker.relay.first] = entry
}

// Audit counts the datagrams that the kernel has dropped at the socket: those that it
// found damaged, and those that met a full buffer.
func (p *Port) Audit() {
	p.worker.mu.Lock()
	defer p.worker.mu.Unlock()
	p.audit()
}

func (p *Port) audit() {
	if drops, ok := kernelDrops(p.fd); ok && p.plan.Load() != nil {
		p.worker.relay.drop(p.plan.Load().account.Ledger, forward.ReceiveFailed, int(drops-p.drops))
		p.drops = drops
	}
}

// Close frees the port. That also takes it out of the epoll set.
func (p *Port) Close() error {
	p.Audit()
	p.enter(nil)
	return unix.Close(p.fd)
}
