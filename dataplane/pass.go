package dataplane

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// pass is one look at the host. It asks each question once, however many exits have it.
type pass struct {
	engine *Engine
	view   *route.View
	flows  map[*destination]flowOrFault
	nics   map[int]transmitter
}

type flowOrFault struct {
	flow route.Flow
	err  error
}

// transmitter is a NIC as a way out.
type transmitter struct {
	nic.NIC
	// why is empty if XDP can send on it.
	why          string
	needsProgram bool
}

// probeKey names the state of a NIC in which a probe was made.
type probeKey struct {
	index   int
	program uint32
}

func (e *Engine) newPass(mode route.NeighbourMode) *pass {
	p := &pass{engine: e, flows: map[*destination]flowOrFault{}, nics: map[int]transmitter{}}
	var check route.TransmitCheck
	if e.xdp != nil {
		check = func(link *route.Link) string { return p.transmitter(link).why }
	}
	p.view = e.resolver.NewView(mode, check)
	return p
}

// resolve brings an exit's hop up to date. Without lookUp it relies on the route that it has.
func (p *pass) resolve(x *exit, lookUp bool) {
	hop := p.hopOf(x, lookUp)
	x.setHop(hop, p.nics[hop.Wire.Index])
}

// setHop takes a new hop, and the NIC of its wire. A leg that a change of route has brought
// to a NIC is working there by sockets, so that NIC is not restarted for its sake.
func (x *exit) setHop(hop route.Hop, way transmitter) {
	if hop.Down != "" {
		x.rerouted = false // There is nothing left to lose.
	} else if x.hop.Index != 0 && x.hop.Index != hop.Index {
		x.rerouted = true
	}
	x.hop = hop
	x.needsProgram = way.needsProgram
	if x.needsProgram && x.rerouted && way.RestartsLink() {
		x.needsProgram = false
		x.hop.Indirect = fmt.Sprintf("%s needs an XDP program, which would restart it under a call; list it in xdp.exits", way.Name)
	}
}

func (p *pass) hopOf(x *exit, lookUp bool) route.Hop {
	if !x.host.IsValid() {
		if err := x.destination.open(); err != nil {
			return route.Hop{Down: err.Error()}
		}
		return p.view.MulticastHop(x.device)
	}
	flow, err := p.flowOf(x)
	if err != nil {
		x.flow = route.Flow{}
		return route.Hop{Down: err.Error()}
	}
	if lookUp || flow != x.flow {
		x.flow, x.route = flow, p.view.Route(flow)
	}
	return p.view.TunnelHop(x.flow, x.route, x.hop)
}

// flowOf returns a packet that stands for all those of a tunnel's exit.
func (p *pass) flowOf(x *exit) (route.Flow, error) {
	d := x.destination
	found, asked := p.flows[d]
	if !asked {
		found.err = d.open()
		if found.err == nil {
			found.flow, found.err = d.output.Flow(p.view)
		}
		p.flows[d] = found
	}
	flow := found.flow
	flow.To = netip.AddrPortFrom(x.host, x.ports.First)
	flow.DSCP = x.dscp
	return flow, found.err
}

// routesHaveDrifted looks up a few exits of each destination, chosen by the map's random order.
// That finds the changes that netlink does not announce, such as a path's MTU.
func (p *pass) routesHaveDrifted() bool {
	const sampleSize = 16
	sampled := map[*destination]int{}
	for _, x := range p.engine.exits {
		if !x.flow.To.IsValid() || sampled[x.destination] == sampleSize {
			continue
		}
		sampled[x.destination]++
		if p.view.Route(x.flow) != x.route {
			return true
		}
	}
	return false
}

func (p *pass) transmitter(link *route.Link) transmitter {
	t, known := p.nics[link.Index]
	if !known {
		t = p.engine.judgeTransmitter(p.engine.inspector.Inspect(link))
		p.nics[link.Index] = t
	}
	return t
}

func (e *Engine) judgeTransmitter(device nic.NIC) transmitter {
	if why := e.xdp.Refuses(device.Index); why != "" {
		return transmitter{NIC: device, why: device.Name + ": " + why}
	}
	transmission, why := device.Transmission()
	t := transmitter{NIC: device, why: why}
	switch transmission {
	case nic.NeedsProgram:
		refusal := e.xdp.Refusal(device)
		if refusal != "" {
			t.why = refusal
		} else {
			t.needsProgram = true
		}
	case nic.NeedsProbe:
		taken, err := e.probe(device)
		if err != nil {
			t.why = fmt.Sprintf("cannot tell whether %s sends XDP frames: %v", device.Name, err)
		} else if taken {
			t.why = ""
		}
	}
	return t
}

func (e *Engine) probe(device nic.NIC) (taken bool, err error) {
	key := probeKey{device.Index, device.Program}
	if taken, known := e.probes[key]; known {
		return taken, nil
	}
	if taken, err = e.xdp.Probe(device); err == nil {
		e.probes[key] = taken
	}
	return taken, err
}
