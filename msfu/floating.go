package msfu

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/msfu/internal/floating"
)

// mb2uConfig says which MB2-U addresses this node may serve. It serves one at a time.
type mb2uConfig struct {
	// own is mb2u.address. A node that is only a spare has none.
	own netip.Addr
	// advertise is the address by which servers know own, if that is behind NAT.
	advertise netip.Addr
	// floatsOn is the interface to which msfu adds the address. It is empty if own is a fixed address.
	floatsOn floating.Interface
	// canTake lists the floating addresses, with the node's own first. It is empty if own is a fixed address.
	canTake []netip.Addr
}

func (c mb2uConfig) isFloating() bool { return c.floatsOn != "" }

// withIngressInterface names the interface on which MB2-U is to arrive. The engine cannot find it
// by the address while the host does not have that.
func (c mb2uConfig) withIngressInterface(options dataplane.Options) dataplane.Options {
	if len(options.Interfaces) == 0 && c.isFloating() {
		options.Interfaces = []string{string(c.floatsOn)}
	}
	return options
}

// removeFloatingExcept removes every other floating address from the interface.
func (c mb2uConfig) removeFloatingExcept(keep netip.Addr) error {
	var errs []error
	for _, addr := range c.canTake {
		if addr != keep {
			errs = append(errs, c.floatsOn.Remove(addr))
		}
	}
	return errors.Join(errs...)
}

// addressAtStart returns the address to serve at start, or zero. It never adds a floating address
// to the interface: such an address is gone after a reboot, and a spare may have it by now.
func (c mb2uConfig) addressAtStart() (netip.Addr, error) {
	if !c.isFloating() {
		return c.own, nil
	}
	// Another node's address comes before this node's own, which a boot script may have added.
	for _, addr := range slices.Backward(c.canTake) {
		has, err := c.floatsOn.Has(addr)
		if has || err != nil {
			return addr, err
		}
	}
	return netip.Addr{}, nil
}
