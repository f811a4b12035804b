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
	"github.com/msf-gateway/msf/dataplane/internal/nic"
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
	options   Options
	log       *slog.Logger
	relay     *socket.Relay
	xdp       *xdp.Path    // nil in the socket engine.
	remains   *xdp.Remains // What the socket engine has yet to take over from.
	watcher   *route.Watcher
	following sync.WaitGroup
	// whySockets is why this is the socket engine, if it is.
	whySockets string

	// attaching is held while programs are attached. It is taken before mu.
	attaching sync.Mutex

	mu           sync.Mutex
	resolver     *route.Resolver
	inspector    *nic.Inspector
	bearers      map[uint16]*bearer
	destinations map[destinationKey]*destination
	exits        map[exitKey]*exit
	// portClasses is the division by which the exits are kept, and neighbours has their next hops.
	portClasses route.PortClasses
	neighbours  map[route.Neighbour]bool
	ingress     ingress
	needs       xdp.Needs
	// probes says which NICs took a frame, on a kernel that does not tell.
	probes map[probeKey]bool
	// lost counts the copies that were lost after XDP.
	lost uint64
	// knowsAllBearers is set by [Engine.TakeOver].
	knowsAllBearers bool
	// distrustsInherited means that an earlier engine's program is to go before all bearers are known.
	distrustsInherited bool
	closed             bool
}

type bearer struct {
	version *forward.Version
	port    *socket.Port
	exits   []*exit // One per leg.
	// notInXDP says why XDP has no plan for the port, so that sockets do all the work.
	notInXDP string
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
	if !e.inRange(port) {
		return fmt.Errorf("%w: port %d is outside %d-%d", ErrInvalid, port, e.options.Ports[0], e.options.Ports[1])
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return net.ErrClosed
	}
	// A change that was made before this call must count for it.
	refreshed := e.follow(ifChanged)
	live := e.bearers[port]
	if live == nil {
		listener, err := e.relay.Listen(port, e.ingress.vrf)
		if err != nil {
			return classify(err)
		}
		live = &bearer{port: listener, version: &forward.Version{Account: e.newAccount(port)}}
		e.bearers[port] = live
	} else if live.version.Equal(&b) {
		return nil
	}
	exits, fresh := e.acquireExits(&b)
	e.resolveFresh(fresh)
	releaseExits(live.exits, live.version.Legs)
	live.version = live.version.Next(b)
	live.exits = exits
	if err := live.port.Set(e.install(port, live)); err != nil {
		return errors.Join(classify(err), e.remove(port, live))
	}
	if refreshed || slices.ContainsFunc(fresh, (*exit).usesBond) || slices.ContainsFunc(exits, (*exit).waitsForProgram) {
		e.watcher.Wake() // The NICs' programs and the list of bonds are for the other goroutine to change.
	}
	return nil
}

func (e *Engine) inRange(port uint16) bool {
	return e.options.Ports[0] <= port && port <= e.options.Ports[1]
}

func classify(err error) error {
	errno, _ := errors.AsType[unix.Errno](err)
	switch errno {
	case unix.EADDRINUSE:
		return fmt.Errorf("%w: %w", ErrPortTaken, err)
	case unix.EMFILE, unix.ENFILE, unix.ENOMEM, unix.ENOBUFS, unix.ENOSPC:
		return fmt.Errorf("%w: %w", ErrNoResources, err)
	}
	return err
}

func (e *Engine) newAccount(port uint16) forward.Account {
	if e.xdp == nil {
		return forward.NewAccount()
	}
	account := e.xdp.Account(port)
	account.Reset()
	return account
}

// install gives XDP the bearer's plan, with the routes as they are now, and returns
// the plan for its socket.
func (e *Engine) install(port uint16, b *bearer) *socket.Plan {
	var slowExits [forward.MaxLegs]socket.Exit
	fast := xdp.Plan{Version: b.version, Exits: make([]xdp.Exit, len(b.exits))}
	for i, x := range b.exits {
		fast.Exits[i] = xdp.Exit{Hop: &x.hop, SourcePort: x.flow.SourcePort}
		if x.hop.Down == "" {
			slowExits[i] = socket.Exit{Output: x.destination.output, Index: int32(x.hop.Index), MTU: int32(x.hop.MTU), InVRF: x.hop.InVRF}
		}
	}
	slow := b.port.NewPlan(b.version, slowExits[:])
	if e.xdp == nil {
		return slow
	}
	fast.Finish = slow.HandOver
	why := e.incomingProtection(port, b)
	if why != "" {
		e.xdp.Remove(port)
	} else if err := e.xdp.Put(port, fast); err != nil {
		why = err.Error()
	}
	if why != "" && b.notInXDP == "" {
		e.log.Warn("bearer is forwarded by sockets, not XDP", "port", port, "why", why)
	}
	b.notInXDP = why
	return slow
}

// Down returns, for each leg of the port's bearer that cannot send, the reason.
func (e *Engine) Down(port uint16) (reasons []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b != nil {
		for _, x := range b.exits {
			if x.hop.Down != "" {
				reasons = append(reasons, x.hop.Down)
			}
		}
	}
	return reasons
}

// Remove stops forwarding a port, even an inherited one, and frees it. An unknown port is no error.
func (e *Engine) Remove(port uint16) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b != nil {
		return e.remove(port, b)
	}
	e.unpoint(port)
	return nil
}

func (e *Engine) remove(port uint16, b *bearer) error {
	e.unpoint(port)
	delete(e.bearers, port)
	releaseExits(b.exits, b.version.Legs)
	return b.port.Close()
}

// Close stops the engine. If XDP is pinned, it goes on serving the legs that it
// can serve alone.
func (e *Engine) Close() (err error) {
	e.mu.Lock()
	again := e.closed
	e.closed = true
	e.mu.Unlock()
	if again {
		return nil
	}
	if e.watcher != nil {
		e.watcher.Wake()
	}
	e.following.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.xdp != nil {
		e.follow(ifChanged) // XDP may be held back, and nothing would release it later.
	}
	if e.watcher != nil {
		err = e.watcher.Close()
	}
	// The relay goes before XDP, since it counts in XDP's memory.
	if e.relay != nil {
		err = errors.Join(err, e.relay.Close())
	}
	for _, b := range e.bearers {
		err = errors.Join(err, b.port.Close())
	}
	clear(e.bearers)
	if e.xdp != nil {
		err = errors.Join(err, e.xdp.Close())
	}
	for _, d := range e.destinations {
		err = errors.Join(err, d.close())
	}
	if e.resolver != nil {
		e.resolver.Close()
	}
	if e.inspector != nil {
		e.inspector.Close()
	}
	return errors.Join(err, e.remains.Close())
}
