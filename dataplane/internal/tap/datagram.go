package tap

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/ipchecksum"
)

// datagram returns a payload with IP and UDP headers. An address that is not known becomes the unspecified one.
func datagram(from, to netip.AddrPort, class uint8, payload []byte) []byte {
	unspecified := netip.IPv6Unspecified()
	if cmp.Or(to.Addr(), from.Addr()).Is4() {
		unspecified = netip.IPv4Unspecified()
	}
	addresses := append(cmp.Or(from.Addr(), unspecified).AsSlice(), cmp.Or(to.Addr(), unspecified).AsSlice()...)

	// Only a datagram that was dropped as too big can be longer than its headers can say.
	const maxPayload = 1<<16 - 1 - forward.UDPHeader
	var packet []byte
	if unspecified.Is4() {
		payload = payload[:min(len(payload), maxPayload-forward.IPv4Header)]
		packet = ipv4Header(addresses, class, forward.UDPHeader+len(payload))
	} else {
		payload = payload[:min(len(payload), maxPayload)]
		packet = ipv6Header(addresses, class, forward.UDPHeader+len(payload))
	}

	length := uint16(forward.UDPHeader + len(payload))
	start := len(packet)
	packet = binary.BigEndian.AppendUint16(packet, from.Port())
	packet = binary.BigEndian.AppendUint16(packet, to.Port())
	packet = binary.BigEndian.AppendUint16(packet, length)
	packet = append(packet, 0, 0)
	packet = append(packet, payload...)

	pseudoHeader := ipchecksum.Sum(ipchecksum.Add(forward.ProtoUDP, length), addresses)
	checksum := cmp.Or(^ipchecksum.Sum(pseudoHeader, packet[start:]), 0xFFFF)
	binary.BigEndian.PutUint16(packet[start+6:], checksum)
	return packet
}

// ipv4Header returns a header that has capacity for the datagram after it.
func ipv4Header(addresses []byte, class uint8, udpLength int) []byte {
	header := make([]byte, forward.IPv4Header, forward.IPv4Header+udpLength)
	header[0] = 4<<4 | forward.IPv4Header/4
	header[1] = class
	binary.BigEndian.PutUint16(header[2:], uint16(forward.IPv4Header+udpLength))
	header[8] = forward.TunnelTTL
	header[9] = forward.ProtoUDP
	copy(header[12:], addresses)
	binary.BigEndian.PutUint16(header[10:], ^ipchecksum.Sum(0, header))
	return header
}

// ipv6Header returns a header that has capacity for the datagram after it.
func ipv6Header(addresses []byte, class uint8, udpLength int) []byte {
	header := make([]byte, forward.IPv6Header, forward.IPv6Header+udpLength)
	binary.BigEndian.PutUint16(header, 6<<12|uint16(class)<<4)
	binary.BigEndian.PutUint16(header[4:], uint16(udpLength))
	header[6] = forward.ProtoUDP
	header[7] = forward.TunnelTTL
	copy(header[8:], addresses)
	return header
}
