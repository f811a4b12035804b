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

var lastHopByHop atomic.Uint32

// Peer is one end of a connection. Any failure ends the test.
type Peer struct {
	net.Conn
	tb testing.TB
}

// NewPeer takes over a connection until the test ends.
func NewPeer(tb testing.TB, conn net.Conn) *Peer { return &Peer{Conn: check.Close(tb, conn), tb: tb} }

// Send sends a message, and returns it. A request is given the identifiers that it lacks.
func (p *Peer) Send(m Message) Message {
	p.tb.Helper()
	if m.Flags&Request != 0 {
		m.HopByHop = lastHopByHop.Add(1)
		if m.EndToEnd == 0 {
			m.EndToEnd = m.HopByHop
		}
	}
	_, err := p.Write(m.Bytes())
	check.OK(p.tb, err)
	return m
}

func (p *Peer) next() (Message, error) {
	_ = p.SetReadDeadline(time.Now().Add(check.Timeout)) // If it is closed, the read says so.
	return Read(p)
}

// Read returns the next message of a stream.
func Read(r io.Reader) (Message, error) {
	header := make(AVPs, headerSize)
	if _, err := io.ReadFull(r, header); err != nil {
		return Message{}, err
	}
	length := header.Number() & low24Bits
	if length < headerSize {
		return Message{}, errors.New("a message is shorter than its header")
	}
	m := Message{
		Flags:       header[4],
		Command:     header[4:].Number() & low24Bits,
		Application: header[8:].Number(),
		HopByHop:    header[12:].Number(),
		EndToEnd:    header[16:].Number(),
		AVPs:        make(AVPs, length-headerSize),
	}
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
	answer := p.Next()
	sameIdentifiers := answer.HopByHop == request.HopByHop && answer.EndToEnd == request.EndToEnd
	if answer.Flags&Request != 0 || answer.Command != request.Command || !sameIdentifiers {
		p.tb.Fatalf("got %+v, which does not answer command %d", answer, request.Command)
	}
	return answer
}

// Expect is Ask, for an answer that must have a result, and the E bit to match.
func (p *Peer) Expect(result uint32, request Message) Message {
	p.tb.Helper()
	answer := p.Ask(request)
	hasErrorBit := answer.Flags&Error != 0
	if answer.Result() != result || hasErrorBit != isProtocolError(result) {
		p.tb.Fatalf("got result %d (%q) with flags %#x, want %d",
			answer.Result(), answer.Get(avpErrorMessage), answer.Flags, result)
	}
	return answer
}

// AwaitClose waits until the other end closes, with no more messages.
func (p *Peer) AwaitClose() {
	p.tb.Helper()
	m, err := p.next()
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.tb.Fatalf("the connection stays open: %+v, %v", m, err)
	}
}
