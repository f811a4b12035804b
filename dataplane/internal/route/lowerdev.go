package route

import (
	"fmt"

	"github.com/vishvananda/netlink"
)

// MaxTags is how deep VLANs may be stacked under XDP.
const MaxTags = 2

// Tag is a VLAN tag (IEEE 802.1Q).
type Tag struct {
	Protocol uint16
	ID       uint16
	Priority uint8
}

// LowerDev is the NIC under an interface, with the VLAN tags that lie between the two. XDP works
// on that NIC, since a VLAN has no XDP of its own and that of a bond is never used.
type LowerDev struct {
	// Index is the NIC's, and Bond that of the bond above it, if there is one.
	Index, Bond int
	tags        [MaxTags]Tag
	depth       int
}

// Tags returns the tags of a frame, the outermost first.
func (l *LowerDev) Tags() []Tag { return l.tags[MaxTags-l.depth:] }

// belowVLANs returns the interface under a link's VLANs, and a LowerDev with only the tags that they
// give to a packet of some priority.
func (v *View) belowVLANs(link *Link, priority uint32) (below *Link, lower LowerDev, err error) {
	for {
		vlan, isVLAN := link.details.(*netlink.Vlan)
		if !isVLAN {
			return link, lower, nil
		}
		if vlan.NetNsID >= 0 {
			return nil, LowerDev{}, fmt.Errorf("the interface below %s is in another network namespace", link.Name)
		}
		if lower.depth == MaxTags {
			err := fmt.Errorf("%s is under %d other VLANs, which is too deep for XDP", link.Name, MaxTags)
			return nil, LowerDev{}, err
		}

		lower.depth++
		lower.tags[MaxTags-lower.depth] = Tag{
			Protocol: uint16(vlan.VlanProtocol),
			ID:       uint16(vlan.VlanId),
			Priority: uint8(vlan.EgressQosMap[priority]),
		}
		link, err = v.Link(vlan.ParentIndex)
		if err != nil {
			return nil, LowerDev{}, fmt.Errorf("below %s: %w", vlan.Name, err)
		}
	}
}

// egressLowerDev returns the NIC by which the stack sends a link's packets, and why XDP cannot send there.
func (v *View) egressLowerDev(link *Link, priority uint32) (lower LowerDev, whySockets string) {
	if v.checkTransmit == nil {
		return LowerDev{}, "XDP is not in use"
	}
	nic, lower, err := v.belowVLANs(link, priority)
	if err == nil && nic.Kind == KindBond {
		lower.Bond = nic.Index
		nic, err = v.sendingSlave(nic)
	}
	switch {
	case err != nil:
		return LowerDev{}, err.Error()
	case !nic.IsNIC():
		return LowerDev{}, fmt.Sprintf("%s is a %s interface, on which XDP does not send", nic.Name, nic.Kind)
	case !nic.Ethernet:
		return LowerDev{}, nic.Name + " is not an Ethernet interface"
	}
	lower.Index = nic.Index
	return lower, v.checkTransmit(nic)
}

// sendingSlave returns the one slave by which a bond sends everything, if it has such a mode.
func (v *View) sendingSlave(link *Link) (*Link, error) {
	bond, _ := link.details.(*netlink.Bond)
	if bond.Mode != netlink.BOND_MODE_ACTIVE_BACKUP {
		return nil, fmt.Errorf("bond %s has mode %s, in which only the kernel knows the slave for each packet",
			link.Name, bond.Mode)
	}
	if bond.ActiveSlave <= 0 {
		return nil, fmt.Errorf("bond %s has no active slave", link.Name)
	}
	slave, err := v.Link(bond.ActiveSlave)
	if err != nil {
		return nil, fmt.Errorf("the active slave of %s: %w", link.Name, err)
	}
	if slave.WhyDown() != "" {
		return nil, fmt.Errorf("the active slave of %s, %s, has no carrier", link.Name, slave.Name)
	}
	return slave, nil
}

// SendingNICs returns the NICs on which XDP may come to send for a link: the one below it, or each
// slave of an active-backup bond, since a failover must not have to wait for a program.
func (v *View) SendingNICs(link *Link) []*Link {
	below, _, err := v.belowVLANs(link, 0)
	if err != nil {
		return nil
	}
	if below.IsNIC() {
		return []*Link{below}
	}
	if below.BondMode() != netlink.BOND_MODE_ACTIVE_BACKUP.String() {
		return nil
	}
	slaves, _ := v.slaveNICs(below) // After an error, the next call finds them.
	return slaves
}

// slaveNICs returns a bond's NICs, in the order in which to attach programs. Attaching may
// restart a link, so the active ones come last, when another is ready to take over.
func (v *View) slaveNICs(bond *Link) ([]*Link, error) {
	slaves, err := v.linksUnder(bond.Index)
	var standby, active []*Link
	for _, slave := range slaves {
		switch {
		case !slave.IsNIC():
		case slave.Standby:
			standby = append(standby, slave)
		default:
			active = append(active, slave)
		}
	}
	return append(standby, active...), err
}
