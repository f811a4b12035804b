package diameter

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"github.com/msf-gateway/msf/internal/trace"
)

// Settings are what all connections of a node share.
type Settings struct {
	*Local
	// MaxMessage is the longest message that is read, in octets.
	MaxMessage int
	// Watchdog is Tw of RFC 3539.
	Watchdog time.Duration
	// Handle gets the application's requests, in order. It must not block.
	Handle func(*Conn, *Message)
	// Dropped, if set, is called for each answer to a node behind an agent that is not sent, because too
	// much is queued for that node. It must not block.
	Dropped func(agent, host string)
	// RefusalBodies holds the AVPs that an answer has even if it is a refusal, by the application's commands.
	RefusalBodies map[uint32][]byte
	// RestartCounter, if set, goes into each CER and CEA.
	RestartCounter *uint32
	// RestartInfoChanged, if set, is called when [Conn.PeerRestartInfo] changes after the handshake, and
	// before the next message is read. It must not block.
	RestartInfoChanged func(*Conn)
	// Tap, if set, gets each message, with the peer and the node behind it in the form that [Fold] gives.
	Tap *trace.Tap
}

// Conn is a connection whose capabilities have been exchanged.
type Conn struct {
	// Peer is the neighbour, as it named itself.
	Peer Identity

	settings  *Settings
	transport net.Conn
	reader    *bufio.Reader
	out       outbox
	// received counts the messages that have arrived, for the watchdog.
	received atomic.Uint64
	// suspect is the state SUSPECT of RFC 3539.
	suspect atomic.Bool
	// disconnecting is set once either side has sent a DPR.
	disconnecting atomic.Bool
	done          chan struct{}

	// These are for a [Node]. dialledTo is zero for a connection that was accepted, and evictions carries
	// the node's order to end the connection.
	began     time.Time
	dialledTo Endpoint
	evictions chan disconnectReason

	mu       sync.Mutex
	err      error
	hopByHop uint32
	// pending holds the requests that await an answer, by their Hop-by-Hop Identifier.
	pending         map[uint32]pendingRequest
	peerRestartInfo RestartInfo
}

type pendingRequest struct {
	// node is the one behind the peer that is asked, or "" for the peer itself.
	node    string
	answers chan *Message
}

func newConn(transport net.Conn, s *Settings) *Conn {
	c := &Conn{
		settings: s, transport: transport, reader: bufio.NewReaderSize(transport, 16<<10), out: newOutbox(),
		done: make(chan struct{}), hopByHop: rand.Uint32(), pending: map[uint32]pendingRequest{},
		began: time.Now(), evictions: make(chan disconnectReason, 1),
	}
	c.out.onTake = c.traceSent
	return c
}

// Serve runs the connection, and returns why it ended.
func (c *Conn) Serve() error {
	var group sync.WaitGroup
	group.Go(func() { c.fail(c.out.drain(c.transport, c.done)) })
	group.Go(c.runWatchdog)
	err := c.read()

	// The last messages, such as the answer that says why we close, should still be written.
	c.out.finish(err)
	select {
	case <-c.done:
	case <-time.After(disconnectTimeout):
		c.fail(err)
	}
	group.Wait()
	return c.Err()
}

// read handles messages until the stream ends or loses its framing.
func (c *Conn) read() error {
	for {
		m, err := c.receive(c.settings.MaxMessage)
		if m == nil && errors.Is(err, io.EOF) {
			return errors.New("the peer closed the connection")
		}
		if m == nil {
			return err
		}

		c.received.Add(1)
		c.suspect.Store(false)
		if err == nil {
			c.watchForRestart(m)
		}
		switch {
		case m.isRequest() && err != nil:
			c.Answer(m, err, nil)
		case m.isRequest():
			c.dispatch(m)
		case err == nil:
			c.deliver(m)
		}
		if errors.Is(err, errFraming) {
			return err
		}
	}
}

