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

// forwarding returns the FAR, with one group of parameters per leg.
func forwarding(r Rules) *ie.IE {
	var (
		legs   elements
		action [2]uint8
	)
	for i, leg := range r.Legs {
		kind := uint16(mbsMulticastParameters)
		members := elements{ie.NewDestinationInterface(ie.DstInterfaceCore)}
		if leg.Tunnel.IsValid() {
			kind, members = addMBSUnicast, append(members, ie.NewUint16IE(mbsUnicastID, uint16(i+1)), outerHeader(leg.Tunnel))
			members = append(members, sourceElements(leg)...)
			action[1] |= actionUnicast
		} else {
			members = append(members, ie.NewNetworkInstance(leg.Interface))
			action[1] |= actionMulticast
		}
		members = slices.Concat(members, r.marking(), processingElements(leg))
		if leg.Mapped {
			members = append(members, channelInfo(r.IPv4), channelInfo(r.IPv6))
		}
		legs = append(legs, ie.NewGroupedIE(kind, members...))
	}
	if len(legs) == 0 {
		action[0] = actionDrop
	}
	return ie.NewCreateFAR(slices.Concat(elements{ie.NewFARID(ruleID), ie.NewApplyAction(action[:]...)}, legs, r.processingPlan(), r.owner())...)
}

func outerHeader(to netip.AddrPort) *ie.IE {
	if to.Addr().Is4() {
		return ie.NewOuterHeaderCreation(createUDPIPv4, 0, to.Addr().String(), "", to.Port(), 0, 0)
	}
	return ie.NewOuterHeaderCreation(createUDPIPv6, 0, "", to.Addr().String(), to.Port(), 0, 0)
}

func sourceElements(l processing.Leg) elements {
	if !l.Source.IsValid() {
		return nil
	}
	return elements{ie.NewVendorSpecificIE(legSource, enterprise, l.Source.AsSlice())}
}

func channelInfo(c tmgimap.Channel) *ie.IE {
	source := c.Source.AsSlice()
	group := c.Group.AsSlice()
	if c.Group.Is4() {
		return ie.NewIPMulticastAddressingInfo(ie.NewIPMulticastAddress(group, nil, nil, nil), ie.NewSourceIPAddress(source, nil, 0))
	}
	return ie.NewIPMulticastAddressingInfo(ie.NewIPMulticastAddress(nil, group, nil, nil), ie.NewSourceIPAddress(nil, source, 0))
}

func (r *Rules) readForwarding(far elements) error {
	if err := r.readProcessingPlan(far); err != nil {
		return err
	}
	if err := r.readOwner(far); err != nil {
		return err
	}
	action, err := far.payload(ie.ApplyAction, 1)
	if err != nil || action[0]&actionDrop != 0 {
		return err
	}
	for _, element := range far {
		if element.Type != addMBSUnicast && element.Type != mbsMulticastParameters {
			continue
		}
		members, err := elements{element}.group(element.Type)
		if err != nil {
			return err
		}
		leg := processing.Leg{Mapped: members.has(ie.IPMulticastAddressingInfo)}
		if err := readLegProcessing(&leg, members); err != nil {
			return err
		}
		if element.Type == addMBSUnicast {
			err = readTunnel(&leg, members)
		} else {
			leg.Interface, err = readInterface(members)
		}
		if err == nil {
			err = r.readMarking(members, len(r.Legs) == 0)
		}
		if err != nil {
			return err
		}
		for _, info := range members.all(ie.IPMulticastAddressingInfo) {
			if err := r.readChannel(info); err != nil {
				return err
			}
		}
		r.Legs = append(r.Legs, leg)
	}
	return nil
}

func readInterface(members elements) (string, error) {
	name, err := members.payload(ie.NetworkInstance, 1)
	return string(name), err
}

func readTunnel(l *processing.Leg, members elements) (err error) {
	if l.Tunnel, err = readOuterHeader(members); err != nil {
		return err
	}
	octets, hasSource := members.ours(legSource)
	if !hasSource {
		return nil
	}
	source, ok := netip.AddrFromSlice(octets)
	if !ok {
		return incorrect(legSource)
	}
	l.Source = source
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
	return netip.AddrPort{}, incorrect(ie.OuterHeaderCreation)
}

// readChannel takes one IP version's channel. All mapped legs must name the same.
func (r *Rules) readChannel(info *ie.IE) error {
	const ipv6Only, ipv4Only = 0x01, 0x02
	members, err := parseElements(info.Payload)
	if err != nil {
		return incorrect(info.Type)
	}
	var c tmgimap.Channel
	for kind, addr := range map[uint16]*netip.Addr{ie.IPMulticastAddress: &c.Group, ie.SourceIPAddress: &c.Source} {
		if b, err := members.payload(kind, 1); err == nil {
			*addr, _ = readAddr(b[1:], b[0] == ipv4Only, b[0] == ipv6Only)
		}
	}
	into := &r.IPv6
	if c.Group.Is4() {
		into = &r.IPv4
	}
	if !c.Group.IsValid() || c.Source.BitLen() != c.Group.BitLen() || into.Group.IsValid() && *into != c {
		return incorrect(ie.IPMulticastAddressingInfo)
	}
	*into = c
	return nil
}
