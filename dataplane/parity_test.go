package dataplane_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// damage changes a packet in one of the ways that a network or a faulty sender might, or not at all.
func damage(random *rand.Rand, p []byte) []byte {
	switch random.IntN(8) {
	case 0, 1:
		p[random.IntN(min(len(p), 70))] ^= 1 << random.IntN(8)
	case 2:
		p[random.IntN(min(len(p), 70))] = []byte{0, 0xFF, 17, 44, 0x46}[random.IntN(5)]
	case 3:
		return p[:random.IntN(len(p))]
	case 4:
		return append(p, media.Noise(random.IntN(20), random.Uint64())...)
	}
	return p
}

func randomPayload(random *rand.Rand) []byte {
	body := media.Noise(random.IntN([]int{4, 150, 1300}[random.IntN(3)]), random.Uint64())
	channel := []dataplane.Channel{channel4, channel6}[random.IntN(2)]
	packet, _ := inner(channel, body)
	switch random.IntN(6) {
	case 0:
		return body
	case 1:
		protocol := []layers.IPProtocol{0, 6, 17, 44, 58, 60}[random.IntN(6)]
		packet = media.Serialize(media.IP(channel.Source.Next(), channel.Group.Next(), protocol), gopacket.Payload(body))
	case 2:
		clear(packet[len(packet)-len(body)-2:][:2]) // No UDP checksum.
	}
	return damage(random, packet)
}

func (r *rig) randomFrames(n int) (frames [][]byte) {
	const etherHeader, ipv4Checksum = 14, 40
	random := rand.New(rand.NewPCG(5, uint64(n)))
	framer := r.framer()
	for len(frames) < n {
		frame := framer(randomPayload(random))
		if r.options.Addr.Is4() && random.IntN(3) == 0 {
			clear(frame[ipv4Checksum:][:2]) // Without it, more damage gets through.
		}
		if random.IntN(10) == 0 {
			frame = slices.Insert(frame, 12, 0x81, 0x00, 0xA0, byte(random.IntN(2)))
		}
		if random.IntN(2) == 0 {
			frame = damage(random, frame)
		}
		if len(frame) >= etherHeader+8 {
			frames = append(frames, frame)
		}
	}
	return frames
}

// asCompared returns a frame that a leg has sent, less what may differ between engines: a
// tunnel's source port and IPv4 identification, and the checksums over those.
func asCompared(frame []byte) (_ string, isMedia bool) {
	udp := 14 + 20
	version := binary.BigEndian.Uint16(frame[12:])
	switch {
	case frame[0]&1 != 0:
		return fmt.Sprintf("multicast %x", frame), bytes.HasSuffix(frame[:6], []byte{0x01, 0x02})
	case version == 0x0800 && frame[23] == 17:
		clear(frame[18:20])
		clear(frame[24:26])
	case version == 0x86DD && frame[20] == 17:
		udp = 14 + 40
	default:
		return "", false
	}
	clear(frame[udp:][:2])
	clear(frame[udp+6:][:2])
	return fmt.Sprintf("tunnel %x", frame), true
}

// output runs one engine on the frames. It returns, sorted, the frames that left it and
// the datagrams that the receivers' kernels accepted.
func (r *rig) output(kind dataplane.Kind, frames [][]byte, legs []dataplane.Leg, receivers []*net.UDPConn) (lines []string) {
	r.options.Kind = kind
	r.open()
	r.putWith(dataplane.Treatment{Marked: true, DSCP: 46, MulticastTTL: 9}, legs...)
	in := r.tap(r.as)
	atA := r.tap(r.siteA)
	atB := r.tap(r.siteB)
	framer := r.framer()
	// XDP leaves the first of these to the bearer's socket, for its surplus byte, and hands
	// the second over for its mapped legs. Once they are out, so is all before them.
	whole, _ := inner(channel4, []byte("the end"))
	bySocket := framer(whole)
	bySocket = append(bySocket, 0)
	if r.options.Addr.Is4() {
		ip, _ := gopacket.NewPacket(bySocket, layers.LayerTypeEthernet, gopacket.Default).NetworkLayer().(*layers.IPv4)
		bySocket = append(bySocket[:14:14], media.Serialize(ip, gopacket.Payload(bySocket[34:]))...)
	} else {
		bySocket[19]++
	}
	byRing := framer(media.Serialize(media.IP(channel4.Source, channel4.Group, layers.IPProtocolESP), gopacket.Payload("the end")))
	for batch := range slices.Chunk(frames, 40) {
		for _, frame := range append(batch, bySocket, byRing) {
			check.OK(r, in.Send(frame))
		}
		ends := 0
		check.Eventually(r, "the batch is through", func() bool {
			for _, frame := range append(atA.Frames(), atB.Frames()...) {
				if line, isMedia := asCompared(frame); isMedia {
					lines = append(lines, line)
					if bytes.HasSuffix(frame, []byte("the end")) {
						ends++
					}
				}
			}
			return ends == 2*len(legs)
		})
	}
	for i, receiver := range receivers {
		var accepted uint64
		check.Eventually(r, "the receiver accepts all that its leg counted", func() bool {
			for _, datagram := range r.drain(receiver) {
				lines = append(lines, fmt.Sprintf("leg %d %x", i, datagram))
				accepted = accepted + 1
			}
			return accepted == r.usage().Legs[i].Sent.Packets
		})
	}
	byXDP := r.stats().Packets[dataplane.XDP].Sent.Packets
	if kind == dataplane.XDP && byXDP < uint64(len(frames)*len(legs)/3) {
		r.Errorf("XDP itself sent only %d copies", byXDP)
	}
	check.OK(r, r.engine.Close())
	slices.Sort(lines)
	return lines
}

func TestBothEnginesAgreeOnRandomAndBrokenPackets(t *testing.T) {
	for _, version := range []string{"IPv4", "IPv6"} {
		t.Run(version, func(t *testing.T) {
			r := newRig(t, dataplane.XDP, version == "IPv6")
			check.OK(t, r.gateway.SetChecksumOffload("a", false)) // The tap then sees what a wire would.
			var legs []dataplane.Leg
			var receivers []*net.UDPConn
			for i, to := range []string{"198.51.100.2:6000", "[2001:db8:a::2]:6000", "198.51.100.2:6001", "[2001:db8:a::2]:6001"} {
				leg, receiver := r.tunnel(r.siteA, to)
				leg.Mapped = i >= 2
				legs = append(legs, leg)
				receivers = append(receivers, receiver)
			}
			legs = append(legs, dataplane.Leg{Interface: "b", Mapped: true})
			frames := r.randomFrames(2000)
			for _, n := range []int{len(legs), 1} { // XDP has a shorter way for the first leg alone.
				at := receivers[:min(n, len(receivers))]
				want := r.output(dataplane.Socket, frames, legs[:n], at)
				got := r.output(dataplane.XDP, frames, legs[:n], at)
				for i := range min(len(got), len(want)) {
					check.Equal(t, "from XDP, against sockets", got[i], want[i])
				}
				check.Equal(t, "lines of output", len(got), len(want))
			}
		})
	}
}
