package pfcp

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/trace"
)

// The enterprise elements that a trace shows. Any other might hold voice, and ends what is shown of its message.
const (
	firstTracedElement = 32769
	lastTracedElement  = 32783
)

// trace gives a datagram to the traces. Its peer is the address and port of the other end.
func (s *socket) trace(remote netip.AddrPort, datagram []byte, sent bool) {
	tap := s.tap.For(remote.String())
	if !tap.Wanted() {
		return
	}
	length, isCapture := tracedLength(datagram)
	if isCapture {
		return
	}

	packet := trace.Packet{
		Time:      time.Now(),
		Protocol:  trace.PFCP,
		Transport: trace.UDP,
		Local:     trace.AddrPortOf(s.LocalAddr()),
		Remote:    remote,
		Sent:      sent,
		Data:      datagram[:length],
		Omitted:   len(datagram) - length,
		Poll:      pollOf(datagram),
	}
	if length == 0 {
		packet.Protocol = trace.Unknown
	}
	if packet.Omitted > 0 {
		packet.Comment = "the rest is left out, since it is malformed or unknown, and might hold voice"
	}
	tap.Record(packet)
}

// pollOf marks the messages that a trace leaves out in pairs.
func pollOf(datagram []byte) trace.Poll {
	m, err := parse(datagram)
	if err != nil {
		return trace.Poll{}
	}
	isAccepted := m.Type == message.MsgTypeAssociationUpdateResponse && m.Err() == nil
	return trace.Poll{IsRequest: m.IsPoll(), IsEmptyResponse: isAccepted && !m.hasPage(), Sequence: m.sequence}
}

// tracedLength returns how much of a datagram may be shown, and whether it belongs to a capture.
func tracedLength(datagram []byte) (length int, isCapture bool) {
	const typeAndLength = 4
	header, err := message.ParseHeader(datagram)
	if err != nil || header.Flags>>5 != 1 {
		return 0, false
	}
	length = len(datagram) - len(header.Payload)
	isWhole := int(header.Length)+4 == len(datagram)

	for rest := header.Payload; len(rest) >= typeAndLength; {
		kind := binary.BigEndian.Uint16(rest)
		size := typeAndLength + int(binary.BigEndian.Uint16(rest[2:]))
		if kind == captureElement || kind == capturedElement {
			return 0, true
		}
		isStandard := kind < 1<<15
		isShown := isStandard || kind >= firstTracedElement && kind <= lastTracedElement
		if !isWhole || !isShown || size > len(rest) {
			break
		}
		length += size
		rest = rest[size:]
	}
	return length, false
}
