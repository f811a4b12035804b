package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

var (
	// ErrInvalid means that a bearer is malformed or past a limit.
	ErrInvalid = errors.New("invalid bearer")
	// ErrPortTaken means that another socket has the port.
	ErrPortTaken = errors.New("port is taken")
	// ErrNoResources means that the process is out of descriptors or memory.
	ErrNoResources = errors.New("out of resources")
)

// Engine forwards bearers. It is safe for concurrent use.
//
// Every bearer has a socket, even under XDP: it reserves the port, and takes the
// datagrams that XDP leaves to the kernel.
type Engine struct {
	log       *slog.Logger
	relay     *socket.Relay
	xdp       *xdp.Path      // nil in the socket engine.
	handover  *socket.Sender // Sends what XDP hands over.
	watcher   *route.Watcher
	following sync.WaitGroup

	mu       sync.Mutex
	resolver *route.Resolver
	bearers  map[uint16]*bearer
	exits    map[route.Destination]*exit
}

type bearer struct {
	spec  *Bearer
	port  *socket.Port
	exits []*exit // One per leg.
	// degraded is set while XDP has no plan for the port, so sockets do all the work.
	degraded bool
}

// Kind returns XDP or Socket.
func (e *Engine) Kind() Kind {
	if e.xdp != nil {
		return XDP
	}
	return Socket
}

// Put starts forwarding a port, or changes how it is forwarded. When it returns,
// the next packet follows b. A leg that cannot send yet is no error: it starts
// by itself once it can, and [Engine.Down] says why it has not.
func (e *Engine) Put(port uint16, b Bearer) error {
	if err := b.Validate(); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	b.Senders, b.Legs = slices.Clone(b.Senders), slices.Clone(b.Legs)
	e.mu.Lock()
	defer e.mu.Unlock()
	live := e.bearers[port]
	if live == nil {
		listener, err := e.relay.Listen(port)
		switch {
		case errors.Is(err, unix.EADDRINUSE):
			return fmt.Errorf("%w: %w", ErrPortTaken, err)
		case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE), errors.Is(err, unix.ENOMEM), errors.Is(err, unix.ENOBUFS):
			return fmt.Errorf("%w: %w", ErrNoResources, err)
		case err != nil:
			return err
		}
		live = &bearer{port: listener}
		e.bearers[port] = live
	} else if live.spec.Equal(&b) {
		return nil
	}
	old := live.exits
	live.spec, live.exits = &b, e.acquireExits(b.Legs)
	releaseExits(old)
	e.install(port, live)
	return nil
}

// install gives both paths the bearer's plan, with the routes as they are now.
func (e *Engine) install(port uint16, b *bearer) {
	slow := &socket.Plan{Bearer: b.spec, Exits: make([]socket.Exit, len(b.exits))}
	fast := xdp.Plan{Bearer: b.spec, Exits: make([]xdp.Exit, len(b.exits))}
	for i, x := range b.exits {
		if fast.Exits[i].Hop = x.hop; x.hop.Down != "" {
			continue
		}
		fast.Exits[i].SourcePort = x.output.SourcePort()
		slow.Exits[i] = socket.Exit{Output: x.output, Index: x.hop.Index}
		if to := b.spec.Legs[i].Tunnel; to.IsValid() {
			slow.Exits[i].To = net.UDPAddrFromAddrPort(to)
		}
	}
	b.port.Set(slow)
	if e.xdp == nil {
		return
	}
	fast.Finish = func(legs forward.LegSet, payload []byte) { e.handover.Send(slow, legs, [][]byte{payload}) }
	err := e.xdp.Put(port, fast)
	if err != nil && !b.degraded {
		e.log.Error("bearer is forwarded by sockets until XDP takes it", "port", port, "error", err)
	}
	b.degraded = err != nil
}

// Down returns, for each leg of the port's bearer that cannot send, the reason.
func (e *Engine) Down(port uint16) (reasons []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if b := e.bearers[port]; b != nil {
		for _, x := range b.exits {
			if x.hop.Down != "" {
				reasons = append(reasons, x.hop.Down)
			}
		}
	}
	return reasons
}

// Remove stops forwarding a port and frees it. An unknown port is no error.
func (e *Engine) Remove(port uint16) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return nil
	}
	if e.xdp != nil {
		if err := e.xdp.Remove(port); err != nil {
			return err
		}
	}
	delete(e.bearers, port)
	releaseExits(b.exits)
	return b.port.Close()
}

// Stats is the state of an engine.
type Stats struct {
	Bearers int
	// Legs counts the legs that each path serves, and LegsDown those that cannot send.
	Legs     map[Kind]int
	LegsDown int
	// Packets counts by the path that did the work.
	Packets map[Kind]Counters
}

// Stats returns the state now.
func (e *Engine) Stats() (Stats, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	s := Stats{Bearers: len(e.bearers), Legs: map[Kind]int{XDP: 0, Socket: 0}, Packets: map[Kind]Counters{Socket: e.relay.Counters()}}
	for _, x := range e.exits {
		switch {
		case x.hop.Down != "":
			s.LegsDown += x.legs
		case x.hop.Direct():
			s.Legs[XDP] += x.legs
		default:
			s.Legs[Socket] += x.legs
		}
	}
	var err error
	if e.xdp != nil {
		s.Packets[XDP], err = e.xdp.Counters()
	}
	return s, err
}

// Close stops the engine. If XDP is pinned, it goes on serving the legs that it
// can serve alone.
func (e *Engine) Close() (err error) {
	if e.watcher != nil {
		err = e.watcher.Close()
	}
	e.following.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.xdp != nil {
		err = errors.Join(err, e.xdp.Close())
	}
	err = errors.Join(err, e.relay.Close())
	for _, b := range e.bearers {
		err = errors.Join(err, b.port.Close())
	}
	for _, x := range e.exits {
		err = errors.Join(err, x.close())
	}
	if e.resolver != nil {
		e.resolver.Close()
	}
	return err
}
