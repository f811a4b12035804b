// Package inner builds and reads the IP packets that a bearer carries.
package inner

import (
	"encoding/binary"
	"net/netip"

	"github.com/msf-gateway/msf/internal/ipchecksum"
)

const (
	protocolUDP = 17
	hopLimit    = 64
	ipv4Header  = 20
	ipv6Header  = 40
	udpHeader   = 8
	// expedited is the traffic class with the DSCP for voice (RFC 3246).
	expedited = 46 << 2
	// fragmentMask covers IPv4's "more fragments" flag and the fragment offset.
	fragmentMask = 0x3FFF
)

// Packet is a UDP datagram between addresses of one IP version.
type Packet struct {
	From, To netip.AddrPort
	Payload  []byte
}

// headerChecksum returns the checksum for an IPv4 header, or 0 if the header has the right one.
func headerChecksum(header []byte) uint16 { return ^ipchecksum.Sum(0, header) }

// udpChecksum returns the checksum for a UDP header and payload, or 0 if they have the right one.
func (p Packet) udpChecksum(udp []byte) uint16 {
	// The pseudo-header has the protocol, the addresses and the UDP length.
	sum := ipchecksum.Sum(protocolUDP, p.From.Addr().AsSlice())
	sum = ipchecksum.Sum(sum, p.To.Addr().AsSlice())
	sum = ipchecksum.Sum(sum, udp[4:6])
	return ^ipchecksum.Sum(sum, udp)
}

// Marshal returns the whole packet. id is its identification in IPv4.
func (p Packet) Marshal(id uint16) []byte {
	udpLength := uint16(udpHeader + len(p.Payload))
	packet := make([]byte, 0, ipv6Header+int(udpLength))
	if p.To.Addr().Is4() {
		packet = p.appendIPv4Header(packet, udpLength, id)
	} else {
		packet = p.appendIPv6Header(packet, udpLength)
	}

	udpStart := len(packet)
	packet = binary.BigEndian.AppendUint16(packet, p.From.Port())
	packet = binary.BigEndian.AppendUint16(packet, p.To.Port())
	packet = binary.BigEndian.AppendUint16(packet, udpLength)
	packet = append(packet, 0, 0) // The checksum is set below.
	packet = append(packet, p.Payload...)

	checksum := p.udpChecksum(packet[udpStart:])
	if checksum == 0 {
		checksum = 0xFFFF // 0 would say that there is none.
	}
	binary.BigEndian.PutUint16(packet[udpStart+6:], checksum)
	return packet
}

// appendIPv4Header needs packet to be empty.
func (p Packet) appendIPv4Header(packet []byte, udpLength, id uint16) []byte {
	packet = append(packet, 4<<4|ipv4Header/4, expedited)
	packet = binary.BigEndian.AppendUint16(packet, ipv4Header+udpLength)
	packet = binary.BigEndian.AppendUint16(packet, id)
	packet = append(packet, 0, 0) // It is no fragment.
	packet = append(packet, hopLimit, protocolUDP)
	packet = append(packet, 0, 0) // The checksum is set below.
	packet = append(packet, p.From.Addr().AsSlice()...)
	packet = append(packet, p.To.Addr().AsSlice()...)
	binary.BigEndian.PutUint16(packet[10:], headerChecksum(packet))
	return packet
}

func (p Packet) appendIPv6Header(packet []byte, udpLength uint16) []byte {
	packet = binary.BigEndian.AppendUint32(packet, 6<<28|expedited<<20)
	packet = binary.BigEndian.AppendUint16(packet, udpLength)
	packet = append(packet, protocolUDP, hopLimit)
	packet = append(packet, p.From.Addr().AsSlice()...)
	return append(packet, p.To.Addr().AsSlice()...)
}

// Parse reads a whole packet whose lengths and checksums are right. The payload is not copied.
func Parse(packet []byte) (p Packet, ok bool) {
	var addresses, udp []byte
	switch {
	case len(packet) >= ipv4Header && packet[0]>>4 == 4:
		addresses, udp = splitIPv4(packet)
	case len(packet) >= ipv6Header && packet[0]>>4 == 6:
		addresses, udp = splitIPv6(packet)
	}
	if len(udp) < udpHeader || int(binary.BigEndian.Uint16(udp[4:])) != len(udp) {
		return Packet{}, false
	}

	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2]) // Both lengths are right.
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	p = Packet{
		From:    netip.AddrPortFrom(from, binary.BigEndian.Uint16(udp)),
		To:      netip.AddrPortFrom(to, binary.BigEndian.Uint16(udp[2:])),
		Payload: udp[udpHeader:],
	}
	checksumOmitted := to.Is4() && binary.BigEndian.Uint16(udp[6:]) == 0
	return p, checksumOmitted || p.udpChecksum(udp) == 0
}

// splitIPv4 returns the two addresses and the UDP datagram, or nil unless the packet is valid UDP.
func splitIPv4(packet []byte) (addresses, udp []byte) {
	headerLength := 4 * int(packet[0]&0x0F)
	totalLength := int(binary.BigEndian.Uint16(packet[2:]))
	if headerLength < ipv4Header || headerLength > len(packet) || totalLength != len(packet) {
		return nil, nil
	}
	isFragment := binary.BigEndian.Uint16(packet[6:])&fragmentMask != 0
	if isFragment || packet[9] != protocolUDP || headerChecksum(packet[:headerLength]) != 0 {
		return nil, nil
	}
	return packet[12:ipv4Header], packet[headerLength:]
}

// splitIPv6 is like [splitIPv4]. It allows no extension headers.
func splitIPv6(packet []byte) (addresses, udp []byte) {
	payloadLength := int(binary.BigEndian.Uint16(packet[4:]))
	if packet[6] != protocolUDP || payloadLength != len(packet)-ipv6Header {
		return nil, nil
	}
	return packet[8:ipv6Header], packet[ipv6Header:]
}
