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
	for _, packet := range packets {
		if len(packet) <= mtu {
			fragments = append(fragments, packet)
			continue
		}
		all, length := forward.Fragment(nil, packet, mtu, id)
		if length > 0 {
			fragments = slices.AppendSeq(fragments, slices.Chunk(all, length))
		}
	}
	return fragments
}

// Splitting twice, as for an AS that sends fragments, must keep the first identification.
func TestIPv4FragmentsOfFragments(t *testing.T) {
	const noOperation, recordRoute = 1, 7
	body := media.Noise(3000, 1)
	ip, _ := media.IP(mapped.IPv4.Source, mapped.IPv4.Group, layers.IPProtocolESP).(*layers.IPv4)
	ip.Flags = layers.IPv4DontFragment
	ip.Options = []layers.IPv4Option{
		{OptionType: recordRoute, OptionLength: 3, OptionData: []byte{4}},
		{OptionType: routerAlertOption, OptionLength: 4, OptionData: []byte{0, 0}},
	}
	packet := media.Serialize(ip, gopacket.Payload(body))
	splitOnce := split([][]byte{packet}, 1500, 7)

	var whole *layers.IPv4
	joiner := ip4defrag.NewIPv4Defragmenter()
	for i, fragment := range split(splitOnce, 576, 8) {
		got, _ := gopacket.NewPacket(fragment, layers.LayerTypeIPv4, gopacket.Default).NetworkLayer().(*layers.IPv4)
		options := []byte{noOperation, noOperation, noOperation, routerAlertOption, 4, 0, 0, 0}
		if i == 0 {
			copy(options, []byte{recordRoute, 3, 4})
		}
		_, sum := got.VerifyChecksum()
		hasRightHeader := got.Id == 7 && sum.Valid && bytes.Equal(fragment[20:28], options)
		if len(fragment) > 576 || !hasRightHeader {
			t.Fatalf("fragment %d has %d bytes and the header %x", i, len(fragment), got.Contents)
		}
		// The joiner takes every header for 20 bytes long.
		got.IHL = 5
		got.Length -= 8
		whole = check.Must(joiner.DefragIPv4(got))
	}
	check.Equal(t, "joined", whole != nil && bytes.Equal(whole.Payload, body), true)
}

func TestIPv6FragmentsOfFragments(t *testing.T) {
	hopByHop := paddedOptions(protoOptions)
	destinationOptions := paddedOptions(protoESP)
	body := slices.Concat(destinationOptions, media.Noise(3000, 1))
	ip := media.IP(mapped.IPv6.Source, mapped.IPv6.Group, layers.IPProtocolESP)
	packet := media.Serialize(ip, gopacket.Payload(slices.Concat(hopByHop, body)))
	packet[6] = byte(layers.IPProtocolIPv6HopByHop)
	splitOnce := split([][]byte{packet}, 1500, 7)

	var joined []byte
	for _, fragment := range split(splitOnce, 1280, 8) {
		decoded := gopacket.NewPacket(fragment, layers.LayerTypeIPv6, gopacket.Default)
		header, _ := decoded.Layer(layers.LayerTypeIPv6Fragment).(*layers.IPv6Fragment)
		if header == nil || len(fragment) > 1280 || decoded.Layer(layers.LayerTypeIPv6HopByHop) == nil {
			t.Fatalf("after %d bytes:\n%s", len(joined), decoded)
		}
		payloadLength := int(binary.BigEndian.Uint16(fragment[4:]))
		check.Equal(t, "the payload length", payloadLength, len(fragment)-forward.IPv6Header)
		check.Equal(t, "the identification", header.Identification, 7)
		check.Equal(t, "the next header", header.NextHeader, layers.IPProtocolIPv6Destination)
		check.Equal(t, "the offset", int(header.FragmentOffset)*8, len(joined))

		joined = append(joined, header.Payload...)
		check.Equal(t, "more fragments", header.MoreFragments, len(joined) < len(body))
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
		lastOctet := packet[len(packet)-1:]
		if len(fragments) > 0 && !bytes.HasSuffix(fragments[len(fragments)-1], lastOctet) {
			t.Error("the end is missing")
		}
	})
}
