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
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// damage changes a packet in one of the ways that a network or a faulty sender might, or not at all.
func damage(random *rand.Rand, packet []byte) []byte {
	const ipv4WithOptions = 0x46
	inHeaders := func() int { return random.IntN(min(len(packet), 70)) }
	switch random.IntN(8) {
	case 0, 1:
		at := inHeaders()
		packet[at] ^= 1 << random.IntN(8)
	case 2:
		at := inHeaders()
		packet[at] = pick[uint8](random, 0, 0xFF, unix.IPPROTO_UDP, unix.IPPROTO_FRAGMENT, ipv4WithOptions)
	case 3:
		return packet[:random.IntN(len(packet))]
	case 4:
		return append(packet, media.Noise(random.IntN(20), random.Uint64())...)
	}
	return packet
}

func randomPayload(random *rand.Rand) []byte {
	longest := pick(random, 4, 150, 1300)
	body := media.Noise(random.IntN(longest), random.Uint64())
	channel := pick(random, channel4, channel6)
	packet, _ := inner(channel, body)
	switch random.IntN(6) {
	case 0:
		return body
	case 1:
		protocol := pick(random,
			layers.IPProtocolIPv6HopByHop, layers.IPProtocolTCP, layers.IPProtocolUDP,
			layers.IPProtocolIPv6Fragment, layers.IPProtocolICMPv6, layers.IPProtocolIPv6Destination)
		ip := media.IP(channel.Source.Next(), channel.Group.Next(), protocol)
		packet = media.Serialize(ip, gopacket.Payload(body))
	case 2:
		udpChecksumAt := len(packet) - len(body) - 2
		clear(packet[udpChecksumAt:][:2])
	}
	return damage(random, packet)
}

func (r *rig) randomFrames(n int) (frames [][]byte) {
	random := rand.New(rand.NewPCG(5, uint64(n)))
	framer := r.framer()
	for len(frames) < n {
		frame := framer(randomPayload(random))
		if r.options.Addr.Is4() && random.IntN(3) == 0 {
			clear(frame[udpOverIPv4At+udpChecksumOffset:][:2]) // Without it, more damage gets through.
		}
		if random.IntN(10) == 0 {
			frame = withTag(frame, 5, byte(random.IntN(2)))
		}
		if random.IntN(2) == 0 {
			frame = damage(random, frame)
		}
		if len(frame) >= ethernetHeader+8 {
			frames = append(frames, frame)
		}
	}
	return frames
}

// asCompared returns a frame that a leg has sent, less what may differ between engines: a
// tunnel's source port and IPv4 identification, and the checksums over those.
func asCompared(frame []byte) (_ string, isMedia bool) {
	udpAt := udpOverIPv4At
	etherType := binary.BigEndian.Uint16(frame[etherTypeAt:])
	isMulticast := frame[0]&1 != 0
	switch {
	case isMulticast:
		return fmt.Sprintf("multicast %x", frame), bytes.HasSuffix(frame[:6], []byte{0x01, 0x02})
	case etherType == unix.ETH_P_IP && frame[ipv4ProtocolAt] == unix.IPPROTO_UDP:
		clear(frame[ipv4IDAt:][:2])
		clear(frame[ipv4ChecksumAt:][:2])
	case etherType == unix.ETH_P_IPV6 && frame[ipv6NextHeaderAt] == unix.IPPROTO_UDP:
		udpAt = udpOverIPv6At
	default:
		return "", false
	}
	clear(frame[udpAt:][:2])
	clear(frame[udpAt+udpChecksumOffset:][:2])
	return fmt.Sprintf("tunnel %x", frame), true
}

// output runs one engine on the frames. It returns, sorted, the frames that left it and
// the datagrams that the receivers' kernels accepted.
func (r *rig) output(kind dataplane.Kind, frames [][]byte, legs []dataplane.Leg, receivers []*net.UDPConn) []string {
	r.options.Kind = kind
	r.open()
	r.putWith(dataplane.Treatment{Marked: true, DSCP: 46, MulticastTTL: 9}, legs...)
	in := r.tap(r.as)
	out := []*netlab.Tap{r.tap(r.siteA), r.tap(r.siteB)}
	sentinels := r.sentinelFrames()

	var lines []string
	for batch := range slices.Chunk(frames, 40) {
		for _, frame := range slices.Concat(batch, sentinels) {
			check.OK(r, in.Send(frame))
		}
		lines = append(lines, r.framesUpToSentinels(out, len(sentinels)*len(legs))...)
	}
	for i, receiver := range receivers {
		lines = append(lines, r.acceptedOnLeg(i, receiver)...)
	}

	byXDP := r.stats().Packets[dataplane.XDP].Sent.Packets
	if kind == dataplane.XDP && byXDP < uint64(len(frames)*len(legs)/3) {
		r.Errorf("XDP itself sent only %d copies", byXDP)
	}
	check.OK(r, r.engine.Close())
	slices.Sort(lines)
	return lines
}

