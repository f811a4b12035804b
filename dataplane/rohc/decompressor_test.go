package rohc

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func octets(s string) []byte { return check.Must(hex.DecodeString(strings.ReplaceAll(s, " ", ""))) }

// The chains of an RTP packet over IPv4 with identification 0x100, sequence
// number 0x10, timestamp 1600 and stride 160.
const (
	staticUDP  = "40 11 c0000201 e8000100 0fa0 138c "
	staticRTP  = staticUDP + "01020304 "
	dynamicUDP = "00 40 0100 a0 00 0000 "
	dynamicRTP = dynamicUDP + "90 61 0010 00000640 00 05 80a0 "
)

// withCRC returns an IR or IR-DYN header with its CRC between the two parts.
func withCRC(before, after string) []byte {
	p := octets(before + "00" + after)
	p[len(octets(before))] = crc8.add(crc8.preset, p)
	return p
}

// primedDecompressor returns a decompressor that has those chains on CID 0.
func primedDecompressor(t *testing.T) (*Decompressor, header) {
	d := check.Must(NewDecompressor(3))
	got, err := d.Decompress(nil, append(withCRC("fd01", staticRTP+dynamicRTP), 0xaa))
	check.OK(t, err)
	const (
		ip  = "45000029 01004000 40118ec2 c0000201 e8000100 "
		udp = "0fa0138c 00150000 "
		rtp = "80610010 00000640 01020304 "
	)
	check.Equal(t, "packet", got, octets(ip+udp+rtp+"aa"))
	var h header
	h.parse(got, RTP)
	return d, h
}

// expectAccepted checks that a compressed header gives h. The CRC goes into octet sumAt.
func expectAccepted(t *testing.T, d *Decompressor, h header, sent string, sumAt int) {
	t.Helper()
	p := octets(sent + "aa")
	want := append(h.appendHeaders(nil, 1), 0xaa)
	c := crc3
	if p[0] >= type2 {
		c = crc7
	}
	p[sumAt] |= c.dynamic(c.static(&h.flow, want), &h.flow, want)
	expectRebuilt(t, d, 0, p, want)
}

func (h *header) step() {
	h.sn++
	h.id++
	h.ts += 160
}

func TestCRCCheckValues(t *testing.T) {
	for c, want := range map[*crc]byte{crc3: 0x06, crc7: 0x53, crc8: 0xd0} {
		check.Equal(t, "CRC", c.add(c.preset, []byte("123456789")), want)
	}
}

func TestBadPacketsAreRefusedAndHarmNothing(t *testing.T) {
	tests := map[string]struct {
		packet []byte
		want   error
	}{
		"empty":                {nil, errTruncated},
		"padding alone":        {octets("e0 e0"), errTruncated},
		"short feedback":       {octets("f3 00"), errTruncated},
		"short UOR-2":          {octets("c0 91"), errTruncated},
		"short extension":      {octets("c0 91 80 80 00"), errTruncated},
		"segment":              {octets("ff 00"), errSegment},
		"unknown type":         {octets("f9 00"), errPacketType},
		"two Add-CIDs":         {octets("e1 e1 00"), errPacketType},
		"CID above MAX_CID":    {octets("e4 00"), errCID},
		"unused CID":           {octets("e1 00"), errNoContext},
		"IR-DYN on unused CID": {withCRC("e1 f801", dynamicRTP), errNoContext},
		"IR-DYN to profile 0":  {withCRC("f800", dynamicRTP), errProfileDyn},
		"IR with a wrong CRC":  {octets("fd01 00" + staticRTP + dynamicRTP), errCRC},
		"profile 0, wrong CRC": {octets("fc00 00 45"), errCRC},
		"profile 0 with D":     {withCRC("fd00", ""), errPacketType},
		"UOR-2, wrong CRC":     {octets("cb 91 00"), errCRC},
		"ESP profile":          {withCRC("fd03", staticUDP), errProfile},
		"IP version 5":         {withCRC("fc02", "50"+staticUDP[2:]), errVersion},
		"IP in IP":             {withCRC("fc02", "40 04"+staticUDP[5:]), errNotUDP},
		"RTP version 1":        {withCRC("f801", dynamicUDP+"40 61 0010 00000640 00"), errVersion},
		"CSRC by its index":    {withCRC("f801", dynamicUDP+"81 61 0010 00000640 01 00"), errCSRCs},
		"second CSRC by index": {withCRC("f801", dynamicUDP+"82 61 0010 00000640 02 81 05060708"), errCSRCs},
		"CSRC cut short":       {withCRC("f801", dynamicUDP+"81 61 0010 00000640 01 80 050607"), errTruncated},
		"reliable mode":        {withCRC("f801", dynamicUDP+"90 61 0010 00000640 00 0c"), errReliable},
		"timer in a chain":     {withCRC("f801", dynamicUDP+"90 61 0010 00000640 00 06 14"), errTimer},
		"timer in extension":   {octets("cb 91 80 c9 41 14"), errTimer},
		"CSRC by insertion":    {octets("cb 91 80 c9 44 48 01 40 05060708"), errCSRCs},
		"IP extension header":  {octets("cb 91 80 ca 0c 00"), errList},
		"outer IP header":      {octets("cb 91 80 ca 05 00"), errNotUDP},
		"another protocol":     {octets("cb 91 80 ca 14 06"), errNotUDP},
		"markers that differ":  {octets("cb 91 80 c9 50"), errMarker},
		"unscaled, no bits":    {octets("c0 11 80 c0"), errTimestamp},
		"too long":             {make([]byte, 1+65535-39), errTooLong},
		"too long for IR-DYN":  {append(withCRC("f801", dynamicRTP), make([]byte, 65535-39)...), errTooLong},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			d, h := primedDecompressor(t)
			got, err := d.Decompress([]byte("ab"), test.packet)
			check.Is(t, "error", err, test.want)
			check.Equal(t, "dst", string(got), "ab")
			h.step()
			expectAccepted(t, d, h, "08", 0)
		})
	}
}

