package rohc

import (
	"bytes"
	"fmt"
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

// These octets were worked out from 5.7.7 and 5.8.6.1, and the CRCs by the program in RFC 4815 appendix A.
// None of them was taken from this package's output.
func TestAFlowWithCSRCsHasTheOctetsOfTheRFC(t *testing.T) {
	const (
		addresses = "20010db8000000000000000000000001 ff3e0000000000000000000000000002 "
		ports     = "1388 138c "
		ssrc      = "01020304 "
		three     = "a1a2a3a4 b1b2b3b4 c1c2c3c4 "
		nine      = "d0000001 d0000002 d0000003 d0000004 d0000005 d0000006 d0000007 d0000008 d0000009 "
		payload   = "ee"

		staticChain = "600000 11 " + addresses + ports + ssrc
		// The traffic class, the hop limit, an empty list of extension headers, and the UDP checksum.
		ipAndUDP = "00 40 00 1234 "
		// The unidirectional mode with TSS, and a stride of 1.
		modeAndStride = "05 01 "
	)
	// The timestamp of each packet is its sequence number.
	packet := func(sn int, csrcs string) timed {
		count := len(octets(csrcs)) / 4
		length := fmt.Sprintf("%04x ", 8+12+4*count+1)
		rtp := fmt.Sprintf("8%x 60 %04x %08x ", count, sn, sn) + ssrc + csrcs + payload
		return timed{packet: octets("60000000 " + length + "11 40 " + addresses + ports + length + "1234 " + rtp)}
	}
	var stream []timed
	for sn := 1; sn <= 20; sn++ {
		stream = append(stream, packet(sn, three))
	}
	for sn := 21; sn <= 40; sn++ {
		stream = append(stream, packet(sn, nine))
	}

	wantBySN := map[int]string{
		// IR. The list is 00 1 0 0011: generic, with a generation, narrow indices and three items.
		// After the generation come the indices 0 to 2, each with its X bit, and four bits of padding.
		1: "fd 01 1f " + staticChain + ipAndUDP + "93 60 0001 00000001 " + "23 01 89 a0 " + three + modeAndStride,
		// UO-0, whose CRC covers the list that it leaves out.
		20: "26 1234 ",
		// IR-DYN. The list is 00 1 1 1001, since three bits cannot hold the index 8. Its generation is the next.
		21: "f8 01 c5 " + ipAndUDP + "99 60 0015 00000015 " + "39 02 808182838485868788 " + nine + modeAndStride,
		40: "40 1234 ",
	}
	sent := roundTrip(t, stream, maxSmallCID, RTP)
	for sn, want := range wantBySN {
		check.Equal(t, fmt.Sprint("packet ", sn), sent[sn-1], octets(want+payload))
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