const endOfBatch = "the end"

// sentinelFrames returns two frames. XDP leaves the first to the bearer's socket, for its surplus
// byte, and hands the second over for its mapped legs. Once they are out, so is all before them.
func (r *rig) sentinelFrames() [][]byte {
	framer := r.framer()
	whole, _ := inner(channel4, []byte(endOfBatch))
	bySocket := append(framer(whole), 0)
	// The IP header is made to count the surplus byte, and the UDP header is not.
	if r.options.Addr.Is4() {
		decoded := gopacket.NewPacket(bySocket, layers.LayerTypeEthernet, gopacket.Default)
		ip, _ := decoded.NetworkLayer().(*layers.IPv4)
		longer := media.Serialize(ip, gopacket.Payload(bySocket[udpOverIPv4At:]))
		bySocket = slices.Concat(bySocket[:ethernetHeader], longer)
	} else {
		bySocket[ipv6PayloadLengthAt+1]++
	}

	notUDP := media.IP(channel4.Source, channel4.Group, layers.IPProtocolESP)
	byRing := framer(media.Serialize(notUDP, gopacket.Payload(endOfBatch)))
	return [][]byte{bySocket, byRing}
}

// framesUpToSentinels returns the media that some taps see, until they have seen so many copies of the sentinels.
func (r *rig) framesUpToSentinels(taps []*netlab.Tap, want int) (lines []string) {
	var sentinels int
	note := func(frame []byte) {
		line, isMedia := asCompared(frame)
		if !isMedia {
			return
		}
		lines = append(lines, line)
		if bytes.HasSuffix(frame, []byte(endOfBatch)) {
			sentinels++
		}
	}
	check.Eventually(r, "the batch is through", func() bool {
		for _, tap := range taps {
			for _, frame := range tap.Frames() {
				note(frame)
			}
		}
		return sentinels == want
	})
	return lines
}

func (r *rig) acceptedOnLeg(leg int, receiver *net.UDPConn) (lines []string) {
	check.Eventually(r, "the receiver accepts all that its leg counted", func() bool {
		for _, datagram := range r.drain(receiver) {
			lines = append(lines, fmt.Sprintf("leg %d %x", leg, datagram))
		}
		return uint64(len(lines)) == r.usage().Legs[leg].Sent.Packets
	})
	return lines
}

func TestBothEnginesAgreeOnRandomAndBrokenPackets(t *testing.T) {
	for _, version := range []string{"IPv4", "IPv6"} {
		t.Run(version, func(t *testing.T) {
			r := newRig(t, dataplane.XDP, version == "IPv6")
			check.OK(t, r.gateway.SetChecksumOffload("a", false)) // The tap then sees what a wire would.
			var legs []dataplane.Leg
			var receivers []*net.UDPConn
			tunnelEnds := []string{
				"198.51.100.2:6000", "[2001:db8:a::2]:6000", "198.51.100.2:6001", "[2001:db8:a::2]:6001",
			}
			for i, to := range tunnelEnds {
				leg, receiver := r.tunnel(r.siteA, to)
				leg.Mapped = i >= 2
				legs = append(legs, leg)
				receivers = append(receivers, receiver)
			}
			legs = append(legs, dataplane.Leg{Interface: "b", Mapped: true})

			frames := r.randomFrames(2000)
			r.expectEnginesAgree(frames, legs, receivers)
			r.expectEnginesAgree(frames, legs[:1], receivers[:1]) // XDP has a shorter way for such a leg alone.
		})
	}
}

func (r *rig) expectEnginesAgree(frames [][]byte, legs []dataplane.Leg, receivers []*net.UDPConn) {
	r.Helper()
	want := r.output(dataplane.Socket, frames, legs, receivers)
	got := r.output(dataplane.XDP, frames, legs, receivers)
	for i := range min(len(got), len(want)) {
		check.Equal(r, "from XDP, against sockets", got[i], want[i])
	}
	check.Equal(r, "lines of output", len(got), len(want))
}
