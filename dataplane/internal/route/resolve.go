// Package route learns from netlink how packets leave this host.
package route

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Destination is where a leg sends: a unicast address, or an interface.
type Destination struct {
	Addr      netip.Addr
	Interface string
}

func (d Destination) String() string {
	if d.Addr.IsValid() {
		return d.Addr.String()
	}
	return d.Interface
}

// Hop is the way to a destination at one moment.
type Hop struct {
	// Down says why nothing can be sent. If it is set, nothing else is.
	Down string
	// Indirect says why only the network stack, and not XDP, can send.
	Indirect string
	// Resolving is set while the kernel is asking for the next hop's address.
	Resolving bool

	Index             int
	MTU               int
	Wire              Wire
	Source, Next      netip.Addr // Unicast only.
	LocalMAC, NextMAC [6]byte
}

// Direct reports whether XDP can send this way.
func (h Hop) Direct() bool { return h.Down == "" && h.Indirect == "" }

// Resolver answers from the process's network namespace.
type Resolver struct {
	netlink *netlink.Handle
	drivers drivers
}

// NewResolver returns a resolver for which every hop is indirect.
func NewResolver() (*Resolver, error) {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &Resolver{h, findDrivers()}, nil
}

// ServeXDP makes the resolver find the link-layer details too, which needs CAP_NET_ADMIN.
func (r *Resolver) ServeXDP(probe Probe) { r.drivers.probe = probe }

// Close releases the netlink socket.
func (r *Resolver) Close() { r.netlink.Close() }

// Resolve returns the way to d. last is the previous answer, if any. With probe,
// the kernel also confirms a neighbour that it has not heard from lately: packets
// sent by XDP do not make it do so.
func (r *Resolver) Resolve(d Destination, last Hop, probe bool) Hop {
	if !d.Addr.IsValid() {
		link, err := r.netlink.LinkByName(d.Interface)
		if err != nil {
			return Hop{Down: fmt.Sprintf("interface %s: %v", d.Interface, err)}
		}
		return r.through(link)
	}
	routes, err := r.netlink.RouteGet(d.Addr.AsSlice())
	if err == nil && len(routes) == 0 {
		err = errors.New("empty answer")
	}
	if err != nil {
		return Hop{Down: fmt.Sprintf("no route to %s: %v", d.Addr, err)}
	}
	route := routes[0]
	link, err := r.netlink.LinkByIndex(route.LinkIndex)
	if err != nil {
		return Hop{Down: fmt.Sprintf("the interface toward %s: %v", d.Addr, err)}
	}
	hop := r.through(link)
	if route.MTU > 0 {
		hop.MTU = min(hop.MTU, route.MTU)
	}
	if hop.Down != "" {
		return hop
	}
	hop.Source, hop.Next = addr(route.Src), d.Addr
	if via, ok := route.Via.(*netlink.Via); ok {
		hop.Next = addr(via.Addr)
	} else if route.Gw != nil {
		hop.Next = addr(route.Gw)
	}
	plain := route.Type == unix.RTN_UNICAST && route.Encap == nil
	switch {
	case hop.Direct() && plain && hop.Source.IsValid():
		r.findNeighbour(&hop, last, probe)
	case hop.Direct():
		hop.Indirect = "the route is not a plain unicast route"
	case plain && link.Attrs().EncapType == "ether":
		// Left to itself, the kernel would try a stale address on the first packet after a pause.
		_, _ = r.confirm(&hop, probe) // Without CAP_NET_ADMIN it still does.
	}
	return hop
}

// confirm returns the kernel's entry for the next hop, and has it ask if it is not sure.
func (r *Resolver) confirm(hop *Hop, probe bool) (netlink.Neigh, error) {
	entry, err := neighbour(hop.Index, hop.Next)
	// NTF_USE acts as a packet would. It also strips "permanent" from an entry, so fixed
	// ones are left alone, and so is one that has appeared since we looked.
	use := &netlink.Neigh{LinkIndex: hop.Index, IP: hop.Next.AsSlice(), Flags: netlink.NTF_USE}
	switch {
	case err != nil:
	case entry.IP == nil:
		if err = r.netlink.NeighAdd(use); errors.Is(err, unix.EEXIST) {
			err = nil
		}
	case entry.State == netlink.NUD_NONE, probe && entry.State&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0:
		err = r.netlink.NeighSet(use)
	}
	return entry, err
}

func (r *Resolver) through(link netlink.Link) Hop {
	attrs := link.Attrs()
	if attrs.Flags&net.FlagUp == 0 {
		return Hop{Down: fmt.Sprintf("interface %s is down", attrs.Name)}
	}
	if attrs.RawFlags&unix.IFF_LOWER_UP == 0 {
		return Hop{Down: fmt.Sprintf("interface %s has no carrier", attrs.Name)}
	}
	hop := Hop{Index: attrs.Index, MTU: attrs.MTU}
	copy(hop.LocalMAC[:], attrs.HardwareAddr)
	switch {
	case r.drivers.probe == nil:
		hop.Indirect = "XDP is not in use"
	case attrs.EncapType != "ether":
		hop.Indirect = attrs.Name + " is not an Ethernet interface"
	default:
		wire, below, err := r.wireOf(link)
		if err != nil {
			return Hop{Down: err.Error()}
		}
		hop.Wire, hop.Indirect = wire, r.drivers.cannotTransmit(below)
	}
	return hop
}

func (r *Resolver) findNeighbour(hop *Hop, last Hop, probe bool) {
	const (
		fixed = netlink.NUD_PERMANENT | netlink.NUD_NOARP
		known = fixed | netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	)
	entry, err := r.confirm(hop, probe)
	sameHop := last.Direct() && last.Index == hop.Index && last.Next == hop.Next
	switch {
	case entry.State&known != 0 && len(entry.HardwareAddr) == len(hop.NextMAC):
		copy(hop.NextMAC[:], entry.HardwareAddr)
	case sameHop && entry.State != netlink.NUD_FAILED:
		// A flushed entry says nothing against the address that worked a moment ago.
		hop.NextMAC = last.NextMAC
	case err != nil:
		hop.Indirect = fmt.Sprintf("neighbour %s: %v", hop.Next, err)
	default:
		hop.Indirect = fmt.Sprintf("neighbour %s is not resolved", hop.Next)
		hop.Resolving = entry.State != netlink.NUD_FAILED
	}
}

// neighbour returns the kernel's entry, or a zero one if it has none. It asks for that one
// alone, since the table of a busy link is long.
func neighbour(index int, ip netip.Addr) (netlink.Neigh, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, 0)
	request.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(ip.AsSlice())), Index: uint32(index)})
	request.AddData(nl.NewRtAttr(netlink.NDA_DST, ip.AsSlice()))
	answers, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if errors.Is(err, unix.ENOENT) {
		return netlink.Neigh{}, nil
	} else if err != nil || len(answers) == 0 {
		return netlink.Neigh{}, err
	}
	entry, err := netlink.NeighDeserialize(answers[0])
	if err != nil {
		return netlink.Neigh{}, err
	}
	return *entry, nil
}

func addr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}
