package dataplane

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
)

const (
	// neighbourWait is how long a new destination's first bearer waits for ARP, so
	// that its first packet can take XDP.
	neighbourWait = 250 * time.Millisecond
	// exitLinger keeps an unused destination resolved for the next bearer.
	exitLinger = time.Minute
)

// exit is the way to one destination, shared by all the legs that go there.
type exit struct {
	to       route.Destination
	hop      route.Hop
	output   *socket.Output
	legs     int
	released time.Time
}

func (x *exit) close() error {
	if x.output == nil {
		return nil
	}
	return x.output.Close()
}

func (e *Engine) acquireExits(legs []Leg) []*exit {
	exits := make([]*exit, len(legs))
	var fresh []*exit
	for i, leg := range legs {
		to := route.Destination{Addr: leg.Tunnel.Addr(), Interface: leg.Interface}
		x := e.exits[to]
		if x == nil {
			x = &exit{to: to}
			x.hop = e.resolve(x, true)
			e.exits[to], fresh = x, append(fresh, x)
		}
		x.legs++
		exits[i] = x
	}
	deadline := time.Now().Add(neighbourWait)
	for _, x := range fresh {
		// Each gets one more look, even if a dead neighbour before it used up the time.
		for patient := true; x.hop.Resolving && patient; patient = time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
			x.hop = e.resolve(x, false)
		}
		e.report(x)
	}
	return exits
}

func releaseExits(exits []*exit) {
	for _, x := range exits {
		x.legs--
		x.released = time.Now()
	}
}

func (e *Engine) resolve(x *exit, probe bool) route.Hop {
	var err error
	switch {
	case x.output != nil:
	case x.to.Addr.IsValid():
		x.output, err = socket.NewTunnelOutput(x.to.Addr)
	default:
		x.output, err = socket.NewMulticastOutput()
	}
	if err != nil {
		return route.Hop{Down: err.Error()}
	}
	return e.resolver.Resolve(x.to, x.hop, probe)
}

func (e *Engine) report(x *exit) {
	switch {
	case x.hop.Down != "":
		e.log.Warn("destination is down", "to", x.to.String(), "why", x.hop.Down)
	case x.hop.Indirect != "" && e.xdp != nil:
		e.log.Warn("destination is served by sockets, not XDP", "to", x.to.String(), "why", x.hop.Indirect)
	default:
		e.log.Info("destination is up", "to", x.to.String(), "engine", e.Kind())
	}
}