func TestEveryCutOfAFullHeaderIsRefused(t *testing.T) {
	ir := withCRC("fd01", staticRTP+dynamicRTP)
	for n := range ir {
		_, err := check.Must(NewDecompressor(0)).Decompress(nil, ir[:n])
		check.Is(t, "error", err, errTruncated)
	}
}

func TestLargeCIDs(t *testing.T) {
	d := check.Must(NewDecompressor(16382))
	ir := octets("fc bffe 00")
	ir = append(ir, crc8.add(0xff, ir))
	expectRebuilt(t, d, 0, slices.Concat(ir, octets("4501")), octets("4501"))
	expectRebuilt(t, d, 1, octets("45 bffe 02"), octets("4502"))

	errorByPacket := map[string]error{
		"45 bfff":   errCID,
		"45 c00001": errCID,
		"45 bf":     errTruncated,
		"45 7e":     errNoContext,
		"e1 45":     errPacketType,
	}
	for packet, want := range errorByPacket {
		_, err := d.Decompress(nil, octets(packet))
		check.Is(t, packet, err, want)
	}
}

func TestPaddingAndFeedbackAreSkipped(t *testing.T) {
	d, h := primedDecompressor(t)
	expectRebuilt(t, d, 0, octets("f1 00"), nil)
	ir := slices.Concat(octets("e0 e0 f2 0000 f0 01 00"), withCRC("e2 fd01", staticRTP+dynamicRTP))
	expectRebuilt(t, d, 1, ir, h.appendHeaders(nil, 0))
}

func TestStaticChainAloneWaitsForADynamicOne(t *testing.T) {
	d, h := primedDecompressor(t)
	expectRebuilt(t, d, 0, withCRC("fc01", staticRTP), nil)
	h.step()
	expectAccepted(t, d, h, "08", 0)

	expectRebuilt(t, d, 0, withCRC("fc01", staticUDP+"0a0b0c0d"), nil)
	_, err := d.Decompress(nil, octets("cb 91 00"))
	check.Is(t, "after a new static chain", err, errOutOfSync)
	_, h = primedDecompressor(t)
	h.ssrc = 0x0a0b0c0d
	expectRebuilt(t, d, 0, withCRC("f801", dynamicRTP), h.appendHeaders(nil, 0))
}

func TestIRDynTurnsRTPIntoUDP(t *testing.T) {
	d, h := primedDecompressor(t)
	h.profile = UDP
	expectRebuilt(t, d, 0, withCRC("f802", dynamicUDP+"0010"), h.appendHeaders(nil, 0))
	h.id += 16 // The same four bits mean no step in RTP, but 16 here.
	expectAccepted(t, d, h, "00", 0)
}

func TestExtensionOfUO1IDHoldsForOnePacket(t *testing.T) {
	d, h := primedDecompressor(t)
	h.step()
	h.ip.ttl = 9
	expectAccepted(t, d, h, "90 88 ca 64 09", 1)
	h.step()
	h.ip.ttl = 64
	expectAccepted(t, d, h, "10", 0)
}

func TestStrideBesideAScaledTimestampIsIgnored(t *testing.T) {
	d, h := primedDecompressor(t)
	h.step()
	expectAccepted(t, d, h, "cb 91 80 c9 42 50", 2)
	h.step()
	expectAccepted(t, d, h, "10", 0)
}

func TestStrideOfZeroScalesNothing(t *testing.T) {
	d, h := primedDecompressor(t)
	expectRebuilt(t, d, 0, withCRC("f801", dynamicUDP+"90 61 0010 00000640 00 05 00"), h.appendHeaders(nil, 0))
	_, err := d.Decompress(nil, octets("ab 08"))
	check.Is(t, "UO-1-TS", err, errTimestamp)
	h.sn++
	h.id++
	expectAccepted(t, d, h, "08", 0)
}

func TestDamagedContextWaitsForAStrongCRC(t *testing.T) {
	d, h := primedDecompressor(t)
	for range maxFailures {
		_, err := d.Decompress(nil, octets("cb 91 00"))
		check.Is(t, "wrong CRC", err, errCRC)
	}
	_, err := d.Decompress(nil, octets("08"))
	check.Is(t, "UO-0", err, errOutOfSync)
	h.step()
	expectAccepted(t, d, h, "cb 91 00", 2)
	h.step()
	expectAccepted(t, d, h, "10", 0)
}
