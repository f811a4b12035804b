package trace

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/pcapng"
)

// Transport is the kind of a packet's ports, with the numbers of Wireshark's exported PDUs.
type Transport uint32

// The transports.
const (
	SCTP Transport = 1
	TCP  Transport = 2
	UDP  Transport = 3
)

// Protocol is the name of the Wireshark dissector that reads a packet.
type Protocol string

// The protocols. Unknown is for octets that are no message of the protocol that was expected.
const (
	Diameter Protocol = "diameter"
	PFCP     Protocol = "pfcp"
	HTTP2    Protocol = "http2"
	Unknown  Protocol = "data"
)

// Packet is a message, or a part of a long one.
type Packet struct {
	Time          time.Time
	Protocol      Protocol
	Transport     Transport
	Local, Remote netip.AddrPort
	// Sent is false for a packet that was received.
	Sent bool
	Data []byte
	// Omitted is how many octets followed Data, and are not shown.
	Omitted int
	Comment string
	Poll    Poll
}

// Poll marks the messages of a periodic question. A session leaves out a request together with its empty response.
type Poll struct {
	IsRequest, IsEmptyResponse bool
	Sequence                   uint32
}

// AddrPortOf returns the address of one end of a connection, or the zero value if it has no IP address.
func AddrPortOf(a net.Addr) netip.AddrPort {
	withPort, ok := a.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(withPort.AddrPort().Addr().Unmap(), withPort.AddrPort().Port())
}

// The tags of an exported PDU, from Wireshark's wsutil/exported_pdu_tlvs.h.
const (
	tagEnd             = 0
	tagDissector       = 12
	tagIPv4Source      = 20
	tagIPv4Destination = 21
	tagIPv6Source      = 22
	tagIPv6Destination = 23
	tagPortType        = 24
	tagSourcePort      = 25
	tagDestinationPort = 26
)

// signalling is the one interface of a trace.
func signalling() pcapng.Interface {
	return pcapng.Interface{
		Name:        "signalling",
		Description: "Messages in clear, without secrets, and without the polls of user planes that had no news",
		LinkType:    pcapng.UpperPDU,
	}
}

// encode returns the packet as an exported PDU. That names its dissector, so Wireshark needs neither a
// well-known port nor the beginning of the connection.
func (p Packet) encode() pcapng.Packet {
	direction := pcapng.Inbound
	source := p.Remote
	destination := p.Local
	if p.Sent {
		direction = pcapng.Outbound
		source = p.Local
		destination = p.Remote
	}

	encoded := appendTag(nil, tagDissector, []byte(p.Protocol))
	encoded = appendAddress(encoded, tagIPv4Source, tagIPv6Source, source.Addr())
	encoded = appendAddress(encoded, tagIPv4Destination, tagIPv6Destination, destination.Addr())
	encoded = appendNumber(encoded, tagPortType, uint32(p.Transport))
	encoded = appendNumber(encoded, tagSourcePort, uint32(source.Port()))
	encoded = appendNumber(encoded, tagDestinationPort, uint32(destination.Port()))
	encoded = appendTag(encoded, tagEnd, nil)
	encoded = append(encoded, p.Data...)

	return pcapng.Packet{
		Interface: signalling(),
		Time:      p.Time,
		Direction: direction,
		Data:      encoded,
		Length:    len(encoded) + p.Omitted,
		Comment:   p.Comment,
	}
}

// appendTag pads the value to a multiple of four octets. The length includes the padding.
func appendTag(b []byte, tag uint16, value []byte) []byte {
	padding := -len(value) & 3
	b = binary.BigEndian.AppendUint16(b, tag)
	b = binary.BigEndian.AppendUint16(b, uint16(len(value)+padding))
	b = append(b, value...)
	return append(b, make([]byte, padding)...)
}

func appendNumber(b []byte, tag uint16, number uint32) []byte {
	return appendTag(b, tag, binary.BigEndian.AppendUint32(nil, number))
}

func appendAddress(b []byte, ipv4Tag, ipv6Tag uint16, address netip.Addr) []byte {
	switch {
	case address.Is4():
		return appendTag(b, ipv4Tag, address.AsSlice())
	case address.Is6():
		return appendTag(b, ipv6Tag, address.AsSlice())
	}
	return b
}
