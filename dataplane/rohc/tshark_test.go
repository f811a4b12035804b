package rohc

import (
	"bytes"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// dissect returns, for each ROHC packet, the values that tshark finds for some fields.
func dissect(t *testing.T, sent [][]byte, fields ...string) []string {
	tshark := need.Program(t, "tshark")
	const ethernetForROHC = "020000000002 020000000001 22f1"
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	check.OK(t, w.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	for _, packet := range sent {
		frame := slices.Concat(octets(ethernetForROHC), packet)
		check.OK(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame))
	}

	arguments := []string{"-n", "-r", "-", "-T", "fields", "-E", "separator=/s"}
	for _, field := range fields {
		arguments = append(arguments, "-e", field)
	}
	command := exec.CommandContext(t.Context(), tshark, arguments...)
	command.Stdin = &capture
	output, err := command.Output()
	check.OK(t, err)

	var lines []string
	for line := range strings.Lines(string(output)) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return lines
}

// TS 29.468 7.2: a flow of profile 0x0001 has that profile, with 0x0000 for what is not RTP.
func TestTsharkFindsOnlyProfiles0And1InAnRTPFlow(t *testing.T) {
	talker := newTalker(1)
	talker.sn = 100
	stream := talker.packets(1)
	senderReport := slices.Concat(octets("80 c8 0006"), make([]byte, 24))
	stream = append(stream, timed{packet: talker.datagram(senderReport), at: talker.now})
	for _, count := range []int{3, 15, 0} {
		talker.csrcs = count
		stream = append(stream, talker.next())
	}

	// tshark reads a list only as far as its generation.
	got := dissect(t, roundTrip(t, stream, maxSmallCID, RTP),
		"rohc.profile", "rohc.rtp.sn", "rohc.rtp.cc", "rohc.compressed-list.cc", "rohc.compressed-list.gen-id")
	want := []string{"1 101 0 0,0", "0", "1 102 3 0,3 1", "1 103 15 0,15 2", "1 104 0 0,0"}
	check.Equal(t, "what tshark reads", got, want)
}
