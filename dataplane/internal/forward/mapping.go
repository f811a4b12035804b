package forward

import (
	"cmp"
	"encoding/binary"
)

// Header lengths.
const (
	IPv4Header = 20
	IPv6Header = 40
	UDPHeader  = 8
)

// TunnelTTL is the TTL or hop limit of a tunnel's outer header.
const TunnelTTL = 64

// IP protocol numbers.
const (
	protoHopByHop    = 0
	protoTCP         = 6
	ProtoUDP         = 17
	protoDCCP        = 33
	protoRouting     = 43
	protoFragment    = 44
	protoICMPv6      = 58
	protoDestOptions = 60
	protoUDPLite     = 136
)

// Map gives an inner packet the bearer's channel as its addresses, in place,
// and mends the checksums that cover them. A transport checksum that was wrong
// stays wrong. It reports false if packet is not exactly one IP packet.
func (b *Bearer) Map(packet []byte) bool {
	switch {
	case len(packet) >= IPv4Header && packet[0]>>4 == 4:
		return mapIPv4(packet, b.IPv4)
	case len(packet) >= IPv6Header && packet[0]>>4 == 6:
		return mapIPv6(packet, b.IPv6)
	}
	return false
}

func mapIPv4(p []byte, c Channel) bool {
	header := int(p[0]&0xF) * 4
	if header < IPv4Header || header > len(p) || int(binary.BigEndian.Uint16(p[2:])) != len(p) {
		return false
	}
	source := c.Source.As4()
	group := c.Group.As4()
	change := replaceAddrs(p[12:20], source[:], group[:])
	sealIPv4(p)
	firstFragment := binary.BigEndian.Uint16(p[6:])&0x1FFF == 0
	if firstFragment {
		mendTransport(p[9], p[header:], change)
	}
	return true
}

// sealIPv4 computes the header checksum.
func sealIPv4(p []byte) {
	clear(p[10:12])
	binary.BigEndian.PutUint16(p[10:], ^Sum(0, p[:p[0]&0xF*4]))
}

// Mark gives a packet that [Bearer.Map] has accepted the class and TTL that it has
// as multicast.
func (t Treatment) Mark(p []byte) {
	class, kept := t.Class()
	if p[0]>>4 == 4 {
		p[1], p[8] = p[1]&kept|class, cmp.Or(t.MulticastTTL, p[8])
		sealIPv4(p)
		return
	}
	binary.BigEndian.PutUint16(p, binary.BigEndian.Uint16(p)&(0xF00F|uint16(kept)<<4)|uint16(class)<<4)
	p[7] = cmp.Or(t.MulticastTTL, p[7])
}

func mapIPv6(p []byte, c Channel) bool {
	if int(binary.BigEndian.Uint16(p[4:]))+IPv6Header != len(p) {
		return false
	}
	source := c.Source.As16()
	group := c.Group.As16()
	change := replaceAddrs(p[8:40], source[:], group[:])
	protocol := p[6]
	rest := p[IPv6Header:]
	for len(rest) >= 8 {
		length := 8
		if protocol == protoHopByHop || protocol == protoDestOptions {
			length += 8 * int(rest[1])
		} else if protocol != protoFragment || binary.BigEndian.Uint16(rest[2:])>>3 != 0 {
			break
		}
		protocol = rest[0]
		rest = rest[min(length, len(rest)):]
	}
	mendTransport(protocol, rest, change)
	return true
}

// replaceAddrs returns what the new addresses add to a sum over the old ones.
func replaceAddrs(addrs, source, group []byte) uint16 {
	old := Sum(0, addrs)
	copy(addrs[copy(addrs, source):], group)
	return Sum(^old, addrs)
}

// mendTransport updates the checksum of a protocol that covers a pseudo-header
// (RFC 1624).
func mendTransport(protocol uint8, segment []byte, change uint16) {
	var at int
	switch protocol {
	case ProtoUDP, protoUDPLite, protoDCCP:
		at = 6
	case protoTCP:
		at = 16
	case protoICMPv6:
		at = 2
	default:
		return
	}
	if len(segment) < at+2 {
		return
	}
	check := binary.BigEndian.Uint16(segment[at:])
	if check == 0 && protocol == ProtoUDP {
		return // The sender gave none.
	}
	check = ^Add(^check, change)
	if check == 0 {
		check = 0xFFFF
	}
	binary.BigEndian.PutUint16(segment[at:], check)
}
