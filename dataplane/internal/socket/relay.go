// Package socket forwards bearers through ordinary sockets. It receives and sends
// in batches, lets the kernel merge and split datagrams (GRO and GSO), and
// allocates nothing for a packet.
package socket

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

const maxWorkers = 8

// Relay receives on the ports of one address. Each port belongs to one worker,
// which keeps a bearer's packets in order.
type Relay struct {
	addr    netip.Addr
	workers []*worker
	running sync.WaitGroup

	received, sent forward.Meter
	dropped        [len(forward.Drops{})]atomic.Uint64
	fragmentID     atomic.Uint32
}

func (r *Relay) drop(ledger *forward.Ledger, reason forward.Reason, n int) {
	if n > 0 {
		r.dropped[reason].Add(uint64(n))
		ledger.Dropped[reason].Add(uint64(n))
	}
}

// Open starts a relay with no ports. It fails if addr is not this host's.
func Open(addr netip.Addr) (*Relay, error) {
	probe, err := bindUDP(netip.AddrPortFrom(addr, 0))
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return nil, fmt.Errorf("%s is not an address of this host: %w", addr, unix.EADDRNOTAVAIL)
	} else if err != nil {
		return nil, fmt.Errorf("bind %s: %w", addr, err)
	}
	if err := unix.Close(probe); err != nil {
		return nil, err
	}
	r := &Relay{addr: addr}
	r.fragmentID.Store(rand.Uint32())
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		w, err := newWorker(r)
		if err != nil {
			return nil, errors.Join(err, r.Close())
		}
		r.workers = append(r.workers, w)
		r.running.Go(w.run)
	}
	return r, nil
}

// Counters returns the packets so far.
func (r *Relay) Counters() forward.Counters {
	c := forward.Counters{Received: r.received.Read(), Sent: r.sent.Read()}
	for i := range c.Dropped {
		c.Dropped[i] = r.dropped[i].Load()
	}
	return c
}

// Close stops the workers. Ports are closed by their owners.
func (r *Relay) Close() (err error) {
	for _, w := range r.workers {
		err = errors.Join(err, w.stop())
	}
	r.running.Wait()
	for _, w := range r.workers {
		err = errors.Join(err, w.close())
	}
	return err
}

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
	return &Port{number: number, fd: fd, worker: r.workers[int(number)%len(r.workers)]}, nil
}

// Set replaces the plan. Each packet follows either the old one or the new. Only
// the first call can fail.
func (p *Port) Set(plan *Plan) error {
	if p.plan.Swap(plan) == nil {
		return p.worker.add(p)
	}
	return nil
}

// Close frees the port.
func (p *Port) Close() error {
	p.worker.remove(p)
	return unix.Close(p.fd)
}
