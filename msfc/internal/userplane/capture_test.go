package userplane

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

// answerCapture has one long packet, after which its bearer ends. It is behind a path that loses IP fragments.
func (n *fakeNode) answerCapture(m *pfcp.Message) *pfcp.Message {
	request := check.Must(m.CaptureRequest())
	if request.Action == pfcp.CaptureStart || request.Action == pfcp.CaptureClose {
		return n.Respond(m, 0, nil)
	}
	packet := pfcp.CapturedPacket{Time: time.Unix(1, 0), Data: bytes.Repeat([]byte("voice"), 1000)}
	unread := packet.AppendTo(nil)[request.Offset:]
	piece := unread[:min(len(unread), request.PieceLimit())]
	if len(piece) > 1400 {
		return nil
	}
	return n.ReportCaptured(m, pfcp.CaptureStatus{Missed: 7, IsLast: len(piece) == len(unread)}, piece)
}

func TestACaptureGetsThroughWhereFragmentsDoNot(t *testing.T) {
	r := newRig(t)
	r.addFixedNode(1)
	r.start()
	file := pcapng.NewFile("")
	run := check.Must(r.Capture(check.Must(r.addBearer(1)), file))
	check.OK(t, run(t.Context()))

	file.Finish(pcapng.Ending{})
	blocks := file.Take()
	summary := check.Must(pcapng.Copy(io.Discard, bytes.NewReader(blocks)))
	check.Equal(t, "the packets, and those missed", []uint64{summary.Packets, summary.Missed}, []uint64{1, 7})
	check.Equal(t, "the words in the packet", bytes.Count(blocks, []byte("voice")), 1000)
}
