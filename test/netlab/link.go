package netlab

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// End is one end of a link.
type End struct {
	Host  *Host
	Name  string
	Addrs []string // Such as "192.0.2.1/24".
}

// Connect joins two hosts with a veth pair. b's end gets GRO, without which a
// veth discards the frames that XDP sends into its peer.
func Connect(a, b End) error {
	veth := &netlink.Veth{
		LinkAttrs:     netlink.NewLinkAttrs(),
		PeerName:      b.Name,
		PeerNamespace: netlink.NsFd(b.Host.ns),
		PeerTxQLen:    -1,
	}
	veth.Name = a.Name
	if err := a.Host.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("make veth %s: %w", a.Name, err)
	}
	if err := b.Host.SetGRO(b.Name, true); err != nil {
		return err
	}
	for _, end := range []End{a, b} {
		if err := end.configure(); err != nil {
			return err
		}
	}
	if err := a.Host.awaitCarrier(a.Name); err != nil {
		return err
	}
	return b.Host.awaitCarrier(b.Name)
}

// configure adds the addresses, and sets the link up.
func (e End) configure() error {
	for _, addr := range e.Addrs {
		if err := e.Host.AddAddr(e.Name, netip.MustParsePrefix(addr)); err != nil {
			return err
		}
	}
	return e.Host.SetUp(e.Name, true)
}

// awaitCarrier waits until the kernel, which does so in the background, has
// noticed the carrier. Until then the link discards what it is given.
func (h *Host) awaitCarrier(name string) error {
	deadline := time.Now().Add(10 * time.Second)
	for time.Now().Before(deadline) {
		link, err := h.Netlink.LinkByName(name)
		if err != nil || link.Attrs().OperState == netlink.OperUp {
			return err
		}
		time.Sleep(2 * time.Millisecond)
	}
	return fmt.Errorf("%s did not come up", name)
}

// Adopt moves a link from this process's namespace into the host.
func (h *Host) Adopt(link netlink.Link) error { return netlink.LinkSetNsFd(link, int(h.ns)) }

// OnLink calls f with the named link.
func (h *Host) OnLink(name string, f func(netlink.Link) error) error {
	link, err := h.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("link %s: %w", name, err)
	}
	return nil
}

// SetUp brings a link up or down.
func (h *Host) SetUp(name string, up bool) error {
	if up {
		return h.OnLink(name, h.Netlink.LinkSetUp)
	}
	return h.OnLink(name, h.Netlink.LinkSetDown)
}

// AddAddr gives a link an address that is usable at once.
func (h *Host) AddAddr(name string, addr netip.Prefix) error {
	return h.OnLink(name, func(link netlink.Link) error {
		return h.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD})
	})
}

// Route sends a network through a neighbour.
func (h *Host) Route(to netip.Prefix, via netip.Addr) error {
	if err := h.Netlink.RouteReplace(&netlink.Route{Dst: ipNet(to), Gw: via.AsSlice()}); err != nil {
		return fmt.Errorf("route %s via %s: %w", to, via, err)
	}
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
