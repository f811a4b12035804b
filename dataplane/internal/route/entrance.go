package route

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// Entrance is a NIC on which XDP looks for MB2-U.
type Entrance struct {
	Wire
	NIC *Link
	// MACs are the Ethernet addresses that MB2-U is sent to.
	MACs [][6]byte
	// Closed says why the host's stack would discard MB2-U that arrives here now. XDP runs
	// before the stack does that, and so must leave such frames alone.
	Closed string
}

// Entrances returns the NICs under the named interfaces, or by default under the one that has
// addr. It also returns why XDP cannot take MB2-U on the others.
func (v *View) Entrances(addr netip.Addr, names []string) (found []Entrance, faults error) {
	holder, err := v.Holder(addr)
	if len(names) == 0 {
		if err != nil {
			return nil, err
		}
		names = []string{holder.Name}
	}
	for _, name := range names {
		entrances, err := v.entrancesOf(name, holder)
		found = append(found, entrances...)
		faults = errors.Join(faults, err)
	}
	return found, faults
}

// Unlisted returns the interface that has addr, if MB2-U could arrive on its NICs and none of
// them is under the named interfaces. Otherwise it returns nil.
func (v *View) Unlisted(addr netip.Addr, names []string) *Link {
	holder, err := v.Holder(addr)
	if err != nil || len(names) == 0 || !holder.Ethernet {
		return nil
	}
	own, _ := v.Entrances(addr, nil)
	listed, _ := v.Entrances(addr, names)
	for _, entrance := range own {
		if slices.ContainsFunc(listed, func(e Entrance) bool { return e.Index == entrance.Index }) {
			return nil
		}
	}
	if len(own) == 0 {
		return nil
	}
	return holder
}

// entrancesOf takes a nil holder if no interface has the address at present.
func (v *View) entrancesOf(name string, holder *Link) (entrances []Entrance, err error) {
	link, err := v.LinkByName(name)
	if err != nil {
		return nil, err
	}
	below, wire, err := v.belowVLANs(link, 0)
	if err != nil {
		return nil, err
	}
	nics, err := v.receivingNICs(below)
	if err != nil {
		return nil, err
	}
	macs := [][6]byte{link.MAC}
	// The address may be on a bridge or a macvlan above the interface.
	if holder != nil && !slices.Contains(macs, holder.MAC) {
		macs = append(macs, holder.MAC)
	}
	for _, nic := range nics {
		entrance := Entrance{Wire: wire, NIC: nic, MACs: macs}
		entrance.Index = nic.Index
		if nic.MasterKind == KindBond {
			entrance.Bond = nic.Master
		}
		entrance.Closed = v.whyClosed(nic, link, holder)
		entrances = append(entrances, entrance)
	}
	return entrances, nil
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
		return nil, fmt.Errorf("%s is a %s interface, on which XDP does not receive; name the NICs in xdp.interfaces", link.Name, link.Kind)
	}
	if err := errors.Join(checkReceivingMode(link), v.checkMaster(link)); err != nil {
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
	return fmt.Errorf("%s belongs to the %s interface %s, whose choice of frames XDP cannot repeat", link.Name, master.Kind, master.Name)
}

// checkReceivingMode passes the modes in which a bond accepts just what its active slaves receive.
func checkReceivingMode(link *Link) error {
	bond, _ := link.details.(*netlink.Bond)
	switch bond.Mode {
	case netlink.BOND_MODE_ACTIVE_BACKUP, netlink.BOND_MODE_802_3AD, netlink.BOND_MODE_BALANCE_XOR, netlink.BOND_MODE_BALANCE_RR:
		return nil
	}
	return fmt.Errorf("bond %s has mode %s, whose choice of frames XDP cannot repeat", link.Name, bond.Mode)
}

// whyClosed follows a frame from a NIC up to the named link and its masters.
func (v *View) whyClosed(nic, named, holder *Link) string {
	if nic.Standby {
		return nic.Name + " is on standby"
	}
	top := named
	for !top.Standby && top.Up && top.Master != 0 && top.MasterKind != KindVRF {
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
	case holder != nil && isInOtherVRF(top, holder):
		return fmt.Sprintf("%s is in another VRF than the MB2-U address", top.Name)
	}
	return ""
}

// isInOtherVRF reports whether what arrives on a link is routed in another VRF than the
// holder's. It is not if the holder is a VLAN or a macvlan on that link, and takes the frames first.
func isInOtherVRF(link, holder *Link) bool {
	isAbove := holder.details.Attrs().ParentIndex == link.Index && holder.Kind != KindVeth
	return !isAbove && link.VRF() != holder.VRF()
}
