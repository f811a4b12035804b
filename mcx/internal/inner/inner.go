// Package inner builds and reads the IP packets that a bearer carries.
package inner

import (
	"encoding/binary"
	"net/netip"
)

const (
	protocolUDP = 17
	hops        = 64
	udpHeader   = 8
	// expedited is the DSCP for voice (RFC 3246), in place.
	expedited = 46 << 2
)

// Packet is a UDP datagram between addresses of one IP version.
type Packet struct {
	From, To netip.AddrPort
	Payload  []byte
}

func sum(parts ...[]byte) uint16 {
	var total uint32
	for _, part := range parts {
		for i, octet := range part {
			total += uint32(octet) << (8 * (1 - i%2))
		}
	}
	for total > 0xFFFF {
		total = total>>16 + total&0xFFFF
	}
	return ^uint16(total)
}

func (p Packet) checksum(udp []byte) uint16 {
	return sum(p.From.Addr().AsSlice(), p.To.Addr().AsSlice(), []byte{0, protocolUDP}, udp[4:6], udp)
}

// Marshal returns the whole packet. id is its identification in IPv4.
func (p Packet) Marshal(id uint16) []byte {
	be := binary.BigEndian
	length := uint16(udpHeader + len(p.Payload))
	packet := make([]byte, 0, 40+int(length))
	if p.To.Addr().Is4() {
		packet = append(be.AppendUint16(be.AppendUint16(append(packet, 0x45, expedited), 20+length), id), 0, 0, hops, protocolUDP, 0, 0)
	} else {
		packet = append(be.AppendUint16(be.AppendUint32(packet, 6<<28|expedited<<20), length), protocolUDP, hops)
	}
	packet = append(append(packet, p.From.Addr().AsSlice()...), p.To.Addr().AsSlice()...)
	if p.To.Addr().Is4() {
		be.PutUint16(packet[10:], sum(packet))
	}
	start := len(packet)
	packet = append(append(be.AppendUint16(be.AppendUint16(be.AppendUint16(packet, p.From.Port()), p.To.Port()), length), 0, 0), p.Payload...)
	checksum := p.checksum(packet[start:])
	if checksum == 0 {
		checksum = 0xFFFF // 0 would say that there is none.
	}
	be.PutUint16(packet[start+6:], checksum)
	return packet
}

// Parse reads a whole packet whose lengths and checksums are right. The payload is part of it.
func Parse(packet []byte) (p Packet, ok bool) {
	be := binary.BigEndian
	var addresses, udp []byte
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		header := 4 * int(packet[0]&15)
		if header < 20 || header > len(packet) || int(be.Uint16(packet[2:])) != len(packet) || be.Uint16(packet[6:])&0x3FFF != 0 ||
			packet[9] != protocolUDP || sum(packet[:header]) != 0 {
			return p, false
		}
		addresses = packet[12:20]
		udp = packet[header:]
	case len(packet) >= 40 && packet[0]>>4 == 6 && packet[6] == protocolUDP && int(be.Uint16(packet[4:])) == len(packet)-40:
		addresses = packet[8:40]
		udp = packet[40:]
	}
	if len(udp) < udpHeader || int(be.Uint16(udp[4:])) != len(udp) {
		return p, false
	}
	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2]) // Both lengths are right.
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	p = Packet{netip.AddrPortFrom(from, be.Uint16(udp)), netip.AddrPortFrom(to, be.Uint16(udp[2:])), udp[udpHeader:]}
	return p, be.Uint16(udp[6:]) == 0 && to.Is4() || p.checksum(udp) == 0
}
