package rohc

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/test/media"
)

const (
	frame = 20 * time.Millisecond
	// speechSize is the octets of speech in a frame, unless a test changes that.
	speechSize = 61
)

// A talker sends RTP. Its packets are built by gopacket, not by the code under test.
type talker struct {
	*rand.Rand
	v6, checksum, df           bool
	marker, padding, extension bool
	tos, ttl, payloadType      uint8
	port, sn, counter          uint16
	ts, stride, ssrc, label    uint32
	csrcs, speech              int
	csrcSeed                   uint64
	id                         func(*talker) uint16
	now                        time.Duration
}

var idBehaviours = map[string]func(*talker) uint16{
	"sequential": func(t *talker) uint16 { return t.counter },
	"swapped":    func(t *talker) uint16 { return bits.ReverseBytes16(t.counter) },
	"shared": func(t *talker) uint16 {
		t.counter += uint16(t.IntN(12))
		return t.counter
	},
	"random":   func(t *talker) uint16 { return uint16(t.Uint32()) },
	"constant": func(*talker) uint16 { return 0 },
}

func newTalker(seed uint64) *talker {
	r := rand.New(rand.NewPCG(seed, 0))
	return &talker{
		Rand:        r,
		df:          true,
		ttl:         64,
		payloadType: 97,
		port:        5004,
		stride:      320,
		speech:      speechSize,
		sn:          uint16(r.IntN(1 << 15)),
		counter:     uint16(r.Uint32()),
		ts:          r.Uint32() >> 1,
		ssrc:        r.Uint32(),
		id:          idBehaviours["sequential"],
	}
}

func (t *talker) next() timed {
	t.sn++
	t.counter++
	t.ts += t.stride
	t.now += frame

	rtp := []byte{
		0x80 | flag(t.padding, 0x20) | flag(t.extension, 0x10) | byte(t.csrcs),
		flag(t.marker, 0x80) | t.payloadType,
	}
	rtp = be.AppendUint16(rtp, t.sn)
	rtp = be.AppendUint32(rtp, t.ts)
	rtp = be.AppendUint32(rtp, t.ssrc)
	rtp = append(rtp, media.Noise(4*t.csrcs, t.csrcSeed)...)
	if t.extension {
		rtp = append(rtp, 0xbe, 0xde, 0, 1, 0x10, byte(t.sn), 0, 0)
	}
	rtp = append(rtp, media.Noise(t.speech, t.Uint64())...)
	if t.padding {
		rtp = append(rtp, 0, 0, 3)
	}
	t.marker = false
	return timed{packet: t.datagram(rtp), at: t.now}
}

func (t *talker) datagram(payload []byte) []byte {
	var ip media.Network
	if t.v6 {
		from := netip.MustParseAddr("2001:db8::1")
		to := netip.MustParseAddr("ff3e::8000:1")
		v6 := media.IP(from, to, layers.IPProtocolUDP).(*layers.IPv6)
		v6.TrafficClass = t.tos
		v6.HopLimit = t.ttl
		v6.FlowLabel = t.label
		ip = v6
	} else {
		from := netip.MustParseAddr("192.0.2.1")
		to := netip.MustParseAddr("232.0.1.0")
		v4 := media.IP(from, to, layers.IPProtocolUDP).(*layers.IPv4)
		v4.TOS = t.tos
		v4.TTL = t.ttl
		v4.Id = t.id(t)
		if t.df {
			v4.Flags = layers.IPv4DontFragment
		}
		ip = v4
	}
	udp := &layers.UDP{SrcPort: 4000, DstPort: layers.UDPPort(t.port)}
	_ = udp.SetNetworkLayerForChecksum(ip) // It refuses only layers other than IP.
	p := media.Serialize(ip, udp, gopacket.Payload(payload))
	if !t.checksum {
		be.PutUint16(p[len(p)-len(payload)-2:], 0)
	}
	return p
}

func (t *talker) packets(count int) []timed {
	stream := make([]timed, count)
	for i := range stream {
		stream[i] = t.next()
	}
	return stream
}

func (t *talker) pause(frames int) {
	t.ts += uint32(frames) * t.stride
	t.now += time.Duration(frames) * frame
	t.marker = true
}

// randomMagnitude returns a number whose length in bits is even over 1 to limit.
func (t *talker) randomMagnitude(limit int) uint32 { return t.Uint32() >> (31 - t.IntN(limit)) }

func (t *talker) coinFlip() bool { return t.IntN(2) == 0 }

type behaviour struct {
	name  string
	apply func(*talker)
}

