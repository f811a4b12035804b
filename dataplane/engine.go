package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/dropwatch"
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
	options Options
	log     *slog.Logger
	relay   *socket.Relay
	// xdp is nil in the socket engine, and whySockets then says why.
	xdp        *xdp.Path
	whySockets string
	// oldPins is the XDP forwarding that the socket engine has yet to take over from, or nil.
	oldPins    *xdp.OldPins
	watcher    *route.Watcher
	reconciler sync.WaitGroup

	// attaching is held while programs are attached. It is taken before mu.
	attaching sync.Mutex

	mu           sync.Mutex
	resolver     *route.Resolver
	inspector    *nic.Inspector
	bearers      map[uint16]*bearer
	destinations map[destinationKey]*destination
	exits        map[exitKey]*exit
	// taps has the ports that are being captured.
	taps map[uint16]*portTap
	// portClasses says which destination ports may share an exit.
	portClasses route.PortClasses
	// neighbours has the next hops of the exits.
	neighbours map[route.Neighbour]bool
	ingress    ingress
	ingress6   ingress6
	needs      xdp.Needs
	// probes says which NICs took a frame, on a kernel that does not report what drivers can do.
	probes map[probeKey]bool
	// lostCopies counts the copies that were lost after XDP.
	lostCopies uint64
	findings   findingsState
	// knowsAllBearers is set by [Engine.TakeOver].
	knowsAllBearers bool
	// mustTakeOverEarly means that an earlier engine's program is to go before all bearers are known.
	mustTakeOverEarly bool
	closed            bool
}

// bearer is a [Bearer] that is being forwarded.
type bearer struct {
	version *forward.Version
	port    *socket.Port
	// exits has one element for each leg.
	exits []*exit
	// whyNotInXDP says why XDP has no plan for the port, so that sockets do all the work.
	whyNotInXDP string
	// isTakenAtAddr6 means that another program had the port at [Options.Addr6], at the last attempt.
	isTakenAtAddr6 bool
	// drops is nil until one of its packets is dropped.
	drops *dropwatch.Bearer
	// sentSeen has what the leg in each slot had sent at the last look. It is nil until ICMP gives cause for one.
	sentSeen *[forward.MaxLegs]uint32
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
	// A change of the host that was made before this call must count for it.
	reconciled := e.reconcile(ifChanged)

	live := e.bearers[port]
	isNew := live == nil
	if isNew {
		listener, err := e.listen(port)
		if err != nil {
			return classify(err)
		}
		live = &bearer{port: listener, version: &forward.Version{State: e.newState(port)}}
		e.bearers[port] = live
	}
	opened6 := e.listen6(live)
	if !isNew && opened6 {
		e.ingress6.portsChanged = true
	}
	if !isNew && !opened6 && live.version.Equal(&b) {
		return nil
	}

	e.markIfFaulty(port, live)
	exits, newExits := e.acquireExits(&b)
	e.resolveNewExits(newExits)
	releaseExits(live.exits, live.version.Legs)
	before := live.version
	live.version = before.Next(b)
	live.exits = exits
	socketPlan := e.install(port, live)
	if err := live.port.Set(socketPlan); err != nil {
		return errors.Join(classify(err), e.remove(port, live))
	}

	if !isNew {
		e.forgetRefusals(port, live, &before.Bearer)
		e.findings.mustCountLegs = true
	}
	e.markIfFaulty(port, live)

	// The NICs' programs and the list of bonds are for reconcileLoop to change.
	hasNewBond := slices.ContainsFunc(newExits, (*exit).usesBond)
	waitsForProgram := slices.ContainsFunc(exits, (*exit).waitsForProgram)
	if reconciled || hasNewBond || waitsForProgram {
		e.watcher.Wake()
	}
	return nil
}

func (e *Engine) inRange(port uint16) bool {
	return e.options.Ports[0] <= port && port <= e.options.Ports[1]
}

// classify wraps a system error in the one of this package's errors that fits it.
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

func (e *Engine) newState(port uint16) forward.State {
	if e.xdp == nil {
		return forward.NewState()
	}
	state := e.xdp.State(port)
	state.Reset()
	return state
}

