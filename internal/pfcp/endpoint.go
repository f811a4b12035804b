package pfcp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/message"
)

const (
	// attempts is how often a request is sent: once, and N1 = 3 times again.
	attempts = 4
	// maxPending keeps our requests to one peer within what it can queue.
	maxPending = 256
	maxQueued  = 4 * maxPending
)

// ErrNoResponse means that a request went unanswered. It may have been carried out.
var ErrNoResponse = errors.New("no PFCP response")

// Options configures an [Endpoint].
type Options struct {
	Listen netip.AddrPort
	// Started is the Recovery Time Stamp.
	Started time.Time
	// Peers are the only addresses that get an answer of any kind.
	Peers []netip.Addr
	// Timeout is T1, the wait before a request is sent again.
	Timeout time.Duration
	Log     *slog.Logger
}

// Handler answers a request, or returns nil to ignore it. Requests reach it one
// at a time, each peer's in order. Heartbeats and duplicates do not reach it.
type Handler func(from netip.AddrPort, request *Message) *Message

// Endpoint sends and receives PFCP on one UDP socket.
type Endpoint struct {
	Node
	options   Options
	socket    *socket
	answers   map[netip.Addr]*answerCache // It belongs to the handler's goroutine.
	peers     atomic.Pointer[[]netip.Addr]
	restamped atomic.Pointer[Node]

	mu       sync.Mutex
	sequence uint32
	pending  map[exchange]chan *Message
	// windows holds a semaphore for each peer, so that a silent one delays no other.
	windows map[netip.AddrPort]chan struct{}
}

type exchange struct {
	peer     netip.AddrPort
	sequence uint32
	request  uint8
}

type arrival struct {
	from     netip.AddrPort
	datagram []byte
	request  *Message
	err      error
}

// Listen binds the socket. Nothing is received until [Endpoint.Serve].
func Listen(o Options) (*Endpoint, error) {
	socket, err := listen(o.Listen)
	if err != nil {
		return nil, err
	}
	e := &Endpoint{
		Node: Node{o.Listen.Addr(), o.Started}, options: o, socket: socket, answers: map[netip.Addr]*answerCache{},
		windows: map[netip.AddrPort]chan struct{}{},
		// A restarted process must not look like a duplicate of its former self.
		sequence: rand.Uint32(), pending: map[exchange]chan *Message{},
	}
	e.SetPeers(o.Peers)
	return e, nil
}

// SetPeers replaces [Options.Peers], even while the endpoint serves.
func (e *Endpoint) SetPeers(peers []netip.Addr) { e.peers.Store(new(slices.Clone(peers))) }

// LocalAddr returns the bound address.
func (e *Endpoint) LocalAddr() netip.AddrPort {
	local, _ := e.socket.LocalAddr().(*net.UDPAddr)
	return netip.AddrPortFrom(e.Addr, local.AddrPort().Port())
}

// Self returns the node with the Recovery Time Stamp that heartbeats are answered with.
func (e *Endpoint) Self() Node {
	n := e.restamped.Load()
	if n != nil {
		return *n
	}
	return e.Node
}

// Restamp changes that stamp, which has controllers associate again.
func (e *Endpoint) Restamp(started time.Time) { e.restamped.Store(&Node{e.Addr, started}) }

// Revoke takes back the responses to a peer that has lost its association. A duplicate
// of its requests is then refused, and still not carried out again. Only the handler may call it.
func (e *Endpoint) Revoke(from netip.AddrPort) { e.answersOf(from).revoke(from) }

// answersOf returns a peer's own cache, which no other can fill.
func (e *Endpoint) answersOf(peer netip.AddrPort) *answerCache {
	if e.answers[peer.Addr()] == nil {
		e.answers[peer.Addr()] = newAnswerCache()
	}
	return e.answers[peer.Addr()]
}

// Close frees the socket and ends Serve.
func (e *Endpoint) Close() error { return e.socket.Close() }

