package msfu

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/msfu/internal/floating"
)

// mb2uConfig says which MB2-U addresses this node may serve. It serves one at a time, or an IPv4 and
// an IPv6 address together.
type mb2uConfig struct {
	// own is mb2u.address. A node that is only a spare has none.
	own netip.Addr
	// own6 is mb2u.address6, which is served together with own. It is the only field that a reload changes.
	own6 netip.Addr
	// advertise is the address by which servers know own, if that is behind NAT.
	advertise netip.Addr
	// floatsOn is the interface to which msfu adds the address. It is empty if own is a fixed address.
	floatsOn floating.Interface
	// spareFor lists the floating addresses of other nodes.
	spareFor []netip.Addr
}

func (c *mb2uConfig) isFloating() bool { return c.floatsOn != "" }

// canTake lists the floating addresses, with the node's own first. It is empty if own is a fixed address.
func (c *mb2uConfig) canTake() []netip.Addr {
	if !c.isFloating() {
		return nil
	}
	addrs := append([]netip.Addr{c.own, c.own6}, c.spareFor...)
	return slices.DeleteFunc(addrs, func(addr netip.Addr) bool { return !addr.IsValid() })
}

// canStandInFor reports whether this node may serve addr6 together with another node's addr.
func (c *mb2uConfig) canStandInFor(addr, addr6 netip.Addr) bool {
	return addr.Is4() && addr6.Is6() && slices.Contains(c.spareFor, addr6)
}

// withIngressInterface names the interface on which MB2-U is to arrive. The engine cannot find it
// by the address while the host does not have that.
func (c *mb2uConfig) withIngressInterface(options dataplane.Options) dataplane.Options {
	if len(options.Interfaces) == 0 && c.isFloating() {
		options.Interfaces = []string{string(c.floatsOn)}
	}
	return options
}

// removeFloatingExcept removes every other floating address from the interface.
func (c *mb2uConfig) removeFloatingExcept(keep ...netip.Addr) error {
	var errs []error
	for _, addr := range c.canTake() {
		if !slices.Contains(keep, addr) {
			errs = append(errs, c.floatsOn.Remove(addr))
		}
	}
	return errors.Join(errs...)
}

// addressesAtStart returns the address to serve at start and the IPv6 address that goes with it, or zero.
// It never adds a floating address to the interface: such an address is gone after a reboot, and a spare
// may have it by now.
func (c *mb2uConfig) addressesAtStart() (addr, addr6 netip.Addr, err error) {
	var none netip.Addr
	if !c.isFloating() {
		return c.own, c.own6, nil
	}

	// Another node's address comes before this node's own, which a boot script may have added.
	ipv4, ipv6, err := c.lastOnInterface(c.spareFor)
	switch {
	case err != nil:
		return none, none, err
	case ipv4.IsValid():
		return ipv4, ipv6, nil
	case ipv6.IsValid() || !c.own.IsValid():
		return ipv6, none, nil
	}

	has, err := c.floatsOn.Has(c.own)
	if !has {
		return none, none, err
	}
	return c.own, c.own6, nil
}

// lastOnInterface returns, for each IP version, the last of some addresses that the interface has.
func (c *mb2uConfig) lastOnInterface(addrs []netip.Addr) (ipv4, ipv6 netip.Addr, err error) {
	for _, addr := range addrs {
		has, err := c.floatsOn.Has(addr)
		switch {
		case err != nil:
			return ipv4, ipv6, err
		case has && addr.Is4():
			ipv4 = addr
		case has:
			ipv6 = addr
		}
	}
	return ipv4, ipv6, nil
}
