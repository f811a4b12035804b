package process

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

var (
	from6   = netip.MustParseAddrPort("[2001:db8::1]:1")
	to6     = netip.MustParseAddrPort("[ff3e::1]:5004")
	repair6 = netip.MustParseAddrPort("[ff3e::1]:5006")

	// noOptions is an extension header with only padding, which UDP follows.
	noOptions = []byte{forward.ProtoUDP, 0, 1, 4, 0, 0, 0, 0}
)

// overIPv6 returns a UDP packet with one extension header.
func overIPv6(kind layers.IPProtocol, header, payload []byte) []byte {
	packet := slices.Insert(media.Packet(from6, to6, payload), forward.IPv6Header, header...)
	put16(packet, 4, len(packet)-forward.IPv6Header)
	packet[6] = byte(kind)
	return packet
}

func protectorOfIPv6(t *testing.T) *Protector {
	fec := plan(16, 50)
	fec.Streams[0].Repair = repair6
	fec.Streams[0].Flows[0].To = to6
	return protector(t, fec)
}

// RFC 6363 5.5: all packets of a source flow must be FEC source packets.
func TestAPacketWithExtensionHeadersGetsItsTrailer(t *testing.T) {
	for _, kind := range []layers.IPProtocol{layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Destination} {
		p := protectorOfIPv6(t)
		b := &Batch{}
		packet := overIPv6(kind, noOptions, media.Voice(1))
		p.Protect(b, packet, 0)
		p.Close(b, time.Second)

		check.Equal(t, "the length", len(b.Packets[0]), len(packet)+4)
		trailer := b.Packets[0][len(packet):]
		check.Equal(t, "the source packet", b.Packets[0], overIPv6(kind, noOptions, append(media.Voice(1), trailer...)))
		symbols := b.Repairs[0][forward.IPv6Header+forward.UDPHeader:]
		check.Equal(t, "its repair", b.Repairs[0], media.Packet(from6, repair6, symbols))
	}
}

func TestAFragmentedPacketOfASourceFlowIsNotSentWithoutATrailer(t *testing.T) {
	overIPv4 := func(to netip.AddrPort, flagsAndOffset int) []byte {
		packet := media.Packet(from, to, media.Voice(1))
		put16(packet, 6, flagsAndOffset)
		return packet
	}
	p := protector(t, plan(16, 50))
	b := &Batch{}
	check.Equal(t, "a first fragment is sent", p.Protect(b, overIPv4(to, 0x2000), 0), false)
	others := [][]byte{overIPv4(from, 0x2000), overIPv4(to, 0x2001)}
	for _, packet := range others {
		p.Protect(b, packet, 0)
	}
	check.Equal(t, "a fragment of another flow, and one with no UDP header", b.Packets, others)

	first6 := overIPv6(layers.IPProtocolIPv6Fragment, []byte{forward.ProtoUDP, 0, 0, 1, 0, 0, 0, 7}, media.Voice(1))
	check.Equal(t, "a first fragment of IPv6 is sent", protectorOfIPv6(t).Protect(b, first6, 0), false)
}
