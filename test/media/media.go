// Package media makes the packets that an AS sends on MB2-U. It builds them with
// gopacket, so that they are an independent check of MSF's checksum code.
package media

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Voice returns packet n of an RTP stream with the size of AMR-WB at 23.85 kbit/s.
// The speech is noise that depends on n alone.
func Voice(n int) []byte {
	const (
		payloadType = 97
		samples     = 320 // 20 ms at 16 kHz.
		speechBytes = 61
	)
	packet := binary.BigEndian.AppendUint16([]byte{0x80, payloadType}, uint16(n))
	packet = binary.BigEndian.AppendUint32(packet, uint32(n*samples))
	packet = append(packet, "MSF1"...) // It is the SSRC.
	return append(packet, Noise(speechBytes, uint64(n))...)
}

// Noise returns bytes that depend on the seed alone.
func Noise(length int, seed uint64) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	b := make([]byte, length)
	for i := range b {
		b[i] = byte(random.Uint32())
	}
	return b
}

// Packet returns a whole IPv4 or IPv6 packet that carries payload in UDP.
func Packet(from, to netip.AddrPort, payload []byte) []byte { return Numbered(from, to, 0, payload) }

// Numbered is [Packet] with an IPv4 identification.
func Numbered(from, to netip.AddrPort, id int, payload []byte) []byte {
	udp := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}
	ip := IP(from.Addr(), to.Addr(), layers.IPProtocolUDP)
	if v4, ok := ip.(*layers.IPv4); ok {
		v4.Id = uint16(id)
	}
	_ = udp.SetNetworkLayerForChecksum(ip) // It refuses only layers other than IP.
	return Serialize(ip, udp, gopacket.Payload(payload))
}

// Network is an IP header of either version.
type Network interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

// IP returns the header for a packet between two addresses.
func IP(from, to netip.Addr, protocol layers.IPProtocol) Network {
	const ttl = 32
	if to.Is4() {
		return &layers.IPv4{Version: 4, TTL: ttl, Protocol: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	return &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
}

// Serialize joins layers, with their lengths and checksums filled in. It panics
// if they do not fit together.
func Serialize(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, parts...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}
