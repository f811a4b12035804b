package rohc

import (
	"bytes"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// FuzzDecompress puts any octets into a running channel. What they yield must
// be a well-formed packet, and the next full headers must restore the channel.
func FuzzDecompress(f *testing.F) {
	type channel struct {
		maxCID uint16
		stream []timed
		sent   [][]byte
	}
	var channels []channel
	for seed := range uint64(6) {
		c := channel{maxCID: maxCIDs[seed%5], stream: streamWithEvents(seed, 40, behaviours...)}
		c.sent = compress(c.stream, c.maxCID, []Profile{RTP, RTP, UDP}[seed%3])
		for i := 0; i+1 < len(c.sent); i += 3 {
			f.Add(uint8(seed), uint8(i), c.sent[i], c.sent[i+1])
		}
		channels = append(channels, c)
	}
	f.Fuzz(func(t *testing.T, which, after uint8, first, second []byte) {
		c := channels[int(which)%len(channels)]
		d := check.Must(NewDecompressor(c.maxCID))
		replay := func(packets int) {
			for i := range packets {
				expectRebuilt(t, d, i, c.sent[i], c.stream[i].packet)
			}
		}
		replay(int(after) % len(c.sent))
		for _, p := range [][]byte{first, second} {
			decompressAnything(t, d, p)
		}
		replay(len(c.sent))
	})
}

// decompressAnything allows an error, but no change to what dst held and no malformed packet.
func decompressAnything(t *testing.T, d *Decompressor, packet []byte) {
	got, err := d.Decompress([]byte{0xab}, packet)
	if got[0] != 0xab || (err != nil && len(got) > 1) {
		t.Fatalf("dst became %x, with error %v", got, err)
	}
	// Profile 0 gives back octets of its input. The others build
	// headers, perhaps with no payload.
	got = got[1:]
	if len(got) > ipv4Len && !bytes.HasSuffix(packet, got[1:]) && !wellFormed(got) {
		t.Fatalf("%x became %x", packet, got)
	}
}

func wellFormed(p []byte) bool {
	if p[0]>>4 == 6 {
		payloadLength := int(be.Uint16(p[payloadLengthAt:]))
		udpLength := int(be.Uint16(p[ipv6Len+4:]))
		return payloadLength == len(p)-ipv6Len && udpLength == payloadLength
	}
	var sum uint32
	for i := 0; i < ipv4Len; i += 2 {
		sum += uint32(be.Uint16(p[i:]))
	}
	totalLength := int(be.Uint16(p[ipLengthAt:]))
	udpLength := int(be.Uint16(p[udpLengthAt:]))
	return sum%0xffff == 0 && totalLength == len(p) && udpLength == len(p)-ipv4Len
}

// FuzzRoundTrip sends any octets among the packets of a talker whose
// behaviour is scripted, over a link with loss.
func FuzzRoundTrip(f *testing.F) {
	for i, s := range borderlinePackets() {
		if len(s.packet) < 200 {
			f.Add(uint64(i), []byte{0xe0, byte(i), 0x20 + byte(i), 0x3f, 0xe0 + byte(i)}, s.packet)
		}
	}
	f.Fuzz(func(t *testing.T, seed uint64, script, stray []byte) {
		talker := newTalker(seed)
		talker.v6 = seed&8 != 0
		talker.speech = 4
		var stream []timed
		for _, step := range script[:min(len(script), 64)] {
			// The low five bits choose what happens, and the others how many packets follow.
			n := int(step & 0x1f)
			if n < len(behaviours) {
				behaviours[n].apply(talker)
			} else {
				stream = append(stream, timed{packet: stray, at: talker.now})
				talker.now += 100 * time.Millisecond
			}
			stream = append(stream, talker.packets(int(step>>5))...)
		}
		expectSurvivesLoss(t, seed, stream, RTP)
		expectSurvivesLoss(t, seed, stream, UDP)
	})
}
