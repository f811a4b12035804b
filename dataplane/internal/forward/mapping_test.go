package forward_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/media"
)

func bearer(source4, group4, source6, group6 string) *forward.Bearer {
	addr := netip.MustParseAddr
	return &forward.Bearer{
		IPv4: forward.Channel{Source: addr(source4), Group: addr(group4)},
		IPv6: forward.Channel{Source: addr(source6), Group: addr(group6)},
	}
}

var (
	original = bearer("192.0.2.7", "239.1.2.3", "2001:db8::7", "ff15::123")
	mapped   = bearer("10.0.241.16", "232.0.1.0", "fd6d:6273::f110", "ff3e::8000:100")
)

// These have no type, so that they serve as a protocol and as an octet of a header.
const (
	protoUDP      = 17
	protoFragment = 44
	protoESP      = 50
	protoOptions  = 60 // Destination options of IPv6.

	routerAlertOption = 148
)

// paddedOptions returns an IPv6 options header that has nothing but padding.
func paddedOptions(nextHeader byte) []byte { return []byte{nextHeader, 0, 1, 4, 0, 0, 0, 0} }

// samples builds packets with a bearer's addresses. Building them twice gives
// each one's right mapping from outside our code.
func samples(b *forward.Bearer) map[string][]byte {
	body := gopacket.Payload("an odd number of bytes.")
	v4 := func(protocol layers.IPProtocol, change func(*layers.IPv4)) *layers.IPv4 {
		ip, _ := media.IP(b.IPv4.Source, b.IPv4.Group, protocol).(*layers.IPv4)
		change(ip)
		return ip
	}
	v6 := func(protocol layers.IPProtocol) media.Network { return media.IP(b.IPv6.Source, b.IPv6.Group, protocol) }
	udp := func(c forward.Channel, payload []byte) gopacket.Payload {
		whole := media.Packet(netip.AddrPortFrom(c.Source, 1), netip.AddrPortFrom(c.Group, 2), payload)
		return whole[len(whole)-len(payload)-forward.UDPHeader:]
	}
	plain := func(*layers.IPv4) {}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeEchoRequest, 0)}
	tcp := &layers.TCP{}
	_ = icmp.SetNetworkLayerForChecksum(v6(0))
	_ = tcp.SetNetworkLayerForChecksum(v4(0, plain))
	// This payload makes the mapped packet's checksum come out as zero.
	toZero := udp(mapped.IPv4, []byte{0, 0})[6:8]
	routerAlert := func(ip *layers.IPv4) {
		ip.Options = []layers.IPv4Option{{OptionType: routerAlertOption, OptionLength: 4, OptionData: []byte{0, 0}}}
	}
	moreFragments := func(ip *layers.IPv4) { ip.Flags = layers.IPv4MoreFragments }
	laterOffset := func(ip *layers.IPv4) { ip.FragOffset = 2 }
	options := gopacket.Payload(paddedOptions(protoFragment))
	firstFragment := gopacket.Payload{protoUDP, 0, 0, 1, 0, 0, 0, 9}
	laterFragment := gopacket.Payload{protoUDP, 0, 0, 16, 0, 0, 0, 9}

	return map[string][]byte{
		"IPv4":                media.Serialize(v4(protoUDP, plain), udp(b.IPv4, body)),
		"IPv6":                media.Serialize(v6(protoUDP), udp(b.IPv6, body)),
		"no UDP checksum":     media.Serialize(v4(protoUDP, plain), gopacket.Payload{0, 1, 0, 2, 0, 8, 0, 0}),
		"checksum of zero":    media.Serialize(v4(protoUDP, plain), udp(b.IPv4, toZero)),
		"IPv4 options":        media.Serialize(v4(protoUDP, routerAlert), udp(b.IPv4, body)),
		"first IPv4 fragment": media.Serialize(v4(protoUDP, moreFragments), udp(b.IPv4, body)[:16]),
		"later IPv4 fragment": media.Serialize(v4(protoUDP, laterOffset), body),
		"first IPv6 fragment": media.Serialize(v6(protoOptions), options, firstFragment, udp(b.IPv6, body)[:16]),
		"later IPv6 fragment": media.Serialize(v6(protoFragment), laterFragment, body),
		"ICMPv6":              media.Serialize(v6(layers.IPProtocolICMPv6), icmp, body),
		"TCP":                 media.Serialize(v4(layers.IPProtocolTCP, plain), tcp, body),
		"ESP":                 media.Serialize(v4(layers.IPProtocolESP, plain), body),
	}
}

func TestMap(t *testing.T) {
	want := samples(mapped)
	for name, packet := range samples(original) {
		if !mapped.Map(packet) || !bytes.Equal(packet, want[name]) {
			t.Errorf("%s:\n got %x\nwant %x", name, packet, want[name])
		}
	}
}

func FuzzMap(f *testing.F) {
	for _, packet := range samples(original) {
		f.Add(packet)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		direct := slices.Clone(packet)
		indirect := slices.Clone(packet)
		if !mapped.Map(direct) {
			if !bytes.Equal(direct, packet) {
				t.Error("a refused packet was changed")
			}
			return
		}
		if !original.Map(indirect) || !mapped.Map(indirect) || !bytes.Equal(direct, indirect) {
			t.Errorf("mapping by way of other addresses gives\n%x, not\n%x", indirect, direct)
		}
	})
}