// install gives XDP the bearer's plan, with the routes as they are now, and returns
// the plan for its socket.
func (e *Engine) install(port uint16, b *bearer) *socket.Plan {
	e.updateTap(port, b)
	var socketExits [forward.MaxLegs]socket.Exit
	for i, x := range b.exits {
		socketExits[i] = x.forSockets()
	}
	socketPlan := b.port.NewPlan(b.version, socketExits[:])
	if e.xdp == nil {
		return socketPlan
	}

	whyNot := e.installInXDP(port, b, socketPlan)
	if whyNot != "" && b.whyNotInXDP == "" {
		e.log.Warn("bearer is forwarded by sockets, not XDP", "port", port, "why", whyNot)
	}
	b.whyNotInXDP = whyNot
	return socketPlan
}

// installInXDP returns why XDP leaves the whole bearer to its socket, or "".
func (e *Engine) installInXDP(port uint16, b *bearer, socketPlan *socket.Plan) (whyNot string) {
	whyIPsec := e.incomingIPsec(port, b)
	if whyIPsec != "" {
		e.xdp.Remove(port)
		return whyIPsec
	}

	plan := xdp.Plan{Version: b.version, Exits: make([]xdp.Exit, len(b.exits)), HandOver: socketPlan.HandOver}
	plan.TakesAddr6 = b.port.IsOpen6()
	for i, x := range b.exits {
		plan.Exits[i] = xdp.Exit{Hop: &x.hop, SourcePort: x.flow.SourcePort}
	}
	if err := e.xdp.Put(port, plan); err != nil {
		return err.Error()
	}
	return ""
}

// Down returns, for each leg of the port's bearer that cannot send, the reason.
func (e *Engine) Down(port uint16) (reasons []string) {
	e.mu.Lock()
	defer e.mu.Unlock()

	b := e.bearers[port]
	if b == nil {
		return nil
	}
	for _, x := range b.exits {
		if x.hop.Down != "" {
			reasons = append(reasons, x.hop.Down)
		}
	}
	return reasons
}

// Remove stops forwarding a port, even an inherited one, and frees it. An unknown port is no error.
func (e *Engine) Remove(port uint16) error {
	e.mu.Lock()
	defer e.mu.Unlock()

	b := e.bearers[port]
	if b == nil {
		e.removeFromXDP(port)
		return nil
	}
	return e.remove(port, b)
}

func (e *Engine) remove(port uint16, b *bearer) error {
	e.stopCaptures(port)
	e.removeFromXDP(port)
	delete(e.bearers, port)
	e.forgetFindings(port)
	releaseExits(b.exits, b.version.Legs)
	return b.port.Close()
}

// Close stops the engine. If XDP is pinned, it goes on serving the legs that it
// can serve alone.
func (e *Engine) Close() error {
	e.mu.Lock()
	wasClosed := e.closed
	e.closed = true
	e.mu.Unlock()
	if wasClosed {
		return nil
	}

	if e.watcher != nil {
		e.watcher.Wake()
	}
	close(e.findings.stop)
	e.reconciler.Wait()

	e.mu.Lock()
	defer e.mu.Unlock()
	if e.xdp != nil {
		e.reconcile(ifChanged) // XDP may be paused, and nothing would resume it later.
	}
	return e.closeParts()
}

// closeParts also serves an engine that failed to open, and so lacks some of them.
func (e *Engine) closeParts() error {
	for port := range e.taps {
		e.stopCaptures(port)
	}
	var errs []error
	if e.watcher != nil {
		errs = append(errs, e.watcher.Close())
	}
	// The relay goes before XDP, since it counts in XDP's memory.
	if e.relay != nil {
		errs = append(errs, e.relay.Close())
	}
	for _, b := range e.bearers {
		errs = append(errs, b.port.Close())
	}
	clear(e.bearers)
	if e.xdp != nil {
		errs = append(errs, e.xdp.Close())
	}
	for _, d := range e.destinations {
		errs = append(errs, d.close())
	}
	if e.resolver != nil {
		e.resolver.Close()
	}
	if e.inspector != nil {
		e.inspector.Close()
	}
	errs = append(errs, e.findings.probeSockets.Close(), e.oldPins.Close())
	return errors.Join(errs...)
}
