package forward

import (
	"encoding/binary"

	"github.com/msf-gateway/msf/internal/ipchecksum"
)

// Header lengths.
const (
	IPv4Header = 20
	IPv6Header = 40
	UDPHeader  = 8

	ipv6FragmentHeader = 8
	// ipv6ExtensionUnit is the least length of an extension header, and the unit of its length field.
	ipv6ExtensionUnit = 8
)

// TunnelTTL is the TTL or hop limit of a tunnel's outer header.
const TunnelTTL = 64

// The offsets of the fields in an IPv4 header.
const (
	ipv4TOS         = 1
	ipv4TotalLength = 2
	ipv4ID          = 4
	ipv4Fragment    = 6
	ipv4TTL         = 8
	ipv4Protocol    = 9
	ipv4Checksum    = 10
	ipv4Addresses   = 12
)

// The parts of the field at ipv4Fragment.
const (
	ipv4MoreFragments = 0x2000
	ipv4OffsetMask    = 0x1FFF
)

// The offsets of the fields in an IPv6 header.
const (
	ipv6PayloadLength = 4
	ipv6NextHeader    = 6
	ipv6HopLimit      = 7
	ipv6Addresses     = 8
)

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

func ipVersion(packet []byte) byte { return packet[0] >> 4 }

func ipv4HeaderLength(packet []byte) int { return int(packet[0]&0xF) * 4 }

// extensionLength returns the length of the IPv6 extension header at the start of a slice.
func extensionLength(header []byte) int { return ipv6ExtensionUnit * (1 + int(header[1])) }

func setIPv4Checksum(packet []byte) {
	binary.BigEndian.PutUint16(packet[ipv4Checksum:], 0)
	sum := ipchecksum.Sum(0, packet[:ipv4HeaderLength(packet)])
	binary.BigEndian.PutUint16(packet[ipv4Checksum:], ^sum)
}
