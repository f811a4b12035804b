package dataplane

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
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

// destination is what one socket sends to.
type destination struct {
	destinationKey
	// output is nil until it can be opened.
	output *socket.Output
	exits  int
	// reported is the state that was last logged for any of its exits.
	reported string
}

func (d *destination) open() (err error) {
	switch {
	case d.output != nil:
	case d.host.IsValid():
		d.output, err = socket.NewTunnelOutput(d.host, d.source)
	default:
		d.output, err = socket.NewMulticastOutput()
	}
	return err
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

	// plainLegs counts those of its legs that XDP could serve.
	legs, plainLegs int
	released        time.Time
}

func (x *exit) waitsForProgram() bool { return x.needsProgram && x.plainLegs > 0 }

func (x *exit) usesBond() bool { return x.hop.Wire.Bond != 0 && x.hop.Direct() }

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
func (e *Engine) acquireExits(b *Bearer) (exits, fresh []*exit) {
	exits = make([]*exit, len(b.Legs))
	for i, leg := range b.Legs {
		key := e.keyOf(leg, b.Treatment)
		x := e.exits[key]
		if x == nil {
			x = e.addExit(key)
			fresh = append(fresh, x)
		}
		x.legs++
		if leg.Plain() {
			x.plainLegs++
		}
		exits[i] = x
	}
	return exits, fresh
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
		x.released = time.Now()
	}
}

func (e *Engine) dropIdleExits() {
	for key, x := range e.exits {
		if x.legs > 0 || time.Since(x.released) <= exitLinger {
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

// resolveFresh finds the way for new exits. It waits a moment for the next hop of one that is
// the first to go there, but not again for a neighbour that has failed to answer before.
func (e *Engine) resolveFresh(fresh []*exit) {
	if len(fresh) == 0 {
		return
	}
	var waiting []*exit
	first := e.newPass(route.ConfirmNeighbours)
	for _, x := range fresh {
		first.resolve(x, true)
		if x.hop.Resolving && !e.neighbours[x.hop.Neighbour()] {
			waiting = append(waiting, x)
		}
	}
	deadline := time.Now().Add(neighbourWait)
	for _, x := range waiting {
		// Each gets one more look, even if a dead neighbour before it used up the time.
		for patient := true; x.hop.Resolving && patient; patient = time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
			e.newPass(route.ResolveNeighbours).resolve(x, false)
		}
	}
	for _, x := range fresh {
		e.neighbours[x.hop.Neighbour()] = true
		e.report(x)
	}
}

// report logs an exit's state. Where each port has its own exit, thousands change together, and one speaks for all.
func (e *Engine) report(x *exit) {
	state := x.hop.Down + "/" + x.hop.Indirect
	if x.destination.reported == state {
		return
	}
	x.destination.reported = state
	log := x.describe(e.log)
	switch {
	case x.hop.Down != "":
		log.Warn("destination is down", "why", x.hop.Down)
	case e.xdp == nil || x.hop.Direct():
		log.Info("destination is up", "engine", e.Kind())
	case x.needsProgram:
		log.Info("destination is served by sockets for now", "why", x.hop.Indirect)
	default:
		log.Warn("destination is served by sockets, not XDP", "why", x.hop.Indirect)
	}
}

func (x *exit) describe(log *slog.Logger) *slog.Logger {
	if !x.host.IsValid() {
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
