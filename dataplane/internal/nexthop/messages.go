package nexthop

import (
	"net"
	"net/netip"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// maxMessage is the longest answer that is read whole.
const maxMessage = 1500

// frame is an Ethernet frame, to which the kernel adds the header.
type frame struct {
	to        [6]byte
	etherType uint16
	payload   []byte
}

func encodeProbe(to route.NextHop, broadcast bool) (frame, error) {
	if to.Addr.Is4() {
		return encodeARPRequest(to, broadcast)
	}
	return encodeSolicitation(to, broadcast)
}

// encodeARPRequest follows RFC 826, and RFC 1122 2.3.2.1 for a unicast poll.
func encodeARPRequest(to route.NextHop, broadcast bool) (frame, error) {
	probe := frame{to: to.MAC, etherType: unix.ETH_P_ARP}
	if broadcast {
		probe.to = [6]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}
	}
	unknown := make(net.HardwareAddr, len(to.MAC))
	request, err := arp.NewPacket(arp.OperationRequest, to.LocalMAC[:], to.Source, unknown, to.Addr)
	if err != nil {
		return frame{}, err
	}
	probe.payload, err = request.MarshalBinary()
	return probe, err
}

// encodeSolicitation follows RFC 4861 4.3.
func encodeSolicitation(to route.NextHop, broadcast bool) (probe frame, err error) {
	probe = frame{to: to.MAC, etherType: unix.ETH_P_IPV6}
	destination := to.Addr
	if broadcast {
		destination, err = ndp.SolicitedNodeMulticast(to.Addr)
		if err != nil {
			return frame{}, err
		}
		group := destination.As16()
		probe.to = [6]byte{0x33, 0x33, group[12], group[13], group[14], group[15]}
	}
	solicitation := &ndp.NeighborSolicitation{
		TargetAddress: to.Addr,
		Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Source, Addr: to.LocalMAC[:]}},
	}
	message, err := ndp.MarshalMessageChecksum(solicitation, to.Source, destination)
	if err != nil {
		return frame{}, err
	}

	const version = 6 << 4
	probe.payload = []byte{version, 0, 0, 0, 0, byte(len(message)), unix.IPPROTO_ICMPV6, ndp.HopLimit}
	probe.payload = append(probe.payload, to.Source.AsSlice()...)
	probe.payload = append(probe.payload, destination.AsSlice()...)
	probe.payload = append(probe.payload, message...)
	return probe, nil
}

func parseARPReply(message []byte, index int) (Answer, bool) {
	var reply arp.Packet
	err := reply.UnmarshalBinary(message)
	if err != nil || reply.Operation != arp.OperationReply || !reply.SenderIP.Is4() {
		return Answer{}, false
	}
	answer := Answer{From: route.Neighbour{Index: index, Addr: reply.SenderIP}}
	copy(answer.MAC[:], reply.SenderHardwareAddr)
	return answer, true
}

// parseAdvertisement takes only a solicited one, since no other shows that the way there works (RFC 4861 4.4
// and 7.3.1). Package ndp would decode every kind of option that a host on the link cares to add.
func parseAdvertisement(message []byte, index int) (Answer, bool) {
	const flagsOffset, targetOffset, optionsOffset = 4, 8, 24
	const solicited = 0x40
	if len(message) < optionsOffset || message[0] != byte(ipv6.ICMPTypeNeighborAdvertisement) {
		return Answer{}, false
	}
	target := netip.AddrFrom16([16]byte(message[targetOffset:optionsOffset]))
	answer := Answer{From: route.Neighbour{Index: index, Addr: target}, MAC: targetMAC(message[optionsOffset:])}
	return answer, message[flagsOffset]&solicited != 0
}

// targetMAC returns the Target Link-Layer Address among some options, or zero (RFC 4861 4.6).
func targetMAC(options []byte) [6]byte {
	const lengthUnit = 8
	for len(options) >= lengthUnit {
		length := lengthUnit * int(options[1])
		if length == 0 || length > len(options) {
			break
		}
		if options[0] == byte(ndp.Target) {
			return [6]byte(options[2:lengthUnit])
		}
		options = options[length:]
	}
	return [6]byte{}
}
