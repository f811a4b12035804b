package route

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// MaxTags is how deep VLANs may be stacked under XDP.
const MaxTags = 2

// Tag is a VLAN tag (IEEE 802.1Q).
type Tag struct {
	Protocol uint16
	ID       uint16
	Priority uint8
}

// Wire is where XDP meets an interface. A VLAN has no XDP of its own, so that is on
// the interface below it, with tags.
type Wire struct {
	Index int
	tags  [MaxTags]Tag
	depth int
}

// Tags returns the tags of a frame, the outermost first.
func (w *Wire) Tags() []Tag { return w.tags[MaxTags-w.depth:] }

// wireOf also returns the wire's own link.
func (r *Resolver) wireOf(link netlink.Link) (w Wire, _ netlink.Link, err error) {
	for {
		vlan, ok := link.(*netlink.Vlan)
		// The interface below may be in another namespace.
		if !ok || vlan.NetNsID >= 0 || w.depth == MaxTags {
			w.Index = link.Attrs().Index
			return w, link, nil
		}
		w.depth++
		w.tags[MaxTags-w.depth] = Tag{uint16(vlan.VlanProtocol), uint16(vlan.VlanId), uint8(vlan.EgressQosMap[0])}
		if link, err = r.netlink.LinkByIndex(vlan.ParentIndex); err != nil {
			return w, nil, fmt.Errorf("the interface below %s: %w", vlan.Name, err)
		}
	}
}

// Entrance is an interface on which XDP takes MB2-U.
type Entrance struct {
	Wire
	// Name, MTU and Attached are the wire's. Attached means that it has an XDP program.
	Name     string
	MTU      int
	Attached bool
	// Strips means that the driver may remove the outer tag before XDP sees a frame.
	Strips bool
	// MACs are the Ethernet addresses that MB2-U is sent to.
	MACs [][6]byte
}

// Entrances describes the named interfaces, or by default the one that has addr. It
// returns those that XDP can use, and why it cannot use the others.
func (r *Resolver) Entrances(addr netip.Addr, names []string) (found []Entrance, faults error) {
	holder, err := r.holderOf(addr)
	if len(names) == 0 {
		if err != nil {
			return nil, err
		}
		names = []string{holder.Attrs().Name}
	}
	for _, name := range names {
		e, err := r.entrance(name, holder)
		if faults = errors.Join(faults, err); err == nil {
			found = append(found, e)
		}
	}
	return found, faults
}

func (r *Resolver) entrance(name string, holder netlink.Link) (e Entrance, err error) {
	link, err := r.netlink.LinkByName(name)
	if err != nil {
		return e, fmt.Errorf("%s: no such interface", name)
	}
	var below netlink.Link
	if e.Wire, below, err = r.wireOf(link); err != nil {
		return e, err
	}
	attrs := below.Attrs()
	e.Name, e.MTU, e.Attached = attrs.Name, attrs.MTU, attrs.Xdp != nil && attrs.Xdp.Attached
	// The offload of 802.1ad tags is another, which has no flag to ask for.
	e.Strips = e.depth > 0 && (e.Tags()[0].Protocol != unix.ETH_P_8021Q || stripsTags(e.Name))
	// The address may be on a bridge or a macvlan above the interface.
	for _, l := range []netlink.Link{link, holder} {
		if l != nil && len(l.Attrs().HardwareAddr) == 6 && !slices.Contains(e.MACs, [6]byte(l.Attrs().HardwareAddr)) {
			e.MACs = append(e.MACs, [6]byte(l.Attrs().HardwareAddr))
		}
	}
	return e, r.drivers.cannotRedirect(below)
}

// holderOf returns the interface that has an address.
func (r *Resolver) holderOf(ip netip.Addr) (netlink.Link, error) {
	addrs, err := r.netlink.AddrList(nil, unix.AF_UNSPEC)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	for _, a := range addrs {
		if addr(a.IP) == ip || ip.IsLoopback() && a.Contains(ip.AsSlice()) {
			link, err := r.netlink.LinkByIndex(a.LinkIndex)
			if err != nil {
				return nil, fmt.Errorf("the interface of %s: %w", ip, err)
			}
			return link, nil
		}
	}
	return nil, fmt.Errorf("no interface has the address %s", ip)
}
