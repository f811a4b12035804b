package diameter

import (
	"errors"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"github.com/msf-gateway/msf/internal/trace"
)

// receive is [readMessage] on the connection, with a copy for the traces.
func (c *Conn) receive(limit int) (*Message, error) {
	m, err := readMessage(c.reader, limit)
	if m != nil && c.settings.Tap.On() {
		c.traceReceived(m, err)
	}
	return m, err
}

func (c *Conn) traceReceived(m *Message, readErr error) {
	// Until the capabilities are exchanged, only Origin-Host says who the peer is.
	origin := Fold(string(Encoded(m.Body).First(originHost)))
	tap := c.settings.Tap.For(Fold(c.Peer.Host), origin, c.askedNode(m))
	if !tap.Wanted() {
		return
	}

	packet := c.newPacket()
	packet.Data = make([]byte, diam.HeaderLength, diam.HeaderLength+len(m.Body))
	m.header.SerializeTo(packet.Data)
	packet.Data = append(packet.Data, m.Body...)
	if readErr != nil {
		packet.Comment = "refused: " + readErr.Error()
	}
	if errors.Is(readErr, errFraming) {
		packet.Protocol = trace.Unknown
	} else {
		packet.Omitted = int(m.header.MessageLength) - len(packet.Data)
	}
	tap.Record(packet)
}

// askedNode returns the node behind the peer whose request a message answers, or "". An agent that cannot
// deliver a request answers in its own name.
func (c *Conn) askedNode(m *Message) string {
	if m.isRequest() {
		return ""
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pending[m.header.HopByHopID].node
}

// traceSent takes a message that is about to be written, for a node behind the peer or with "" for the peer itself.
func (c *Conn) traceSent(node string, encoded []byte) {
	if !c.settings.Tap.On() {
		return
	}
	packet := c.newPacket()
	packet.Sent = true
	packet.Data = encoded
	c.settings.Tap.For(Fold(c.Peer.Host), node).Record(packet)
}

func (c *Conn) newPacket() trace.Packet {
	packet := trace.Packet{
		Time:      time.Now(),
		Protocol:  trace.Diameter,
		Transport: trace.TCP,
		Local:     trace.AddrPortOf(c.transport.LocalAddr()),
		Remote:    trace.AddrPortOf(c.transport.RemoteAddr()),
	}
	if isSCTP(c.transport) {
		packet.Transport = trace.SCTP
	}
	return packet
}
