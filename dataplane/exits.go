package dataplane

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/dropwatch"
	"github.com/msf-gateway/msf/dataplane/internal/farend"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
)

const (
	// neighbourWait is how long a new destination's first bearer waits for ARP, so
	// that its first packet can take XDP.
	neighbourWait = 250 * time.Millisecond
	// exitLinger keeps an unused exit resolved for the next bearer.
	exitLinger = time.Minute
)

// destinationKey is a host and the address to send from, if one is given, or else an interface.
type destinationKey struct {
	host, source netip.Addr
	device       string
}

func (k destinationKey) isMulticast() bool { return !k.host.IsValid() }

// destination is what one socket sends to.
type destination struct {
	destinationKey
	// output is nil until it can be opened.
	output *socket.Output
	// exits counts those that use it.
	exits int
	// loggedState is the state that was last logged for any of its exits.
	loggedState string
	// lastLink is the latest [exitPath.link] of any of its exits, for a new one to start with.
	lastLink usedLink
	// far is nil unless ICMP says that something is wrong.
	far *farend.Host
	// sendFailures are the copies that output has refused, and sendFinding says so.
	sendFailures dropwatch.Series
	sendFinding  evidence.Finding
	// loggedFinding is the last that was logged for any of its exits.
	loggedFinding evidence.Finding
}

func (d *destination) String() string {
	if d.isMulticast() {
		return "interface " + d.device
	}
	return d.host.String()
}

// open opens the destination's socket, unless it is open.
func (d *destination) open() (err error) {
	if d.output != nil {
		return nil
	}
	if d.isMulticast() {
		d.output, err = socket.NewMulticastOutput()
	} else {
		d.output, err = socket.NewTunnelOutput(d.host, d.source)
	}
	return err
}

// flow returns how the kernel sees the datagrams of a tunnel's socket, which it opens if need be.
func (d *destination) flow(view *route.View) (route.Flow, error) {
	if err := d.open(); err != nil {
		return route.Flow{}, err
	}
	return d.output.Flow(view)
}

func (d *destination) close() error {
	if d.output == nil {
		return nil
	}
	return d.output.Close()
}

// exitKey is all of a leg that can matter to its route.
type exitKey struct {
	destinationKey
	ports route.PortRange
	dscp  uint8
}

// exit is the way out for all the legs that the host treats alike.
type exit struct {
	exitKey
	destination *destination
	// flow is the packet that the kernel was asked about, and route its answer.
	flow  route.Flow
	route route.Route
	hop   route.Hop
	// needsProgram means that XDP could send this way if the NIC had a program.
	needsProgram bool
	// rerouted means that it has moved from one working interface to another.
	rerouted bool

	path exitPath
	// nextHop is that of its route, even where hop names none because the stack may go another way.
	nextHop  route.Neighbour
	findings exitFindings

	// legs counts the legs that use it, and plainLegs those of them that XDP could serve.
	legs, plainLegs int
	lastReleased    time.Time
}

// forSockets returns the exit as the socket path needs it. That is zero while it is down.
func (x *exit) forSockets() socket.Exit {
	if x.hop.Down != "" {
		return socket.Exit{}
	}
	return socket.Exit{
		Output: x.destination.output,
		Index:  int32(x.hop.Index),
		MTU:    int32(x.hop.MTU),
		InVRF:  x.hop.InVRF,
	}
}

func (x *exit) waitsForProgram() bool { return x.needsProgram && x.plainLegs > 0 }

func (x *exit) usesBond() bool { return x.hop.LowerDev.Bond != 0 && x.hop.SuitsXDP() }

func (e *Engine) keyOf(leg Leg, treatment Treatment) exitKey {
	if !leg.Tunnel.IsValid() {
		return exitKey{destinationKey: destinationKey{device: leg.Interface}}
	}
	class, _ := treatment.Class()
	return exitKey{
		destinationKey: destinationKey{host: leg.Tunnel.Addr(), source: leg.Source},
		ports:          e.portClasses.Of(leg.Tunnel.Port()),
		dscp:           class >> 2,
	}
}

