package forward_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/ip4defrag"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// split fragments each packet that is over the MTU.
func split(packets [][]byte, mtu int, id uint32) (fragments [][]byte) {
	for _, p := range packets {
		if len(p) <= mtu {
			fragments = append(fragments, p)
		} else if all, length := forward.Fragment(nil, p, mtu, id); length > 0 {
			fragments = slices.AppendSeq(fragments, slices.Chunk(all, length))
		}
	}
	return fragments
}

// Splitting twice, as for an AS that sends fragments, must keep the first identification.
func TestIPv4FragmentsOfFragments(t *testing.T) {
	const routerAlert, recordRoute = 148, 7
	body := media.Noise(3000, 1)
	ip, _ := media.IP(mapped.IPv4.Source, mapped.IPv4.Group, layers.IPProtocolESP).(*layers.IPv4)
	ip.Flags = layers.IPv4DontFragment
	ip.Options = []layers.IPv4Option{
		{OptionType: recordRoute, OptionLength: 3, OptionData: []byte{4}}, {OptionType: routerAlert, OptionLength: 4, OptionData: []byte{0, 0}},
	}
	var whole *layers.IPv4
	joiner := ip4defrag.NewIPv4Defragmenter()
	for i, fragment := range split(split([][]byte{media.Serialize(ip, gopacket.Payload(body))}, 1500, 7), 576, 8) {
		got, _ := gopacket.NewPacket(fragment, layers.LayerTypeIPv4, gopacket.Default).NetworkLayer().(*layers.IPv4)
		options := []byte{1, 1, 1, routerAlert, 4, 0, 0, 0}
		if i == 0 {
			copy(options, []byte{recordRoute, 3, 4})
		}
		_, sum := got.VerifyChecksum()
		if len(fragment) > 576 || got.Id != 7 || !sum.Valid || !bytes.Equal(fragment[20:28], options) {
			t.Fatalf("fragment %d has %d bytes and the header %x", i, len(fragment), got.Contents)
		}
		// The joiner takes every header for 20 bytes long.
		got.IHL = 5
		got.Length = got.Length - 8
		whole = check.Must(joiner.DefragIPv4(got))
	}
	check.Equal(t, "joined", whole != nil && bytes.Equal(whole.Payload, body), true)
}

func TestIPv6FragmentsOfFragments(t *testing.T) {
	hopByHop := []byte{60, 0, 1, 4, 0, 0, 0, 0}
	body := append([]byte{50, 0, 1, 4, 0, 0, 0, 0}, media.Noise(3000, 1)...)
	packet := media.Serialize(media.IP(mapped.IPv6.Source, mapped.IPv6.Group, layers.IPProtocolESP), gopacket.Payload(slices.Concat(hopByHop, body)))
	packet[6] = 0
	var joined []byte
	for _, fragment := range split(split([][]byte{packet}, 1500, 7), 1280, 8) {
		p := gopacket.NewPacket(fragment, layers.LayerTypeIPv6, gopacket.Default)
		f, _ := p.Layer(layers.LayerTypeIPv6Fragment).(*layers.IPv6Fragment)
		if f == nil || len(fragment) > 1280 || p.Layer(layers.LayerTypeIPv6HopByHop) == nil || int(binary.BigEndian.Uint16(fragment[4:]))+40 != len(fragment) ||
			f.Identification != 7 || f.NextHeader != layers.IPProtocolIPv6Destination || int(f.FragmentOffset)*8 != len(joined) {
			t.Fatalf("after %d bytes:\n%s", len(joined), p)
		}
		joined = append(joined, f.Payload...)
		check.Equal(t, "more fragments", f.MoreFragments, len(joined) < len(body))
	}
	check.Equal(t, "joined", joined, body)
}

func FuzzFragment(f *testing.F) {
	for _, packet := range samples(original) {
		f.Add(packet, uint8(len(packet)-9))
	}
	f.Fuzz(func(t *testing.T, packet []byte, mtu uint8) {
		if !mapped.Map(packet) || len(packet) <= int(mtu) {
			return
		}
		fragments := split([][]byte{packet}, int(mtu), 1)
		for _, fragment := range fragments {
			if len(fragment) > int(mtu) || !original.Map(slices.Clone(fragment)) {
				t.Fatalf("not an IP packet within the MTU: %x", fragment)
			}
		}
		n := len(fragments)
		if n > 0 && fragments[n-1][len(fragments[n-1])-1] != packet[len(packet)-1] {
			t.Error("the end is missing")
		}
	})
}
