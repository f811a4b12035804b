package rohc

import (
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

type sample struct {
	name    string
	packet  []byte
	profile Profile // the best that it fits
}

// Offsets in a packet of RTP over IPv4.
const (
	ipLengthAt    = 2
	idAt          = 4
	fragmentAt    = 6
	protocolAt    = 9
	ipChecksumAt  = 10
	udpLengthAt   = ipv4Len + 4
	udpChecksumAt = ipv4Len + 6
	rtpAt         = ipv4Len + udpLen
)

// Offsets in an IPv6 header.
const (
	payloadLengthAt = 4
	nextHeaderAt    = 6
)

// borderlinePackets are packets on either side of what each profile can carry.
func borderlinePackets() []sample {
	v4 := newTalker(1)
	v6 := newTalker(1)
	v6.v6 = true
	p4 := v4.next().packet
	p6 := v6.next().packet
	rtp := p4[rtpAt:]
	with := func(p []byte, at int, octets ...byte) []byte {
		p = slices.Clone(p)
		copy(p[at:], octets)
		return p
	}
	// summed leaves the changed field as the only fault.
	summed := func(p []byte) []byte {
		be.PutUint16(p[ipChecksumAt:], ipv4Checksum((*[ipv4Len]byte)(p)))
		return p
	}
	// An identification equal to the checksum of the rest makes that checksum zero.
	withoutID := summed(with(p4, idAt, 0, 0))
	zero := summed(with(p4, idAt, withoutID[ipChecksumAt:][:2]...))
	return []sample{
		{"IPv4", p4, RTP},
		{"IPv6", p6, RTP},
		{"IP checksum of zero", zero, RTP},
		{"wrong UDP checksum", with(p4, udpChecksumAt, 1, 2), RTP},
		{"longest IPv4", v4.datagram(slices.Concat(rtp[:rtpLen], make([]byte, 65535-40))), RTP},
		{"longest IPv6", v6.datagram(slices.Concat(rtp[:rtpLen], make([]byte, 65535-20))), RTP},
		{"RTP version 1", with(p4, rtpAt, 0x40), UDP},
		{"CSRC list", with(p4, rtpAt, 0x82), RTP},
		{"longest CSRC list", with(p4, rtpAt, 0x8f), RTP},
		{"CSRC list alone", v4.datagram(with(rtp, 0, 0x82)[:rtpLen+8]), UDP},
		{"CSRC list cut short", v4.datagram(with(rtp, 0, 0x82)[:rtpLen+7]), UDP},
		{"RTCP", with(p4, rtpAt+1, 200), UDP},
		{"bare RTP header", v4.datagram(rtp[:rtpLen]), UDP},
		{"short payload", v6.datagram(rtp[:1]), UDP},
		{"no payload", v4.datagram(nil), Uncompressed},
		{"wrong IP checksum", with(p4, ipChecksumAt, ^p4[ipChecksumAt]), Uncompressed},
		{"the other zero as IP checksum", with(zero, ipChecksumAt, 0xff, 0xff), Uncompressed},
		{"wrong IPv4 length", summed(with(p4, ipLengthAt+1, p4[ipLengthAt+1]-1)), Uncompressed},
		{"wrong IPv6 length", with(p6, payloadLengthAt+1, p6[payloadLengthAt+1]-1), Uncompressed},
		{"wrong UDP length", with(p4, udpLengthAt+1, p4[udpLengthAt+1]-1), Uncompressed},
		{"cut short", p4[:len(p4)-1], Uncompressed},
		{"octets after the end", slices.Concat(p6, []byte{0}), Uncompressed},
		{"first fragment", summed(with(p4, fragmentAt, 0x20)), Uncompressed},
		{"last fragment", summed(with(p4, fragmentAt, 0, 1)), Uncompressed},
		{"reserved flag", summed(with(p4, fragmentAt, 0x80)), Uncompressed},
		{"IPv4 options", summed(with(p4, 0, 0x46)), Uncompressed},
		{"TCP", summed(with(p4, protocolAt, 6)), Uncompressed},
		{"IPv6 extension header", with(p6, nextHeaderAt, 60), Uncompressed},
		{"IP version 7", with(p6, 0, 0x70), Uncompressed},
		{"not IP", with(media.Noise(80, 1), 0, 0x12), Uncompressed},
		{"like Add-CID", with(p4, 0, typePadding|1), Uncompressed},
		{"like padding", with(p4, 0, typePadding), Uncompressed},
		{"like an IR", with(p4, 0, typeIR|irHasDynamic), Uncompressed},
		{"one octet", []byte{0x45}, Uncompressed},
		{"nothing", nil, Uncompressed},
	}
}

// TS 29.468 7.2 knows only the profile that was asked for, and 0x0000. An MCPTT client has no other (TS 24.380 10.4.1).
func TestEachPacketGetsTheProfileAskedForOrNone(t *testing.T) {
	const unknownProfile = 0x0101
	for _, s := range borderlinePackets() {
		t.Run(s.name, func(t *testing.T) {
			stream := slices.Repeat([]timed{{packet: s.packet}}, 2*repeats)
			usedByAsked := map[Profile]Profile{RTP: 0x0000, UDP: 0x0000, Uncompressed: 0x0000, unknownProfile: 0x0000}
			if s.profile == RTP {
				usedByAsked[RTP] = 0x0001
			}
			if s.profile != Uncompressed {
				usedByAsked[UDP] = 0x0002
			}
			for asked, want := range usedByAsked {
				roundTrip(t, stream, maxLargeCID, asked)
				firstIR := roundTrip(t, stream, 0, asked)[0]
				check.Equal(t, "profile", Profile(firstIR[1]), want)
			}
		})
	}
}

func TestUncompressedOnCIDZeroIsThePacketItself(t *testing.T) {
	stream := newTalker(1).packets(repeats + 1)
	check.Equal(t, "normal packet", compress(stream, 15, Uncompressed)[repeats], stream[repeats].packet)
}

func TestMaxOverheadIsReached(t *testing.T) {
	talker := newTalker(1)
	talker.v6 = true
	talker.stride = maxSDVL
	talker.csrcs = maxCSRCs
	stream := talker.packets(2)
	sent := roundTrip(t, stream, maxLargeCID, RTP)
	check.Equal(t, "growth", len(sent[1])-len(stream[1].packet), MaxOverhead)
}
