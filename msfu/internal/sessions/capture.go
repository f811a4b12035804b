package sessions

import (
	"errors"
	"maps"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// maxCaptures bounds the captures of all clusters. One cluster gets at most half.
const maxCaptures = 128

// capture turns the packets of a session into the stream that its controller reads.
type capture struct {
	source   *dataplane.Capture
	lastRead time.Time
	// unread is the stream from offset on, as far as it has been encoded.
	unread []byte
	offset uint64
}

// serveCapture finds sessions and captures only among those of the cluster that asks.
func (t *Table) serveCapture(c *cluster, message *pfcp.Message) (*pfcp.Message, error) {
	request, err := message.CaptureRequest()
	if err != nil {
		return nil, err
	}
	if request.Action == pfcp.CaptureStart {
		return nil, t.startCapture(c, request)
	}
	running := c.captures[request.ID]
	if running == nil && request.Action == pfcp.CaptureClose {
		return nil, nil // The response to an earlier try was lost.
	}
	if running == nil {
		return nil, pfcp.Reject(ie.CauseSessionContextNotFound, 0, "no such capture")
	}

	switch request.Action {
	case pfcp.CaptureClose:
		running.source.Stop()
		delete(c.captures, request.ID)
		return nil, nil
	case pfcp.CaptureDrain:
		running.source.Stop()
	}
	status, piece, err := running.read(request.Offset, request.PieceLimit())
	if err != nil {
		return nil, err
	}
	return t.endpoint.Self().ReportCaptured(message, status, piece), nil
}

func (t *Table) startCapture(c *cluster, request pfcp.CaptureRequest) error {
	free := maxCaptures - t.countCaptures()
	if c.captures[request.ID] != nil {
		return nil // The response to an earlier try was lost.
	}
	s := c.byLocalSEID[request.SEID]
	if s == nil {
		return pfcp.Reject(ie.CauseSessionContextNotFound, 0, "no such session")
	}
	if free <= 0 || !daemon.MayTakeShare(len(c.captures), free) {
		return noResources("the controller has its share of the captures")
	}

	source, err := t.engine.Capture(s.Port, pfcp.CaptureLease)
	if errors.Is(err, dataplane.ErrNoResources) {
		return noResources(err.Error())
	}
	if err != nil {
		return err
	}
	if c.captures == nil {
		c.captures = map[uint64]*capture{}
	}
	c.captures[request.ID] = &capture{source: source, lastRead: time.Now()}
	t.log.Info("capture started", "port", s.Port, "controller", c.associated)
	return nil
}

// countCaptures first forgets those that were abandoned. The engine has switched them off already.
func (t *Table) countCaptures() (count int) {
	for _, c := range t.clusters {
		maps.DeleteFunc(c.captures, func(_ uint64, each *capture) bool {
			return time.Since(each.lastRead) > pfcp.CaptureLease
		})
		count += len(c.captures)
	}
	return count
}

// read returns the piece of the stream at an offset.
func (c *capture) read(offset uint64, limit int) (status pfcp.CaptureStatus, piece []byte, err error) {
	if offset < c.offset || offset-c.offset > uint64(len(c.unread)) {
		return status, nil, pfcp.Reject(ie.CauseRequestRejected, 0, "the capture has no such offset")
	}
	c.unread = c.unread[offset-c.offset:]
	c.offset = offset
	c.lastRead = time.Now()

	captured, err := c.source.Read(limit - len(c.unread))
	if err != nil {
		return status, nil, pfcp.Reject(ie.CauseSessionContextNotFound, 0, err.Error())
	}
	for _, packet := range captured.Packets {
		c.unread = recordOf(packet).AppendTo(c.unread)
	}
	piece = c.unread[:min(len(c.unread), limit)]
	status = pfcp.CaptureStatus{Missed: captured.Missed, IsLast: captured.IsLast && len(piece) == len(c.unread)}
	return status, piece, nil
}

func recordOf(packet dataplane.CapturedPacket) pfcp.CapturedPacket {
	record := pfcp.CapturedPacket{Time: packet.Time, Data: packet.Data}
	switch packet.Kind {
	case dataplane.PacketReceived:
		record.Kind = pfcp.PacketReceived
	case dataplane.PacketSent:
		record.Kind = pfcp.PacketSent
	case dataplane.PacketDropped:
		record.Kind = pfcp.PacketDropped
		record.Reason = packet.Reason.String()
	}
	if packet.Leg != nil {
		record.Leg = pfcp.LegIdentity(*packet.Leg)
	}
	return record
}