func (c *Conn) dispatch(m *Message) {
	application := m.header.ApplicationID
	switch {
	case m.header.CommandFlags&diam.ErrorFlag != 0:
		c.Answer(m, &Error{Code: InvalidHeaderBits, Text: "a request has the E bit"}, nil)
	case m.Command() == deviceWatchdog:
		c.handleDWR(m)
	case m.Command() == disconnectPeer:
		c.handleDPR(m)
	case m.Command() == capabilitiesExchange:
		c.handleRepeatedCER(m)
	case application == 0:
		c.Answer(m, Errorf(CommandUnsupported, "command %d is not supported", m.Command()), nil)
	case application != c.settings.Application:
		c.Answer(m, Errorf(ApplicationUnsupported, "application %d is not supported", application), nil)
	default:
		c.settings.Handle(c, m)
	}
}

func (c *Conn) deliver(answer *Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	waiting, ok := c.pending[answer.header.HopByHopID]
	if ok {
		delete(c.pending, answer.header.HopByHopID)
		waiting.answers <- answer
	}
}

// Answer sends [Local.Answer]. It never blocks. If the connection has ended, the
// requester is left to ask again.
func (c *Conn) Answer(request *Message, err error, body []byte) {
	if body == nil && request.header.ApplicationID == c.settings.Application {
		body = c.settings.RefusalBodies[request.Command()]
	}
	node := c.nodeBehind(request, originHost)
	sendErr := c.send(node, c.settings.Answer(request, err, body))
	if sendErr == nil {
		return
	}
	if !errors.Is(sendErr, errBacklogFull) {
		c.fail(sendErr)
		return
	}
	if c.settings.Dropped != nil {
		c.settings.Dropped(c.Peer.Host, node)
	}
}

// nodeBehind returns the host that an AVP of a request names, or "" if that is the peer itself.
func (c *Conn) nodeBehind(request *Message, host *Def) string {
	const maxNameLength = 255
	name := Encoded(request.Body).First(host)
	if request.header.ApplicationID == 0 || len(name) > maxNameLength || string(name) == c.Peer.Host {
		return ""
	}
	node := Fold(string(name))
	if node == Fold(c.Peer.Host) {
		return ""
	}
	return node
}

// send queues a message for a node behind the peer, or with "" for the peer itself.
func (c *Conn) send(node string, m *Message) error {
	b, err := m.marshal()
	if err != nil {
		return err
	}
	if m.Command() == disconnectPeer {
		c.out.keepOrder() // The peer reads nothing after it.
	}
	err = c.out.add(node, b)
	if errors.Is(err, errPeerNotReading) {
		c.fail(err)
	}
	return err
}

// Request sends a request, and returns its answer.
func (c *Conn) Request(ctx context.Context, request *Message) (*Message, error) {
	m := *request
	node := c.nodeBehind(request, destinationHost)
	answers := make(chan *Message, 1)
	c.mu.Lock()
	c.hopByHop++
	m.header.HopByHopID = c.hopByHop
	c.pending[c.hopByHop] = pendingRequest{node: node, answers: answers}
	c.mu.Unlock()

	err := c.send(node, &m)
	if err == nil {
		select {
		case answer := <-answers:
			return answer, nil
		case <-c.done:
			err = c.Err()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, m.header.HopByHopID)
	// An answer that arrived at the last moment still counts.
	if len(answers) > 0 {
		return <-answers, nil
	}
	return nil, fmt.Errorf("no answer from %s: %w", c.Peer.Host, err)
}

// fail ends the connection at once. The first reason is kept.
func (c *Conn) fail(why error) {
	c.mu.Lock()
	isFirst := c.err == nil
	if isFirst {
		c.err = cmp.Or(c.out.closeReason(), why)
		close(c.done)
	}
	c.mu.Unlock()

	if isFirst {
		// Without the deadline, TLS would wait to send its close_notify. The errors add nothing to the reason.
		_ = c.transport.SetWriteDeadline(time.Now())
		_ = c.transport.Close()
	}
}

// Remote returns the address of the connection's far end.
func (c *Conn) Remote() net.Addr { return c.transport.RemoteAddr() }

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Err returns why the connection has ended, or nil.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *Conn) usable() bool { return c.Err() == nil && !c.suspect.Load() && !c.disconnecting.Load() }
