package processing

import "net/netip"

// Leg says how one copy of a bearer's packets is forwarded. It has a Tunnel or an Interface.
// The same value passes from msfc through PFCP to the engines.
type Leg struct {
	// Tunnel receives each payload as one UDP datagram.
	Tunnel netip.AddrPort
	// Source, if it is set, is the address that the tunnel leaves from. The tunnel is then
	// routed in the VRF of the interface that has that address.
	Source netip.Addr
	// Interface sends each payload as a plain multicast packet.
	Interface string
	// Mapped gives the inner packet the bearer's channel as its addresses. A leg
	// with an Interface must be mapped.
	Mapped bool
	// FEC and ROHC give the leg those parts of the bearer's processing. Only a tunnel can have ROHC.
	FEC  bool
	ROHC bool
	// SYNC frames a tunnel's packets, after all else.
	SYNC SYNC
}

// Plain reports whether XDP can serve the leg.
func (l Leg) Plain() bool { return !l.FEC && !l.ROHC && l.SYNC.IsZero() }
