package rohc

import (
	"bytes"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// The octets are those of 5.8.6.1: the flags with the count, the generation, and the indices.
func TestCSRCListsOnTheWire(t *testing.T) {
	headByCount := map[int]string{1: "21 01 80", 2: "22 01 89", 8: "28 01 89abcdef", 9: "39 01 808182838485868788"}
	for count, head := range headByCount {
		talker := newTalker(1)
		talker.csrcs = count
		ir := roundTrip(t, talker.packets(1), 0, RTP)[0]
		list := slices.Concat(octets(head), media.Noise(csrcLen*count, talker.csrcSeed))
		check.Equal(t, "the IR has the list "+head, bytes.Contains(ir, list), true)
	}
}

func TestAReceiverThatCannotReadCSRCsLosesNoOtherPacket(t *testing.T) {
	talker := newTalker(1)
	var stream []timed
	for _, count := range []int{0, 2, 0, 9, 0} {
		talker.csrcs = count
		stream = append(stream, talker.packets(20)...)
	}
	for _, maxCID := range maxCIDs {
		d := check.Must(NewDecompressor(maxCID))
		for i, sent := range roundTrip(t, stream, maxCID, RTP) {
			if stream[i].packet[rtpAt]&rtpCSRCCount == 0 {
				expectRebuilt(t, d, i, sent, stream[i].packet)
			}
		}
	}
}

func TestACSRCListInExtension3HoldsOnlyWithAGeneration(t *testing.T) {
	d, h := primedDecompressor(t)
	h.step()
	h.rtp.csrcs.set(1, octets("05060708"))
	expectAccepted(t, d, h, "cb 91 80 c9 44 21 07 80 05060708", 2)
	kept := h.rtp.csrcs

	h.step()
	h.rtp.csrcs = csrcList{}
	expectAccepted(t, d, h, "cc 92 80 c9 44 00", 2)

	h.step()
	h.rtp.csrcs = kept
	expectAccepted(t, d, h, "18", 0)
}

// The CRC of a compressed header has the CSRCs right after the SSRC (5.7.7.6).
func TestCSRCsAreInTheStaticCRC(t *testing.T) {
	talker := newTalker(1)
	talker.csrcs = 2
	p := talker.next().packet
	covered := slices.Concat(p[:2], p[6:10], p[12:24], p[rtpAt:rtpAt+1], p[rtpAt+8:rtpAt+20])
	check.Equal(t, "CRC", crc7.static(&flow{profile: RTP}, p), crc7.add(crc7.preset, covered))
}
