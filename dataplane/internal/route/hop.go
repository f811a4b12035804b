package route

import (
	"cmp"
	"fmt"
	"net/netip"
)

// Hop is the way out for a leg at one moment.
type Hop struct {
	// Down says why nothing can be sent. If it is set, nothing else is.
	Down string
	// WhySockets says why only the network stack, and not XDP, can send.
	WhySockets string
	// Resolving is set while the kernel is asking for the next hop's address.
	Resolving bool

	// Index and MTU are those of the outgoing interface.
	Index int
	MTU   int
	// InVRF means that the interface belongs to the flow's VRF.
	InVRF bool
	// MayLeaveElsewhere means that the stack may send by another interface after all.
	MayLeaveElsewhere bool
	// LowerDev is zero if the route or the kind of interface rules XDP out.
	LowerDev          LowerDev
	Source, Next      netip.Addr // Unicast only.
	LocalMAC, NextMAC [6]byte
}

// SuitsXDP reports whether XDP can send this way.
func (h Hop) SuitsXDP() bool { return h.Down == "" && h.WhySockets == "" }

// Neighbour returns the next hop of a tunnel.
func (h Hop) Neighbour() Neighbour { return Neighbour{Index: h.Index, Addr: h.Next} }

// MulticastHop returns the way onto the interface with a name. No route has a part in it.
func (v *View) MulticastHop(name string) Hop {
	link, err := v.LinkByName(name)
	if err != nil {
		return Hop{Down: fmt.Sprintf("interface %v", err)}
	}
	down := link.WhyDown()
	if down != "" {
		return Hop{Down: down}
	}
	hop := Hop{Index: link.Index, MTU: link.MTU, LocalMAC: link.MAC}
	hop.LowerDev, hop.WhySockets = v.egressLowerDev(link, 0)
	return hop
}

// TunnelHop returns the way that a flow takes by its route. last is the previous answer, if any.
func (v *View) TunnelHop(flow Flow, route Route, last Hop) Hop {
	if route.Down != "" {
		return Hop{Down: route.Down}
	}
	link, err := v.Link(route.Index)
	if err != nil {
		return Hop{Down: fmt.Sprintf("the way toward %s: %v", flow.To.Addr(), err)}
	}
	hop := Hop{Index: link.Index, MTU: mtuOf(flow, route, link), Source: route.Source}

	// An IPsec tunnel has a route of its own, so the state of this route's interface says nothing.
	whyIPsec := v.resolver.outgoingIPsec(netip.AddrPortFrom(route.Source, flow.SourcePort), flow.To)
	if whyIPsec != "" || route.pathUnknown {
		hop.WhySockets = cmp.Or(whyIPsec, route.WhySockets)
		hop.MayLeaveElsewhere = true
		return hop
	}

	hop.InVRF = route.InVRF
	down := link.WhyDown()
	if down != "" {
		return Hop{Down: down}
	}
	if route.WhySockets != "" {
		hop.WhySockets = route.WhySockets
		return hop
	}

	hop.LocalMAC = link.MAC
	hop.Next = route.Next
	if err := v.resolver.policies.err; err != nil {
		hop.WhySockets = err.Error()
	} else {
		hop.LowerDev, hop.WhySockets = v.egressLowerDev(link, priorityOf(flow))
	}
	if link.Ethernet {
		v.addNeighbour(&hop, last)
	}
	return hop
}

func mtuOf(flow Flow, route Route, link *Link) int {
	if flow.To.Addr().Is6() {
		return min(cmp.Or(route.MTU, link.MTU6), link.MTU)
	}
	return min(cmp.Or(route.MTU, link.MTU), link.MTU)
}

// priorityOf returns the priority that the stack gives a flow's packets, which a VLAN maps into
// its tag. For IPv4 that comes from two bits of the old type of service (see ip_tos2prio in Linux).
func priorityOf(flow Flow) uint32 {
	if flow.To.Addr().Is6() {
		return 0
	}
	const bestEffort, bulk, interactive, interactiveBulk = 0, 2, 6, 4
	priorities := [4]uint32{bestEffort, bulk, interactive, interactiveBulk}
	return priorities[flow.DSCP>>1&3]
}
