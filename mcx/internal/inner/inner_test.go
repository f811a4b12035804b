package inner

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func packets(length int) map[gopacket.LayerType]Packet {
	at := netip.MustParseAddrPort
	payload := media.Noise(length, 1)
	return map[gopacket.LayerType]Packet{
		layers.LayerTypeIPv4: {From: at("192.0.2.1:5000"), To: at("239.1.1.1:5004"), Payload: payload},
		layers.LayerTypeIPv6: {From: at("[2001:db8::1]:5000"), To: at("[ff3e::1]:5004"), Payload: payload},
	}
}

func TestAgainstGopacket(t *testing.T) {
	for _, length := range []int{1, 2, 73, 1400} {
		for kind, p := range packets(length) {
			decoded := gopacket.NewPacket(p.Marshal(7), kind, gopacket.Default)
			udp := decoded.TransportLayer().(*layers.UDP)
			check.OK(t, udp.SetNetworkLayerForChecksum(decoded.NetworkLayer()))
			err, wrong := decoded.VerifyChecksums()
			check.OK(t, err)
			check.Equal(t, "wrong checksums", len(wrong), 0)
			destination := netip.MustParseAddr(decoded.NetworkLayer().NetworkFlow().Dst().String())
			to := netip.AddrPortFrom(destination, uint16(udp.DstPort))
			check.Equal(t, "what gopacket reads", Packet{From: p.From, To: to, Payload: udp.Payload}, p)

			theirs := media.Packet(p.From, p.To, p.Payload)
			got, ok := Parse(theirs)
			check.Equal(t, "what gopacket writes", got, p)
			damaged := slices.Clone(theirs)
			damaged[len(damaged)-1]++
			_, takesDamaged := Parse(damaged)
			_, takesShort := Parse(theirs[:len(theirs)-1])
			check.Equal(t, "whole, damaged and short", []bool{ok, takesDamaged, takesShort}, []bool{true, false, false})
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, p := range packets(5) {
		f.Add(p.Marshal(1))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		if p, ok := Parse(packet); ok {
			again, _ := Parse(p.Marshal(1)) // The zero packet is not p.
			check.Equal(t, "read again", again, p)
		}
	})
}
