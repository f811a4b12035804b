package route

import (
	"cmp"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// NextHop is a neighbour that media goes to, with all that it takes to ask whether it is there.
type NextHop struct {
	Neighbour
	LinkName string
	LocalMAC [6]byte
	// Source is the address to ask from. It is zero if there is none of the neighbour's IP version.
	Source netip.Addr

	// MAC is the Ethernet address that the kernel sends to, or zero if it has none.
	MAC [6]byte
	// IsReachable means that the kernel has lately heard from the neighbour.
	IsReachable bool
	// IsPermanent means that an operator has set MAC, so that the kernel never asks.
	IsPermanent bool
	// MayBeUnused means that the stack may send by another next hop after all, as into an IPsec tunnel.
	MayBeUnused bool
}

// HasMAC reports whether the kernel has an Ethernet address for the neighbour.
func (n NextHop) HasMAC() bool { return n.MAC != [6]byte{} }

// NextHop returns the next hop of a tunnel's route. It reports false if the tunnel is down, or its
// link has no neighbours, as with a loopback or a point-to-point interface.
func (v *View) NextHop(route Route, hop Hop) (NextHop, bool) {
	if hop.Down != "" || !route.Next.IsValid() {
		return NextHop{}, false
	}
	link, err := v.Link(hop.Index)
	if err != nil || !link.Ethernet || link.NoARP {
		return NextHop{}, false
	}

	next := NextHop{
		Neighbour:   Neighbour{Index: link.Index, Addr: route.Next},
		LinkName:    link.Name,
		LocalMAC:    link.MAC,
		Source:      v.sourceToward(route.Next, link, route.Source),
		MayBeUnused: !hop.Next.IsValid(),
	}
	entry, isRead := v.neighbours[next.Neighbour]
	if !isRead {
		entry = v.resolver.readNeighbour(next.Neighbour)
	}
	if entry.isResolved() {
		copy(next.MAC[:], entry.mac)
	}
	next.IsReachable = entry.state&netlink.NUD_REACHABLE != 0
	next.IsPermanent = entry.state&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) != 0
	return next, true
}

// sourceToward chooses the address from which to ask a neighbour. Many routers ignore a request from
// outside their network, such as one from a service address on the loopback interface.
func (v *View) sourceToward(neighbour netip.Addr, link *Link, routeSource netip.Addr) netip.Addr {
	var inNetwork, onLink netip.Addr
	for _, own := range v.AddressesOf(link) {
		isPreferred := own.Addr() == routeSource
		if own.Contains(neighbour) && (isPreferred || !inNetwork.IsValid()) {
			inNetwork = own.Addr()
		}
		if own.Addr().Is4() == neighbour.Is4() && (isPreferred || !onLink.IsValid()) {
			onLink = own.Addr()
		}
	}
	if routeSource.BitLen() != neighbour.BitLen() {
		routeSource = netip.Addr{}
	}
	return cmp.Or(inNetwork, onLink, routeSource)
}
