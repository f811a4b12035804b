package diameter

import (
	"bufio"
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
	// Dropped, if set, is told of each answer for a node behind an agent that is not sent, because too much
	// waits for that node. It must not block.
	Dropped func(agent, host string)
}

// Conn is a connection whose capabilities have been exchanged.
type Conn struct {
	// Peer is the neighbour, as it named itself.
	Peer Identity

	settings  *Settings
	transport net.Conn
	reader    *bufio.Reader
	out       outbox
	// heard counts the messages received.
	heard   atomic.Uint64
	suspect atomic.Bool
	leaving atomic.Bool
	done    chan struct{}
	// For a node: when it began, where it was dialled if it was, and the order to end it.
	began   time.Time
	dialled Endpoint
	evicted chan eviction

	mu       sync.Mutex
	err      error
	hopByHop uint32
	pending  map[uint32]chan *Message
}

func newConn(transport net.Conn, s *Settings) *Conn {
	return &Conn{
		settings: s, transport: transport, reader: bufio.NewReaderSize(transport, 16<<10), out: newOutbox(),
		done: make(chan struct{}), hopByHop: rand.Uint32(), pending: map[uint32]chan *Message{},
		began: time.Now(), evicted: make(chan eviction, 1),
	}
}

// Serve runs the connection, and returns why it ended.
func (c *Conn) Serve() error {
	var group sync.WaitGroup
	group.Go(func() { c.fail(c.out.drain(c.transport, c.done)) })
	group.Go(c.watch)
	err := c.read()
	// What was said last, such as why we close, should still arrive.
	c.out.finish(err)
	select {
	case <-c.done:
	case <-time.After(farewell):
		c.fail(err)
	}
	group.Wait()
	return c.Err()
}

func (c *Conn) read() error {
	for {
		m, err := readMessage(c.reader, c.settings.MaxMessage)
		if m == nil {
			if errors.Is(err, io.EOF) {
				err = errors.New("the peer closed the connection")
			}
			return err
		}
		c.heard.Add(1)
		c.suspect.Store(false)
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
		g := baseDictionary().Decode(m.Body, true)
		g.origin()
		c.Answer(m, g.Err(), nil)
	case m.Command() == disconnectPeer:
		c.dismissed(m)
	case m.Command() == capabilitiesExchange:
		c.reintroduced(m)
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
	waiting := c.pending[answer.header.HopByHopID]
	if waiting != nil {
		delete(c.pending, answer.header.HopByHopID)
		waiting <- answer
	}
}

// Answer sends [Local.Answer]. It never blocks. If the connection has ended, the
// requester is left to ask again.
func (c *Conn) Answer(request *Message, err error, body []byte) {
	node := c.nodeBehind(request, originHost)
	err = c.send(node, c.settings.Answer(request, err, body))
	switch {
	case err == nil:
	case !errors.Is(err, errBacklog):
		c.fail(err)
	case c.settings.Dropped != nil:
		c.settings.Dropped(c.Peer.Host, node)
	}
}

// nodeBehind returns the host that an AVP of a request names, or "" if that is the peer itself.
func (c *Conn) nodeBehind(request *Message, host *Def) string {
	const longestName = 255
	name := Encoded(request.Body).First(host)
	if request.header.ApplicationID == 0 || len(name) > longestName || string(name) == c.Peer.Host {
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
	if errors.Is(err, errNotRead) {
		c.fail(err)
	}
	return err
}

// Request sends a request, and returns its answer.
func (c *Conn) Request(ctx context.Context, request *Message) (*Message, error) {
	m := *request
	answer := make(chan *Message, 1)
	c.mu.Lock()
	c.hopByHop++
	m.header.HopByHopID = c.hopByHop
	c.pending[c.hopByHop] = answer
	c.mu.Unlock()
	err := c.send(c.nodeBehind(request, destinationHost), &m)
	if err == nil {
		select {
		case a := <-answer:
			return a, nil
		case <-c.done:
			err = c.Err()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, m.header.HopByHopID)
	if len(answer) > 0 {
		return <-answer, nil
	}
	return nil, fmt.Errorf("no answer from %s: %w", c.Peer.Host, err)
}

// fail ends the connection at once. The first reason is kept.
func (c *Conn) fail(why error) {
	c.mu.Lock()
	first := c.err == nil
	if first {
		c.err = c.out.reason()
		if c.err == nil {
			c.err = why
		}
		close(c.done)
	}
	c.mu.Unlock()
	if first {
		_ = c.transport.SetWriteDeadline(time.Now()) // TLS would wait to say goodbye.
		_ = c.transport.Close()                      // The reason is known already.
	}
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Err returns why the connection has ended, or nil.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *Conn) usable() bool { return c.Err() == nil && !c.suspect.Load() && !c.leaving.Load() }
