package dataplane

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// hostScan is one look at the host. It asks the kernel each question once, however many exits have it.
type hostScan struct {
	engine *Engine
	view   *route.View
	flows  map[*destination]flowOrError
	nics   map[int]egressNIC
	// nextHops has those that [hostScan.noteNextHop] has found.
	nextHops map[route.Neighbour]route.NextHop
}

type flowOrError struct {
	flow route.Flow
	err  error
}

// egressNIC is a NIC, and whether XDP can send on it.
type egressNIC struct {
	nic.NIC
	// whySockets is empty if XDP can send on it.
	whySockets   string
	needsProgram bool
}

// probeKey names the state of a NIC in which a probe was made.
type probeKey struct {
	index   int
	program uint32
}

func (e *Engine) newScan(mode route.NeighbourMode) *hostScan {
	s := &hostScan{engine: e, flows: map[*destination]flowOrError{}, nics: map[int]egressNIC{}}
	s.nextHops = map[route.Neighbour]route.NextHop{}
	var check route.TransmitCheck
	if e.xdp != nil {
		check = func(link *route.Link) string { return s.egressNIC(link).whySockets }
	}
	s.view = e.resolver.NewView(mode, check)
	return s
}

// resolve brings an exit's hop up to date. Without lookUpRoute it relies on the route that the exit has.
func (s *hostScan) resolve(x *exit, lookUpRoute bool) {
	hop := s.hopOf(x, lookUpRoute)
	x.setHop(hop, s.nics[hop.LowerDev.Index])
	x.path = examinePath(s.view, x)
}

// setHop takes a new hop, and the NIC under it. A leg that a change of route has brought
// to a NIC is working there by sockets, so that NIC is not restarted for its sake.
func (x *exit) setHop(hop route.Hop, egress egressNIC) {
	hasMoved := x.hop.Index != 0 && x.hop.Index != hop.Index
	if hop.Down != "" {
		x.rerouted = false // There is nothing left to lose.
	} else if hasMoved {
		x.rerouted = true
	}

	x.hop = hop
	x.needsProgram = egress.needsProgram
	if x.needsProgram && x.rerouted && egress.RestartsLink() {
		x.needsProgram = false
		x.hop.WhySockets = egress.Name +
			" needs an XDP program, which would restart it under a call; list it in xdp.exits"
	}
}

func (s *hostScan) hopOf(x *exit, lookUpRoute bool) route.Hop {
	if x.isMulticast() {
		if err := x.destination.open(); err != nil {
			return route.Hop{Down: err.Error()}
		}
		return s.view.MulticastHop(x.device)
	}

	flow, err := s.flowOf(x)
	if err != nil {
		x.flow = route.Flow{}
		return route.Hop{Down: err.Error()}
	}
	if lookUpRoute || flow != x.flow {
		x.flow = flow
		x.route = s.view.Route(flow)
	}
	return s.view.TunnelHop(x.flow, x.route, x.hop)
}

// flowOf returns a packet that stands for all those of a tunnel's exit.
func (s *hostScan) flowOf(x *exit) (route.Flow, error) {
	found, known := s.flows[x.destination]
	if !known {
		found.flow, found.err = x.destination.flow(s.view)
		s.flows[x.destination] = found
	}
	flow := found.flow
	flow.To = netip.AddrPortFrom(x.host, x.ports.First)
	flow.DSCP = x.dscp
	return flow, found.err
}

// routesHaveDrifted looks up a few exits of each destination, chosen by the map's random order.
// That finds the changes that netlink does not announce, such as a path's MTU.
func (s *hostScan) routesHaveDrifted() bool {
	const sampleSize = 16
	sampled := map[*destination]int{}
	for _, x := range s.engine.exits {
		if !x.flow.To.IsValid() || sampled[x.destination] == sampleSize {
			continue
		}
		sampled[x.destination]++
		if s.view.Route(x.flow) != x.route {
			return true
		}
	}
	return false
}

func (s *hostScan) egressNIC(link *route.Link) egressNIC {
	egress, known := s.nics[link.Index]
	if !known {
		device := s.engine.inspector.Inspect(link)
		egress = s.engine.checkEgressNIC(device)
		s.nics[link.Index] = egress
	}
	return egress
}

// checkEgressNIC decides whether XDP may send on a NIC now.
func (e *Engine) checkEgressNIC(device nic.NIC) egressNIC {
	suspended := e.xdp.WhyCannotSend(device.Index)
	if suspended != "" {
		return egressNIC{NIC: device, whySockets: device.Name + ": " + suspended}
	}

	transmission, why := device.Transmission()
	egress := egressNIC{NIC: device, whySockets: why}
	switch transmission {
	case nic.NeedsProgram:
		refusal := e.xdp.AttachRefusal(device)
		if refusal != "" {
			egress.whySockets = refusal
		} else {
			egress.needsProgram = true
		}
	case nic.NeedsProbe:
		taken, err := e.probe(device)
		if err != nil {
			egress.whySockets = fmt.Sprintf("cannot tell whether %s sends XDP frames: %v", device.Name, err)
		} else if taken {
			egress.whySockets = ""
		}
	}
	return egress
}

// probe reports whether a NIC takes an XDP frame. It sends one only if the answer is not known.
func (e *Engine) probe(device nic.NIC) (taken bool, err error) {
	key := probeKey{index: device.Index, program: device.Program}
	if taken, known := e.probes[key]; known {
		return taken, nil
	}
	taken, err = e.xdp.Probe(device)
	if err != nil {
		return false, err
	}
	e.probes[key] = taken
	return taken, nil
}
