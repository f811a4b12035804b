package pfcp

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

func exampleStream() (packets []CapturedPacket, stream []byte) {
	at := time.Unix(1800000000, 123456789)
	tunnel := processing.Leg{
		Tunnel: netip.MustParseAddrPort("[2001:db8::2]:6000"),
		Source: netip.MustParseAddr("2001:db8::1"),
	}
	multicast := processing.Leg{Interface: "n6", Mapped: true}
	packets = []CapturedPacket{
		{Kind: PacketReceived, Time: at, Data: []byte("in")},
		{Kind: PacketSent, Time: at, Leg: tunnel, Data: []byte("out")},
		{Kind: PacketDropped, Time: at, Leg: multicast, Reason: "too_big", Data: []byte{1}},
	}
	for _, p := range packets {
		stream = p.AppendTo(stream)
	}
	return packets, stream
}

func TestCapturedPacketsMayBeCutIntoPiecesAnywhere(t *testing.T) {
	want, stream := exampleStream()
	for cut := range stream {
		first, rest, err := ParseCaptured(stream[:cut])
		check.OK(t, err)
		second, rest, err := ParseCaptured(slices.Concat(rest, stream[cut:]))
		check.OK(t, err)
		check.Equal(t, "the packets", append(first, second...), want)
		check.Equal(t, "the bytes left", len(rest), 0)
	}
}

func TestTheLongestPieceOfACaptureFitsAMessage(t *testing.T) {
	node := Node{Addr: netip.MustParseAddr("2001:db8::1"), Started: time.Now()}
	request := node.RequestCapture(CaptureRequest{Action: CaptureRead})
	status := CaptureStatus{Missed: 1<<64 - 1, IsLast: true}
	datagram := check.Must(node.ReportCaptured(request, status, make([]byte, MaxCapturePiece)).marshal())
	gotStatus, piece, err := check.Must(parse(datagram)).Captured()
	check.OK(t, err)
	check.Equal(t, "the status", gotStatus, status)
	check.Equal(t, "the piece's length", len(piece), MaxCapturePiece)
}

func FuzzParseCaptured(f *testing.F) {
	_, stream := exampleStream()
	f.Add(stream)
	f.Fuzz(func(t *testing.T, input []byte) {
		packets, _, _ := ParseCaptured(input)
		for _, p := range packets {
			again, _, err := ParseCaptured(p.AppendTo(nil))
			check.OK(t, err)
			check.Equal(t, "the packet, written and read again", again, []CapturedPacket{p})
		}
	})
}
