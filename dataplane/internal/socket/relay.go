// Package socket forwards bearers through ordinary sockets, in batches.
package socket

import (
	"errors"
	"fmt"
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
	addr     netip.Addr
	workers  []*worker
	running  sync.WaitGroup
	counters counters
}

type counters struct {
	received, sent atomic.Uint64
	dropped        [len(forward.Counters{}.Dropped)]atomic.Uint64
}

func (c *counters) drop(reason forward.Reason, n int) { c.dropped[reason].Add(uint64(n)) }

// Open starts a relay with no ports. It fails if addr is not this host's.
func Open(addr netip.Addr) (*Relay, error) {
	probe, err := listenUDP(netip.AddrPortFrom(addr, 0))
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return nil, fmt.Errorf("%s is not an address of this host: %w", addr, unix.EADDRNOTAVAIL)
	} else if err != nil {
		return nil, err
	}
	if err := probe.Close(); err != nil {
		return nil, err
	}
	r := &Relay{addr: addr}
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		w, err := newWorker(r.NewSender())
		if err != nil {
			return nil, errors.Join(err, r.Close())
		}
		r.workers = append(r.workers, w)
		r.running.Go(w.run)
	}
	return r, nil
}

// NewSender returns a sender that counts with the relay.
func (r *Relay) NewSender() *Sender { return &Sender{counters: &r.counters} }

// Counters returns the packets so far.
func (r *Relay) Counters() forward.Counters {
	c := forward.Counters{Received: r.counters.received.Load(), Sent: r.counters.sent.Load()}
	for i := range c.Dropped {
		c.Dropped[i] = r.counters.dropped[i].Load()
	}
	return c
}

// Close stops the workers. Ports are closed by their owners.
func (r *Relay) Close() (err error) {
	for _, w := range r.workers {
		err = errors.Join(err, w.epoll.Close())
	}
	r.running.Wait()
	return err
}

// Port is one bearer's socket.
type Port struct {
	number uint16
	socket udpSocket
	worker *worker
	plan   atomic.Pointer[Plan]
}

// Listen binds a port. It forwards nothing until [Port.Set] is called.
func (r *Relay) Listen(number uint16) (*Port, error) {
	socket, err := listenUDP(netip.AddrPortFrom(r.addr, number))
	if err != nil {
		return nil, err
	}
	growBuffer(socket.raw, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	p := &Port{number: number, socket: socket, worker: r.workers[int(number)%len(r.workers)]}
	p.plan.Store(&Plan{Bearer: &forward.Bearer{}})
	if err := p.worker.add(p); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return p, nil
}

// Set replaces the plan. Each packet follows either the old one or the new.
func (p *Port) Set(plan *Plan) { p.plan.Store(plan) }

// Close frees the port.
func (p *Port) Close() error {
	p.worker.remove(p)
	return p.socket.Close()
}
