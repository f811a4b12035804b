package route

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// IngressNIC is a NIC on which XDP looks for MB2-U.
type IngressNIC struct {
	LowerDev
	NIC *Link
	// MACs are the Ethernet addresses that MB2-U is sent to.
	MACs [][6]byte
	// WhyDiscarded says why the host's stack would discard MB2-U that arrives here now. XDP runs
	// before the stack does that, and so must leave such frames alone.
	WhyDiscarded string
}

// IngressNICs returns the NICs under the named interfaces, or by default under the one that has
// addr. Its error says why XDP cannot take MB2-U on the others, and does not void the result.
func (v *View) IngressNICs(addr netip.Addr, names []string) ([]IngressNIC, error) {
	addrLink, err := v.LinkWithAddress(addr)
	if len(names) == 0 {
		if err != nil {
			return nil, err
		}
		names = []string{addrLink.Name}
	}

	var all []IngressNIC
	var errs []error
	for _, name := range names {
		found, err := v.ingressNICsOf(name, addrLink)
		all = append(all, found...)
		errs = append(errs, err)
	}
	return all, errors.Join(errs...)
}

// UnlistedLink returns the interface that has addr, if MB2-U could arrive on its NICs and none of
// them is under the named interfaces. Otherwise it returns nil.
func (v *View) UnlistedLink(addr netip.Addr, names []string) *Link {
	addrLink, err := v.LinkWithAddress(addr)
	if err != nil || len(names) == 0 || !addrLink.Ethernet {
		return nil
	}
	own, _ := v.IngressNICs(addr, nil)
	if len(own) == 0 {
		return nil
	}

	listed, _ := v.IngressNICs(addr, names)
	for _, nic := range own {
		if slices.ContainsFunc(listed, func(other IngressNIC) bool { return other.Index == nic.Index }) {
			return nil
		}
	}
	return addrLink
}

// ingressNICsOf returns the NICs under one interface. addrLink is the interface that has the
// MB2-U address, or nil if none has it at present.
func (v *View) ingressNICsOf(name string, addrLink *Link) ([]IngressNIC, error) {
	link, err := v.LinkByName(name)
	if err != nil {
		return nil, err
	}
	below, lower, err := v.belowVLANs(link, 0)
	if err != nil {
		return nil, err
	}
	nics, err := v.receivingNICs(below)
	if err != nil {
		return nil, err
	}

	macs := [][6]byte{link.MAC}
	// The address may be on a bridge or a macvlan above the interface.
	if addrLink != nil && !slices.Contains(macs, addrLink.MAC) {
		macs = append(macs, addrLink.MAC)
	}

	var found []IngressNIC
	for _, nic := range nics {
		ingress := IngressNIC{LowerDev: lower, NIC: nic, MACs: macs, WhyDiscarded: v.whyDiscarded(nic, link, addrLink)}
		ingress.Index = nic.Index
		if nic.MasterKind == KindBond {
			ingress.Bond = nic.Master
		}
		found = append(found, ingress)
	}
	return found, nil
}

// receivingNICs returns a link that is a NIC, or the NICs of a bond.
func (v *View) receivingNICs(link *Link) ([]*Link, error) {
	if link.IsNIC() {
		return []*Link{link}, v.checkMaster(link)
	}
	if link.Kind == KindBridge {
		return nil, fmt.Errorf("%s is a bridge, which has no XDP; name its ports in xdp.interfaces", link.Name)
	}
	if link.Kind != KindBond {
		return nil, fmt.Errorf("%s is a %s interface, on which XDP does not receive; name the NICs in xdp.interfaces",
			link.Name, link.Kind)
	}

	modeErr := checkReceivingMode(link)
	masterErr := v.checkMaster(link)
	if err := errors.Join(modeErr, masterErr); err != nil {
		return nil, err
	}
	slaves, err := v.slaveNICs(link)
	if err != nil {
		return nil, err
	}
	if len(slaves) == 0 {
		return nil, fmt.Errorf("bond %s has no NIC among its slaves", link.Name)
	}
	return slaves, nil
}

// checkMaster returns an error if it is not known which of a link's frames its master accepts.
func (v *View) checkMaster(link *Link) error {
	if link.Master == 0 || link.MasterKind == KindVRF || link.MasterKind == KindBridge {
		return nil
	}
	master, err := v.Link(link.Master)
	if err != nil {
		return fmt.Errorf("the master of %s: %w", link.Name, err)
	}
	if master.Kind == KindBond {
		return checkReceivingMode(master)
	}
	return fmt.Errorf("%s belongs to the %s interface %s, whose choice of frames XDP cannot repeat",
		link.Name, master.Kind, master.Name)
}

// checkReceivingMode passes the modes in which a bond accepts just what its active slaves receive.
func checkReceivingMode(link *Link) error {
	bond, _ := link.details.(*netlink.Bond)
	switch bond.Mode {
	case netlink.BOND_MODE_ACTIVE_BACKUP, netlink.BOND_MODE_802_3AD,
		netlink.BOND_MODE_BALANCE_XOR, netlink.BOND_MODE_BALANCE_RR:
		return nil
	}
	return fmt.Errorf("bond %s has mode %s, whose choice of frames XDP cannot repeat", link.Name, bond.Mode)
}

// whyDiscarded follows a frame from a NIC up to the named link and its masters, and returns
// why the stack would discard it on the way, or "".
func (v *View) whyDiscarded(nic, named, addrLink *Link) string {
	if nic.Standby {
		return nic.Name + " is on standby"
	}
	top := named
	for passesFramesToMaster(top) {
		master, err := v.Link(top.Master)
		if err != nil {
			return err.Error()
		}
		top = master
	}
	switch {
	case top.Standby:
		return top.Name + " is on standby"
	case !top.Up:
		return fmt.Sprintf("interface %s is down", top.Name)
	case addrLink != nil && isInOtherVRF(top, addrLink):
		return fmt.Sprintf("%s is in another VRF than the MB2-U address", top.Name)
	}
	return ""
}

func passesFramesToMaster(link *Link) bool {
	hasBondOrBridge := link.Master != 0 && link.MasterKind != KindVRF
	return hasBondOrBridge && link.Up && !link.Standby
}

// isInOtherVRF reports whether what arrives on a link is routed in another VRF than that of addrLink.
// It is not if addrLink is a VLAN or a macvlan on that link, and so takes the frames first.
func isInOtherVRF(link, addrLink *Link) bool {
	isAbove := addrLink.details.Attrs().ParentIndex == link.Index && addrLink.Kind != KindVeth
	return !isAbove && link.VRF() != addrLink.VRF()
}
