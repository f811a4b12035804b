// Package socket forwards bearers through ordinary sockets. It receives and sends
// in batches, lets the kernel merge and split datagrams (GRO and GSO), and
// allocates nothing for a packet.
//
// A packet takes these steps, and can be dropped at each. Every drop is a call of
// [Relay.countDrop] with one of the reasons in package forward.
//
//  1. worker.go reads it from its bearer's [Port]. port.go counts what the kernel dropped before that.
//  2. admit.go checks its sender, its age and the bearer's rate.
//  3. For legs with FEC, ROHC or SYNC, it waits in its server's backlog (backlog.go) for a processor
//     (processor.go), which takes it through stages.go and sync.go. What XDP hands over joins here.
//  4. replicate.go makes the copy for each leg, mapped and fragmented as needed.
//  5. send.go gives the copies to the kernel.
//
// scheduler.go divides the time of each worker and processor fairly among the servers.
// capture.go copies the packets of the bearers that are being captured.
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

// Relay receives on the ports of one address, and of an IPv6 address beside it. Each port belongs to
// one worker, which keeps a bearer's packets in order.
type Relay struct {
	addr netip.Addr
	// ports holds every port of the range, open or not, starting with the number first.
	ports      []Port
	first      uint16
	workers    []*worker
	processors []*processor
	// handovers sends the plain copies that XDP could not.
	handovers *processor
	running   sync.WaitGroup

	received, sent forward.AtomicTally
	dropped        [len(forward.Drops{})]atomic.Uint64
	fragmentID     atomic.Uint32
	// nextToCount is the index in ports at which [Relay.RecentCounters] goes on.
	nextToCount atomic.Int64
	// taps is nil while no bearer is being captured.
	taps atomic.Pointer[taps]
}

// countDrop counts n packets as dropped, for the socket path and for their bearer.
func (r *Relay) countDrop(counters *forward.BearerCounters, reason forward.Reason, n int) {
	if n > 0 {
		r.dropped[reason].Add(uint64(n))
		counters.Dropped(reason).Add(uint64(n))
	}
}

// Open starts a relay for a range of ports, with none open. It fails if addr is not this host's,
// in the VRF that is given.
func Open(addr netip.Addr, vrf int, ports [2]uint16) (*Relay, error) {
	probe, err := bindUDP(netip.AddrPortFrom(addr, 0), vrf)
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return nil, fmt.Errorf("%s is not an address of this host: %w", addr, unix.EADDRNOTAVAIL)
	}
	if err != nil {
		return nil, fmt.Errorf("bind %s: %w", addr, err)
	}
	if err := unix.Close(probe); err != nil {
		return nil, err
	}

	r := &Relay{addr: addr, first: ports[0], ports: make([]Port, int(ports[1]-ports[0])+1)}
	r.fragmentID.Store(rand.Uint32())
	r.handovers = newProcessor(r)
	r.running.Go(r.handovers.run)
	workers := min(runtime.GOMAXPROCS(0), maxWorkers)
	for range workers {
		w, err := newWorker(r, len(r.ports)/workers+1)
		if err != nil {
			return nil, errors.Join(err, r.Close())
		}
		r.workers = append(r.workers, w)
		r.running.Go(w.run)
		p := newProcessor(r)
		r.processors = append(r.processors, p)
		r.running.Go(p.run)
	}
	for i := range r.ports {
		r.ports[i].init(r.first+uint16(i), r.workers[i%len(r.workers)])
	}
	return r, nil
}

// Counters returns the packets so far. It makes a system call for each port.
func (r *Relay) Counters() forward.Counters {
	for i := range r.ports {
		r.ports[i].CountKernelDrops()
	}
	return r.KnownCounters()
}

// maxCountedAtOnce keeps [Relay.RecentCounters] to about a millisecond.
const maxCountedAtOnce = 1024

// RecentCounters is [Relay.Counters] with a bounded number of system calls. If there are more open ports, the
// calls take them in turn, so the kernel's drops at the others come later.
func (r *Relay) RecentCounters() forward.Counters {
	for _, port := range r.nextOpenPorts(maxCountedAtOnce) {
		port.CountKernelDrops()
	}
	return r.KnownCounters()
}

// nextOpenPorts returns up to limit open ports, starting after the last that it has returned.
func (r *Relay) nextOpenPorts(limit int) (open []*Port) {
	next := int(r.nextToCount.Load())
	for range r.ports {
		port := &r.ports[next]
		next = (next + 1) % len(r.ports)
		if port.plan.Load() != nil {
			open = append(open, port)
		}
		if len(open) == limit {
			break
		}
	}
	r.nextToCount.Store(int64(next))
	return open
}

// KnownCounters is [Relay.Counters] without the system calls, and so without the kernel's latest drops.
func (r *Relay) KnownCounters() forward.Counters {
	c := forward.Counters{Received: r.received.Read(), Sent: r.sent.Read()}
	for i := range c.Dropped {
		c.Dropped[i] = r.dropped[i].Load()
	}
	return c
}

func (r *Relay) port(number uint16) *Port { return &r.ports[number-r.first] }

// Close stops the workers. Ports are closed by their owners.
func (r *Relay) Close() error {
	err := r.stop()
	for _, w := range r.workers {
		err = errors.Join(err, w.close())
	}
	return err
}

// stop ends the relay's goroutines, and waits for them.
func (r *Relay) stop() (err error) {
	for _, w := range r.workers {
		err = errors.Join(err, w.stop())
	}
	for _, p := range r.processors {
		p.stop()
	}
	r.handovers.stop()
	r.running.Wait()
	return err
}
