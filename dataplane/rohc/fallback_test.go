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

// borderlinePackets are packets on either side of what each profile can carry.
func borderlinePackets() []sample {
	v4 := newTalker(1)
	v6 := newTalker(1)
	v6.v6 = true
	p4 := v4.next().packet
	p6 := v6.next().packet
	rtp := p4[ipv4Len+udpLen:]
	with := func(p []byte, at int, octets ...byte) []byte {
		p = slices.Clone(p)
		copy(p[at:], octets)
		return p
	}
	// summed leaves the changed field as the only fault.
	summed := func(p []byte) []byte {
		be.PutUint16(p[10:], ipv4Checksum((*[ipv4Len]byte)(p)))
		return p
	}
	// An identification equal to the checksum of the rest makes that checksum zero.
	zero := summed(with(p4, 4, summed(with(p4, 4, 0, 0))[10:12]...))
	return []sample{
		{"IPv4", p4, RTP},
		{"IPv6", p6, RTP},
		{"IP checksum of zero", zero, RTP},
		{"wrong UDP checksum", with(p4, 26, 1, 2), RTP},
		{"longest IPv4", v4.datagram(slices.Concat(rtp[:12], make([]byte, 65535-40))), RTP},
		{"longest IPv6", v6.datagram(slices.Concat(rtp[:12], make([]byte, 65535-20))), RTP},
		{"RTP version 1", with(p4, 28, 0x40), UDP},
		{"CSRC list", with(p4, 28, 0x82), UDP},
		{"RTCP", with(p4, 29, 200), UDP},
		{"bare RTP header", v4.datagram(rtp[:12]), UDP},
		{"short payload", v6.datagram(rtp[:1]), UDP},
		{"no payload", v4.datagram(nil), Uncompressed},
		{"wrong IP checksum", with(p4, 10, ^p4[10]), Uncompressed},
		{"the other zero as IP checksum", with(zero, 10, 0xff, 0xff), Uncompressed},
		{"wrong IPv4 length", summed(with(p4, 3, p4[3]-1)), Uncompressed},
		{"wrong IPv6 length", with(p6, 5, p6[5]-1), Uncompressed},
		{"wrong UDP length", with(p4, 25, p4[25]-1), Uncompressed},
		{"cut short", p4[:len(p4)-1], Uncompressed},
		{"octets after the end", slices.Concat(p6, []byte{0}), Uncompressed},
		{"first fragment", summed(with(p4, 6, 0x20)), Uncompressed},
		{"last fragment", summed(with(p4, 6, 0, 1)), Uncompressed},
		{"reserved flag", summed(with(p4, 6, 0x80)), Uncompressed},
		{"IPv4 options", summed(with(p4, 0, 0x46)), Uncompressed},
		{"TCP", summed(with(p4, 9, 6)), Uncompressed},
		{"IPv6 extension header", with(p6, 6, 60), Uncompressed},
		{"IP version 7", with(p6, 0, 0x70), Uncompressed},
		{"not IP", with(media.Noise(80, 1), 0, 0x12), Uncompressed},
		{"like Add-CID", with(p4, 0, 0xe1), Uncompressed},
		{"like padding", with(p4, 0, 0xe0), Uncompressed},
		{"like an IR", with(p4, 0, 0xfd), Uncompressed},
		{"one octet", []byte{0x45}, Uncompressed},
		{"nothing", nil, Uncompressed},
	}
}

func TestEachPacketGetsTheBestProfileItFits(t *testing.T) {
	for _, s := range borderlinePackets() {
		t.Run(s.name, func(t *testing.T) {
			stream := slices.Repeat([]timed{{packet: s.packet}}, 2*repeats)
			for asked, want := range map[Profile]Profile{
				RTP: s.profile, UDP: min(2*s.profile, UDP), Uncompressed: Uncompressed, 0x0101: Uncompressed,
			} {
				roundTrip(t, stream, maxLargeCID, asked)
				check.Equal(t, "profile", Profile(roundTrip(t, stream, 0, asked)[0][1]), want)
			}
		})
	}
}

func TestUncompressedOnCIDZeroIsThePacketItself(t *testing.T) {
	stream := newTalker(1).say(repeats + 1)
	check.Equal(t, "normal packet", compress(stream, 15, Uncompressed)[repeats], stream[repeats].packet)
}

func TestMaxOverheadIsReached(t *testing.T) {
	talker := newTalker(1)
	talker.v6 = true
	talker.stride = maxSDVL
	stream := talker.say(2)
	check.Equal(t, "growth", len(roundTrip(t, stream, maxLargeCID, RTP)[1])-len(stream[1].packet), MaxOverhead)
}
