package pfcp

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	actionDrop      = 0x01 // In the first octet of Apply Action.
	actionMulticast = 0x08 // FSSM, in the second.
	actionUnicast   = 0x10 // MBSU, in the second.

	createUDPIPv4 = 0x0400 // Outer Header Creation descriptions.
	createUDPIPv6 = 0x0800
)

// newFAR returns the FAR, with one group of parameters for each leg.
func newFAR(r Rules) *ie.IE {
	var legs elements
	var action [2]uint8
	for i, leg := range r.Legs {
		legs = append(legs, r.legParameters(leg, uint16(i+1)))
		if leg.Tunnel.IsValid() {
			action[1] |= actionUnicast
		} else {
			action[1] |= actionMulticast
		}
	}
	if len(legs) == 0 {
		action[0] = actionDrop
	}
	head := elements{ie.NewFARID(ruleID), ie.NewApplyAction(action[:]...)}
	members := slices.Concat(head, legs, r.processingPlan(), r.owner())
	return ie.NewCreateFAR(members...)
}

// legParameters returns Add MBS Unicast Parameters for a tunnel, and otherwise MBS Multicast Parameters.
func (r Rules) legParameters(leg processing.Leg, unicastID uint16) *ie.IE {
	kind := uint16(mbsMulticastParameters)
	members := elements{ie.NewDestinationInterface(ie.DstInterfaceCore)}
	if leg.Tunnel.IsValid() {
		kind = addMBSUnicast
		members = append(members, ie.NewUint16IE(mbsUnicastID, unicastID), outerHeader(leg.Tunnel))
		members = append(members, sourceElements(leg)...)
	} else {
		members = append(members, ie.NewNetworkInstance(leg.Interface))
	}
	members = slices.Concat(members, r.marking(), processingElements(leg))
	if leg.Mapped {
		members = append(members, channelInfo(r.IPv4), channelInfo(r.IPv6))
	}
	return ie.NewGroupedIE(kind, members...)
}

func outerHeader(to netip.AddrPort) *ie.IE {
	if to.Addr().Is4() {
		return ie.NewOuterHeaderCreation(createUDPIPv4, 0, to.Addr().String(), "", to.Port(), 0, 0)
	}
	return ie.NewOuterHeaderCreation(createUDPIPv6, 0, "", to.Addr().String(), to.Port(), 0, 0)
}

func sourceElements(leg processing.Leg) elements {
	if !leg.Source.IsValid() {
		return nil
	}
	return elements{ie.NewVendorSpecificIE(legSource, enterpriseID, leg.Source.AsSlice())}
}

func channelInfo(c tmgimap.Channel) *ie.IE {
	source := c.Source.AsSlice()
	group := c.Group.AsSlice()
	if c.Group.Is4() {
		return ie.NewIPMulticastAddressingInfo(ie.NewIPMulticastAddress(group, nil, nil, nil),
			ie.NewSourceIPAddress(source, nil, 0))
	}
	return ie.NewIPMulticastAddressingInfo(ie.NewIPMulticastAddress(nil, group, nil, nil),
		ie.NewSourceIPAddress(nil, source, 0))
}

func (r *Rules) readFAR(far elements) error {
	if err := r.readProcessingPlan(far); err != nil {
		return err
	}
	if err := r.readOwner(far); err != nil {
		return err
	}
	action, err := far.payload(ie.ApplyAction, 1)
	if err != nil {
		return err
	}
	if action[0]&actionDrop != 0 {
		return nil
	}

	for _, element := range far {
		if element.Type != addMBSUnicast && element.Type != mbsMulticastParameters {
			continue
		}
		if err := r.readLeg(element); err != nil {
			return err
		}
	}
	return nil
}

// readLeg adds the leg that a group of parameters describes.
func (r *Rules) readLeg(parameters *ie.IE) error {
	members, err := parseElements(parameters.Payload)
	if err != nil {
		return errIncorrect(parameters.Type)
	}
	leg := processing.Leg{Mapped: members.has(ie.IPMulticastAddressingInfo)}
	if err := readLegProcessing(&leg, members); err != nil {
		return err
	}
	if parameters.Type == addMBSUnicast {
		err = readTunnel(&leg, members)
	} else {
		leg.Interface, err = readInterface(members)
	}
	if err != nil {
		return err
	}

	// The marking and the channels belong to the whole session, but each leg repeats them.
	isFirstLeg := len(r.Legs) == 0
	if err := r.readMarking(members, isFirstLeg); err != nil {
		return err
	}
	for _, info := range members.all(ie.IPMulticastAddressingInfo) {
		if err := r.readChannel(info); err != nil {
			return err
		}
	}
	r.Legs = append(r.Legs, leg)
	return nil
}

func readInterface(members elements) (string, error) {
	name, err := members.payload(ie.NetworkInstance, 1)
	return string(name), err
}

func readTunnel(leg *processing.Leg, members elements) (err error) {
	leg.Tunnel, err = readOuterHeader(members)
	if err != nil {
		return err
	}
	octets, hasSource := members.enterpriseValue(legSource)
	if !hasSource {
		return nil
	}
	source, ok := netip.AddrFromSlice(octets)
	if !ok {
		return errIncorrect(legSource)
	}
	leg.Source = source
	return nil
}

func readOuterHeader(members elements) (netip.AddrPort, error) {
	b, err := members.payload(ie.OuterHeaderCreation, 2)
	if err != nil {
		return netip.AddrPort{}, err
	}
	description := binary.BigEndian.Uint16(b)
	addr, ok := readAddr(b[2:], description == createUDPIPv4, description == createUDPIPv6)
	port := b[2+addr.BitLen()/8:]
	if ok && len(port) >= 2 {
		return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(port)), nil
	}
	return netip.AddrPort{}, errIncorrect(ie.OuterHeaderCreation)
}

// readChannel takes one IP version's channel. All mapped legs must name the same.
func (r *Rules) readChannel(info *ie.IE) error {
	members, err := parseElements(info.Payload)
	if err != nil {
		return errIncorrect(info.Type)
	}
	channel := tmgimap.Channel{
		Source: readFlaggedAddr(members, ie.SourceIPAddress),
		Group:  readFlaggedAddr(members, ie.IPMulticastAddress),
	}
	known := &r.IPv6
	if channel.Group.Is4() {
		known = &r.IPv4
	}

	isComplete := channel.Group.IsValid() && channel.Source.BitLen() == channel.Group.BitLen()
	differsFromOtherLegs := known.Group.IsValid() && *known != channel
	if !isComplete || differsFromOtherLegs {
		return errIncorrect(ie.IPMulticastAddressingInfo)
	}
	*known = channel
	return nil
}

// readFlaggedAddr reads an element that has an octet of flags and one address. It returns the zero address
// if the element is missing or holds anything else.
func readFlaggedAddr(members elements, kind uint16) netip.Addr {
	const (
		ipv6Only = 0x01
		ipv4Only = 0x02
	)
	b, err := members.payload(kind, 1)
	if err != nil {
		return netip.Addr{}
	}
	addr, _ := readAddr(b[1:], b[0] == ipv4Only, b[0] == ipv6Only)
	return addr
}