// Serve receives until the endpoint is closed. handle may be nil.
func (e *Endpoint) Serve(handle Handler) {
	queue := newRequestQueue()
	closed := make(chan struct{})
	var workers sync.WaitGroup
	workers.Go(func() { e.answer(queue, handle) })
	workers.Go(func() {
		e.socket.sendAll(closed, func(to net.Addr, err error) {
			e.options.Log.Warn("cannot send PFCP", "to", to, "error", err)
		})
	})
	e.socket.receiveAll(func(from netip.AddrPort, datagram []byte) { e.receive(from, datagram, queue) })
	queue.close()
	close(closed)
	workers.Wait()
}

func (e *Endpoint) receive(from netip.AddrPort, datagram []byte, queue *requestQueue) {
	if !slices.Contains(*e.peers.Load(), from.Addr()) {
		e.complain(from, errors.New("the address is not configured"))
		return
	}
	m, err := parse(datagram)
	if err != nil {
		e.complain(from, err)
	}
	switch {
	case m == nil:
	case errors.Is(err, errVersion):
		e.send(from, &Message{Type: message.MsgTypeVersionNotSupportedResponse, sequence: m.sequence})
	case m.Type == message.MsgTypeHeartbeatRequest:
		e.send(from, e.Self().Respond(m, 0, nil))
	case m.isRequest():
		ok := queue.add(arrival{from, datagram, m, err})
		if !ok {
			e.complain(from, errors.New("the request queue is full"))
		}
	case err == nil:
		e.mu.Lock()
		waiting := e.pending[exchange{from, m.sequence, m.Type - 1}]
		e.mu.Unlock()
		select {
		case waiting <- m:
		default: // It is late, or the second of two.
		}
	}
}

func (e *Endpoint) complain(from netip.AddrPort, why error) {
	e.options.Log.Warn("PFCP message refused", "from", from, "why", why)
}

func (e *Endpoint) answer(queue *requestQueue, handle Handler) {
	for a, ok := queue.next(); ok; a, ok = queue.next() {
		sent, found := e.answersOf(a.from).find(a.from, a.datagram)
		if found && sent == nil {
			e.send(a.from, e.Self().Respond(a.request, 0, NoAssociation()))
			continue
		} else if found {
			e.socket.send(a.from, sent)
			continue
		}
		var response *Message
		if a.err != nil {
			response = e.Self().Respond(a.request, 0, a.err)
		} else if handle != nil {
			response = handle(a.from, a.request)
		}
		if response != nil {
			e.answersOf(a.from).add(a.from, a.datagram, e.send(a.from, response))
		}
	}
}

func (e *Endpoint) send(to netip.AddrPort, m *Message) []byte {
	datagram, err := m.marshal()
	if err != nil {
		e.options.Log.Error("cannot encode PFCP message", "type", m.Type, "error", err)
		return nil
	}
	e.socket.send(to, datagram)
	return datagram
}

func (e *Endpoint) window(peer netip.AddrPort) chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.windows[peer] == nil {
		e.windows[peer] = make(chan struct{}, maxPending)
	}
	return e.windows[peer]
}

// Request sends a request until it is answered, and returns the response.
func (e *Endpoint) Request(ctx context.Context, to netip.AddrPort, request *Message) (*Message, error) {
	window := e.window(to)
	select {
	case window <- struct{}{}:
		defer func() { <-window }()
	case <-ctx.Done():
		return nil, fmt.Errorf("%w from %s: %w", ErrNoResponse, to, ctx.Err())
	}
	response := make(chan *Message, 1)
	e.mu.Lock()
	e.sequence = (e.sequence + 1) & 0xFFFFFF
	request.sequence = e.sequence
	key := exchange{to, e.sequence, request.Type}
	e.pending[key] = response
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.pending, key)
	}()

	datagram, err := request.marshal()
	if err != nil {
		return nil, err
	}
	for range attempts {
		e.socket.send(to, datagram)
		select {
		case m := <-response:
			return m, nil
		case <-time.After(e.options.Timeout):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w from %s: %w", ErrNoResponse, to, ctx.Err())
		}
	}
	return nil, fmt.Errorf("%w from %s", ErrNoResponse, to)
}