// acquireExits returns an exit for each leg, and those among them that are new. The new ones are not resolved yet.
func (e *Engine) acquireExits(b *Bearer) (exits, newExits []*exit) {
	exits = make([]*exit, len(b.Legs))
	for i, leg := range b.Legs {
		key := e.keyOf(leg, b.Treatment)
		x := e.exits[key]
		if x == nil {
			x = e.addExit(key)
			newExits = append(newExits, x)
		}
		x.legs++
		if leg.Plain() {
			x.plainLegs++
		}
		exits[i] = x
	}
	return exits, newExits
}

func (e *Engine) addExit(key exitKey) *exit {
	d := e.destinations[key.destinationKey]
	if d == nil {
		d = &destination{destinationKey: key.destinationKey}
		e.destinations[key.destinationKey] = d
	}
	d.exits++
	x := &exit{exitKey: key, destination: d}
	e.exits[key] = x
	return x
}

func releaseExits(exits []*exit, legs []Leg) {
	for i, x := range exits {
		x.legs--
		if legs[i].Plain() {
			x.plainLegs--
		}
		x.lastReleased = time.Now()
	}
}

func (e *Engine) dropIdleExits() {
	for key, x := range e.exits {
		if x.legs > 0 || time.Since(x.lastReleased) <= exitLinger {
			continue
		}
		delete(e.exits, key)
		x.destination.exits--
		if x.destination.exits == 0 {
			_ = x.destination.close() // Nothing is waiting to be written.
			delete(e.destinations, key.destinationKey)
		}
	}
}

// resolveNewExits finds the hops of new exits. It waits a moment for the next hop of one that is
// the first to go there, but not again for a neighbour that has failed to answer before.
func (e *Engine) resolveNewExits(exits []*exit) {
	if len(exits) == 0 {
		return
	}

	var resolving []*exit
	scan := e.newScan(route.ConfirmNeighbours)
	for _, x := range exits {
		scan.resolve(x, true)
		isNewNeighbour := !e.neighbours[x.hop.Neighbour()]
		if x.hop.Resolving && isNewNeighbour {
			resolving = append(resolving, x)
		}
	}

	deadline := time.Now().Add(neighbourWait)
	for _, x := range resolving {
		e.awaitNeighbour(x, deadline)
	}
	for _, x := range exits {
		e.neighbours[x.hop.Neighbour()] = true
		e.logExit(x)
	}
	e.examineNewExits(exits)
}

// awaitNeighbour looks at least once more, even if a dead neighbour of another exit has used up the time.
func (e *Engine) awaitNeighbour(x *exit, deadline time.Time) {
	for x.hop.Resolving {
		time.Sleep(time.Millisecond)
		e.newScan(route.ResolveNeighbours).resolve(x, false)
		if !time.Now().Before(deadline) {
			return
		}
	}
}

// logExit logs an exit's state, unless that was the last to be logged for its destination. Where
// each port has its own exit, thousands change together.
func (e *Engine) logExit(x *exit) {
	state := x.hop.Down + "/" + x.hop.WhySockets
	if x.destination.loggedState == state {
		return
	}
	x.destination.loggedState = state

	log := x.addAttributes(e.log)
	switch {
	case x.hop.Down != "":
		log.Warn("destination is down", "why", x.path.finding.Text)
	case e.xdp == nil || x.hop.SuitsXDP():
		log.Info("destination is up", "engine", e.Kind())
	case x.needsProgram:
		log.Info("destination is served by sockets for now", "why", x.hop.WhySockets)
	default:
		log.Warn("destination is served by sockets, not XDP", "why", x.hop.WhySockets)
	}
}

// addAttributes returns a logger that names the exit.
func (x *exit) addAttributes(log *slog.Logger) *slog.Logger {
	if x.isMulticast() {
		return log.With("to", x.device)
	}
	log = log.With("to", x.host)
	if x.ports != route.AllPorts {
		log = log.With("ports", x.ports.String())
	}
	if x.source.IsValid() {
		log = log.With("source", x.source)
	}
	if x.dscp != 0 {
		log = log.With("dscp", x.dscp)
	}
	return log
}
