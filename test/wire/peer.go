package wire

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

var serial atomic.Uint32

// Peer is one end of a connection. Any failure ends the test.
type Peer struct {
	net.Conn
	tb testing.TB
}

// NewPeer takes over a connection until the test ends.
func NewPeer(tb testing.TB, conn net.Conn) *Peer { return &Peer{check.Close(tb, conn), tb} }

// Send sends a message, and returns it. A request is given the identifiers that it lacks.
func (p *Peer) Send(m Message) Message {
	p.tb.Helper()
	if m.Flags&Request != 0 {
		m.HopByHop = serial.Add(1)
		if m.EndToEnd == 0 {
			m.EndToEnd = m.HopByHop
		}
	}
	_, err := p.Write(m.Bytes())
	check.OK(p.tb, err)
	return m
}

func (p *Peer) next() (Message, error) {
	_ = p.SetReadDeadline(time.Now().Add(check.Patience)) // If it is closed, the read says so.
	return Read(p)
}

// Read returns the next message of a stream.
func Read(r io.Reader) (Message, error) {
	header := make(AVPs, 20)
	if _, err := io.ReadFull(r, header); err != nil {
		return Message{}, err
	}
	if header.Number()&0xFFFFFF < 20 {
		return Message{}, errors.New("a message is shorter than its header")
	}
	m := Message{header[4], header[4:].Number() & 0xFFFFFF, header[8:].Number(), header[12:].Number(), header[16:].Number(), make(AVPs, header.Number()&0xFFFFFF-20)}
	_, err := io.ReadFull(r, m.AVPs)
	return m, err
}

// Next returns the next message.
func (p *Peer) Next() Message {
	p.tb.Helper()
	m, err := p.next()
	check.OK(p.tb, err)
	return m
}

// Ask sends a request, and returns the next message, which must be its answer.
func (p *Peer) Ask(request Message) Message {
	p.tb.Helper()
	request = p.Send(request)
	a := p.Next()
	if a.Flags&Request != 0 || a.Command != request.Command || a.HopByHop != request.HopByHop || a.EndToEnd != request.EndToEnd {
		p.tb.Fatalf("got %+v, which does not answer command %d", a, request.Command)
	}
	return a
}

// Expect is Ask, for an answer that must have a result, and the E bit to match.
func (p *Peer) Expect(result uint32, request Message) Message {
	p.tb.Helper()
	a := p.Ask(request)
	if a.Result() != result || (a.Flags&Error != 0) != (result/1000 == 3) {
		p.tb.Fatalf("got result %d (%q) with flags %#x, want %d", a.Result(), a.Get(281), a.Flags, result)
	}
	return a
}

// AwaitClose waits until the other end closes, with no more messages.
func (p *Peer) AwaitClose() {
	p.tb.Helper()
	m, err := p.next()
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.tb.Fatalf("the connection stays open: %+v, %v", m, err)
	}
}