var behaviours = []behaviour{
	{"talk spurt", func(t *talker) { t.pause(int(t.randomMagnitude(8))) }},
	{"marker", func(t *talker) { t.marker = true }},
	{"new talker", func(t *talker) {
		t.ssrc = t.Uint32()
		t.sn = uint16(t.Uint32())
		t.ts = t.Uint32()
	}},
	{"loss upstream", func(t *talker) {
		n := t.randomMagnitude(10)
		t.sn += uint16(n)
		t.counter += uint16(n)
		t.ts += n * t.stride
	}},
	{"sequence wrap", func(t *talker) { t.sn = -uint16(t.IntN(12)) }},
	{"sequence jump", func(t *talker) { t.sn += uint16(t.randomMagnitude(16)) }},
	{"sequence jump back", func(t *talker) { t.sn -= uint16(t.randomMagnitude(16)) }},
	{"timestamp wrap", func(t *talker) { t.ts = -t.Uint32N(12)*t.stride - t.Uint32N(2) }},
	{"timestamp jump", func(t *talker) { t.ts += t.randomMagnitude(32) }},
	{"timestamp jump back", func(t *talker) { t.ts -= t.randomMagnitude(32) }},
	{"timestamp jump in strides", func(t *talker) { t.ts += t.randomMagnitude(26) * t.stride }},
	{"timestamp back in strides", func(t *talker) { t.ts -= t.randomMagnitude(12) * t.stride }},
	{"usual stride", func(t *talker) { t.stride = []uint32{0, 1, 160, 256, 320, 3000}[t.IntN(6)] }},
	{"any stride", func(t *talker) { t.stride = t.randomMagnitude(32) }},
	{"IP-ID behaviour", func(t *talker) {
		names := []string{"sequential", "swapped", "shared", "random", "constant"}
		t.id = idBehaviours[names[t.IntN(len(names))]]
	}},
	{"IP-ID jump", func(t *talker) { t.counter += uint16(t.randomMagnitude(16)) }},
	{"IP-ID wrap", func(t *talker) { t.counter = -uint16(t.IntN(12)) }},
	{"checksum", func(t *talker) { t.checksum = !t.checksum }},
	{"CSRC list", func(t *talker) { t.csrcs = t.IntN(2) * t.IntN(16) }},
	{"other CSRCs", func(t *talker) {
		t.csrcs = max(t.csrcs, 1)
		t.csrcSeed++
	}},
	{"padding", func(t *talker) { t.padding = !t.padding }},
	{"extension", func(t *talker) { t.extension = !t.extension }},
	{"payload type", func(t *talker) { t.payloadType = uint8(t.IntN(128)) }},
	{"payload size", func(t *talker) { t.speech = int(t.randomMagnitude(9)) }},
	{"TOS", func(t *talker) { t.tos = uint8(t.Uint32()) }},
	{"TTL", func(t *talker) { t.ttl = uint8(t.Uint32()) }},
	{"DF", func(t *talker) { t.df = !t.df }},
	{"flow label", func(t *talker) { t.label = t.Uint32N(1 << 20) }},
}

// streamWithEvents returns a stream in which the talker changes its behaviour, at a pace set by the seed.
func streamWithEvents(seed uint64, packets int, events ...behaviour) []timed {
	t := newTalker(seed)
	t.v6 = t.IntN(3) == 0
	t.checksum = t.coinFlip()
	t.port = uint16(seed)
	if t.IntN(4) == 0 {
		t.id = idBehaviours["random"]
	}
	pace := 2 + t.IntN(24)
	stream := make([]timed, packets)
	for i := range stream {
		for t.IntN(pace) == 0 {
			events[t.IntN(len(events))].apply(t)
		}
		stream[i] = t.next()
	}
	return stream
}

// mixedFlows interleaves one to three eventful flows, in runs of any length. For
// every other seed, some packets then come late or twice.
func mixedFlows(seed uint64, packets int) []timed {
	r := rand.New(rand.NewPCG(seed, 1))
	flows := make([][]timed, 1+r.IntN(3))
	for i := range flows {
		flows[i] = streamWithEvents(seed<<2|uint64(i), packets/len(flows), behaviours...)
	}
	var stream []timed
	for len(stream) < packets/len(flows)*len(flows) {
		f := &flows[r.IntN(len(flows))]
		n := min(1+r.IntN(20), len(*f))
		stream = append(stream, (*f)[:n]...)
		*f = (*f)[n:]
	}
	if seed%2 == 1 {
		disorder(r, stream)
	}
	for i := range stream {
		stream[i].at = time.Duration(i) * frame
	}
	return stream
}

// disorder swaps some packets with later ones, and repeats others.
func disorder(r *rand.Rand, stream []timed) {
	for i := range stream {
		a := &stream[i].packet
		b := &stream[min(i+1+r.IntN(8), len(stream)-1)].packet
		switch r.IntN(30) {
		case 0, 1:
			*a, *b = *b, *a
		case 2:
			*b = *a
		}
	}
}

// voice returns spurts of 1 to 5 s, with pauses of 0.2 to 2 s.
func voice(t *talker, packets int) []timed {
	var stream []timed
	for len(stream) < packets {
		t.pause(10 + t.IntN(91))
		stream = append(stream, t.packets(50+t.IntN(201))...)
	}
	return stream[:packets]
}
