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

	"github.com/msf-gateway/msf/internal/trace"
)

const (
	// maxAttempts is how often a request is sent: once, and N1 = 3 times again.
	maxAttempts = 4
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
	// Tap, if set, gets each datagram.
	Tap *trace.Tap
	Log *slog.Logger
}

// Handler answers a request, or returns nil to ignore it. Requests reach it one
// at a time, each peer's in order. Heartbeats do not reach it, nor do duplicates, except those of a [Poll].
type Handler func(from netip.AddrPort, request *Message) *Message

// Endpoint sends and receives PFCP on one UDP socket.
type Endpoint struct {
	Node
	options Options
	socket  *socket
	// responses is used only by the handler's goroutine.
	responses map[netip.Addr]*responseCache
	peers     atomic.Pointer[[]netip.Addr]
	// changedNode replaces Node once [Endpoint.SetRecoveryTime] has been called.
	changedNode atomic.Pointer[Node]

	mu       sync.Mutex
	sequence uint32
	pending  map[transactionKey]chan *Message
	// windows holds a semaphore for each peer, so that a silent one delays no other.
	windows map[netip.AddrPort]chan struct{}
}

// transactionKey matches a response to its request.
type transactionKey struct {
	peer        netip.AddrPort
	sequence    uint32
	requestType uint8
}

type incomingRequest struct {
	from     netip.AddrPort
	datagram []byte
	request  *Message
	// parseErr is set for a request of which only the header could be read.
	parseErr error
}

// Listen binds the socket. Nothing is received until [Endpoint.Serve].
func Listen(options Options) (*Endpoint, error) {
	socket, err := listen(options.Listen)
	if err != nil {
		return nil, err
	}
	socket.tap = options.Tap
	e := &Endpoint{
		Node:      Node{Addr: options.Listen.Addr(), Started: options.Started},
		options:   options,
		socket:    socket,
		responses: map[netip.Addr]*responseCache{},
		windows:   map[netip.AddrPort]chan struct{}{},
		// A restarted process must not look like a duplicate of its former self.
		sequence: rand.Uint32(),
		pending:  map[transactionKey]chan *Message{},
	}
	e.SetPeers(options.Peers)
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
	n := e.changedNode.Load()
	if n != nil {
		return *n
	}
	return e.Node
}

// SetRecoveryTime changes the Recovery Time Stamp, which makes the controllers associate again.
func (e *Endpoint) SetRecoveryTime(started time.Time) {
	e.changedNode.Store(&Node{Addr: e.Addr, Started: started})
}

// Revoke takes back the responses to a peer that has lost its association. A duplicate
// of its requests is then refused, and still not carried out again. Only the handler may call it.
func (e *Endpoint) Revoke(from netip.AddrPort) { e.responsesTo(from).revoke(from) }

// responsesTo returns a peer's own cache, which no other can fill.
func (e *Endpoint) responsesTo(peer netip.AddrPort) *responseCache {
	if e.responses[peer.Addr()] == nil {
		e.responses[peer.Addr()] = newResponseCache()
	}
	return e.responses[peer.Addr()]
}

// Close frees the socket and ends Serve.
func (e *Endpoint) Close() error { return e.socket.Close() }

// Serve receives until the endpoint is closed. handle may be nil.
func (e *Endpoint) Serve(handle Handler) {
	queue := newRequestQueue()
	closed := make(chan struct{})
	var workers sync.WaitGroup
	workers.Go(func() { e.handleRequests(queue, handle) })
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
	if e.socket.tap.On() {
		e.socket.trace(from, datagram, false)
	}
	if !slices.Contains(*e.peers.Load(), from.Addr()) {
		e.logRefusal(from, errors.New("the address is not configured"))
		return
	}
	m, err := parse(datagram)
	if err != nil {
		e.logRefusal(from, err)
	}
	switch {
	case m == nil:
		// Without a header there is nothing to answer.
	case errors.Is(err, errVersion):
		e.send(from, &Message{Type: message.MsgTypeVersionNotSupportedResponse, sequence: m.sequence})
	case m.Type == message.MsgTypeHeartbeatRequest:
		e.send(from, e.Self().Respond(m, 0, nil))
	case m.isRequest():
		ok := queue.add(incomingRequest{from: from, datagram: datagram, request: m, parseErr: err})
		if !ok {
			e.logRefusal(from, errors.New("the request queue is full"))
		}
	case err == nil:
		e.deliverResponse(from, m)
	}
}

func (e *Endpoint) deliverResponse(from netip.AddrPort, response *Message) {
	key := transactionKey{peer: from, sequence: response.sequence, requestType: response.Type - 1}
	e.mu.Lock()
	waiting := e.pending[key]
	e.mu.Unlock()
	select {
	case waiting <- response:
	default: // The response is late, or a duplicate.
	}
}

func (e *Endpoint) logRefusal(from netip.AddrPort, why error) {
	e.options.Log.Warn("PFCP message refused", "from", from, "why", why)
}

// handleRequests answers the queued requests, until the queue is closed.
func (e *Endpoint) handleRequests(queue *requestQueue, handle Handler) {
	for {
		incoming, ok := queue.next()
		if !ok {
			return
		}
		e.handleRequest(incoming, handle)
	}
}

func (e *Endpoint) handleRequest(incoming incomingRequest, handle Handler) {
	cache := e.responsesTo(incoming.from)
	earlier, isDuplicate := cache.find(incoming.from, incoming.datagram)
	if isDuplicate && earlier == nil {
		e.send(incoming.from, e.Self().Respond(incoming.request, 0, NoAssociation()))
		return
	}
	if isDuplicate {
		e.socket.send(incoming.from, earlier)
		return
	}

	var response *Message
	if incoming.parseErr != nil {
		response = e.Self().Respond(incoming.request, 0, incoming.parseErr)
	} else if handle != nil {
		response = handle(incoming.from, incoming.request)
	}
	if response == nil {
		return
	}
	sent := e.send(incoming.from, response)
	// The handler knows a duplicate of a poll by its number, and that of a capture by its ID and offset.
	if !incoming.request.IsPoll() && !incoming.request.AsksCapture() {
		cache.add(incoming.from, incoming.datagram, sent)
	}
}

// send returns the datagram that it has queued, or nil if the message cannot be encoded.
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
	return e.Exchange(ctx, to, request, e.options.Timeout)
}

// Exchange is [Endpoint.Request] with a T1 of its own. It neither waits for room among the pending requests
// nor takes any, so a caller must have only one at a time under way.
func (e *Endpoint) Exchange(
	ctx context.Context, to netip.AddrPort, request *Message, timeout time.Duration,
) (*Message, error) {
	response := make(chan *Message, 1)
	e.mu.Lock()
	e.sequence = (e.sequence + 1) & 0xFFFFFF // A sequence number has 24 bits.
	request.sequence = e.sequence
	key := transactionKey{peer: to, sequence: e.sequence, requestType: request.Type}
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
	for range maxAttempts {
		e.socket.send(to, datagram)
		select {
		case m := <-response:
			return m, nil
		case <-time.After(timeout):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w from %s: %w", ErrNoResponse, to, ctx.Err())
		}
	}
	return nil, fmt.Errorf("%w from %s", ErrNoResponse, to)
}
