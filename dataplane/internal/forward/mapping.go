package forward

import (
	"cmp"
	"encoding/binary"

	"github.com/msf-gateway/msf/internal/ipchecksum"
)

// Map gives an inner packet the bearer's channel as its addresses, in place,
// and updates the checksums that cover them. A transport checksum that was wrong
// stays wrong. It reports false if packet is not exactly one IP packet.
func (b *Bearer) Map(packet []byte) bool {
	switch {
	case len(packet) >= IPv4Header && ipVersion(packet) == 4:
		return mapIPv4(packet, b.IPv4)
	case len(packet) >= IPv6Header && ipVersion(packet) == 6:
		return mapIPv6(packet, b.IPv6)
	}
	return false
}

func mapIPv4(packet []byte, channel Channel) bool {
	headerLength := ipv4HeaderLength(packet)
	totalLength := int(binary.BigEndian.Uint16(packet[ipv4TotalLength:]))
	if headerLength < IPv4Header || headerLength > len(packet) || totalLength != len(packet) {
		return false
	}

	source := channel.Source.As4()
	group := channel.Group.As4()
	change := replaceAddrs(packet[ipv4Addresses:IPv4Header], source[:], group[:])
	setIPv4Checksum(packet)

	hasTransportHeader := binary.BigEndian.Uint16(packet[ipv4Fragment:])&ipv4OffsetMask == 0
	if hasTransportHeader {
		updateTransportChecksum(packet[ipv4Protocol], packet[headerLength:], change)
	}
	return true
}

func mapIPv6(packet []byte, channel Channel) bool {
	payloadLength := int(binary.BigEndian.Uint16(packet[ipv6PayloadLength:]))
	if IPv6Header+payloadLength != len(packet) {
		return false
	}

	source := channel.Source.As16()
	group := channel.Group.As16()
	change := replaceAddrs(packet[ipv6Addresses:IPv6Header], source[:], group[:])

	protocol, segment := skipExtensionHeaders(packet[ipv6NextHeader], packet[IPv6Header:])
	updateTransportChecksum(protocol, segment, change)
	return true
}

// skipExtensionHeaders skips IPv6 options, and the fragment header of a first fragment.
// It returns the protocol that follows them, and where that starts.
func skipExtensionHeaders(protocol uint8, rest []byte) (uint8, []byte) {
	for len(rest) >= ipv6ExtensionUnit {
		var length int
		switch {
		case protocol == protoHopByHop, protocol == protoDestOptions:
			length = extensionLength(rest)
		case protocol == protoFragment && isFirstIPv6Fragment(rest):
			length = ipv6FragmentHeader
		default:
			return protocol, rest
		}
		protocol = rest[0]
		rest = rest[min(length, len(rest)):]
	}
	return protocol, rest
}

func isFirstIPv6Fragment(fragmentHeader []byte) bool {
	offset := binary.BigEndian.Uint16(fragmentHeader[2:]) >> 3
	return offset == 0
}

// replaceAddrs returns what the new addresses add to a sum over the old ones.
func replaceAddrs(addrs, source, group []byte) uint16 {
	oldSum := ipchecksum.Sum(0, addrs)
	copy(addrs, source)
	copy(addrs[len(source):], group)
	return ipchecksum.Sum(^oldSum, addrs)
}

// updateTransportChecksum adds a change to the checksum of a protocol that covers a pseudo-header (RFC 1624).
func updateTransportChecksum(protocol uint8, segment []byte, change uint16) {
	var offset int
	switch protocol {
	case ProtoUDP, protoUDPLite, protoDCCP:
		offset = 6
	case protoTCP:
		offset = 16
	case protoICMPv6:
		offset = 2
	default:
		return
	}
	if len(segment) < offset+2 {
		return
	}

	checksum := binary.BigEndian.Uint16(segment[offset:])
	if checksum == 0 && protocol == ProtoUDP {
		return // The sender gave none.
	}
	checksum = ^ipchecksum.Add(^checksum, change)
	if checksum == 0 {
		checksum = 0xFFFF
	}
	binary.BigEndian.PutUint16(segment[offset:], checksum)
}

// Mark gives a packet that [Bearer.Map] has accepted the traffic class and the TTL that it has as multicast.
func (t Treatment) Mark(packet []byte) {
	class, kept := t.Class()
	if ipVersion(packet) == 4 {
		packet[ipv4TOS] = packet[ipv4TOS]&kept | class
		packet[ipv4TTL] = cmp.Or(t.MulticastTTL, packet[ipv4TTL])
		setIPv4Checksum(packet)
		return
	}

	// IPv6 has its traffic class in the middle of the first 16 bits.
	const versionAndFlowLabel, classShift = 0xF00F, 4
	start := binary.BigEndian.Uint16(packet)
	start &= versionAndFlowLabel | uint16(kept)<<classShift
	start |= uint16(class) << classShift
	binary.BigEndian.PutUint16(packet, start)
	packet[ipv6HopLimit] = cmp.Or(t.MulticastTTL, packet[ipv6HopLimit])
}
