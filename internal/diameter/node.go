package diameter

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	firstRedial = time.Second
	// lastRedial is Tc of RFC 6733.
	lastRedial = 30 * time.Second
)

// Peer is a neighbour that may have a connection with this node.
type Peer struct {
	// Host is folded.
	Host string
	// From lists where it may connect from.
	From []netip.Prefix
	// Connect, if it has a host, is where this node dials it.
	Connect Endpoint
	// TLS refuses its connections on other transports.
	TLS bool
}

// NodeOptions configures a [Node].
type NodeOptions struct {
	Settings
	Peers []Peer
	// TLS holds this node's certificate, and as RootCAs the authorities of its peers.
	TLS *tls.Config
	// Opened is called when a peer's connection has become usable.
	Opened func(host string)
	Log    *slog.Logger
}

// Node keeps at most one connection with each of its peers.
type Node struct {
	o NodeOptions

	// mu guards the rest, and the state of the peers.
	mu    sync.Mutex
	peers map[string]*peer
	tls   *tls.Config
	// spawn starts work that Run waits for. It is nil unless the node runs.
	spawn    func(work func(context.Context))
	greeting map[netip.Addr]int
}

type peer struct {
	host  string
	terms Peer
	conn  *Conn
	// dialler is the goroutine that keeps dialling, or that did so last.
	dialler *attempt
	// dial is the attempt in which this node waits for a CEA, if any.
	dial *attempt
}

type attempt struct {
	abandon context.CancelFunc
	over    chan struct{}
	// contested is set once a connection from the peer waits for the outcome.
	contested bool
}

// NewNode returns a node with no connections.
func NewNode(o NodeOptions) *Node {
	n := &Node{o: o, greeting: map[netip.Addr]int{}}
	n.Reconfigure(o.Peers, o.TLS)
	return n
}

// Conn returns the usable connection of a peer, or nil.
func (n *Node) Conn(host string) *Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[host]
	if p != nil && p.conn != nil && p.conn.usable() {
		return p.conn
	}
	return nil
}

// Run accepts and dials until ctx is done. Then it closes the listeners and
// disconnects from every peer.
func (n *Node) Run(ctx context.Context, listeners []net.Listener) {
	var group sync.WaitGroup
	for _, listener := range listeners {
		context.AfterFunc(ctx, func() { _ = listener.Close() }) // Accept reports it.
		group.Go(func() { n.accept(ctx, listener, &group) })
	}
	n.mu.Lock()
	n.spawn = func(work func(context.Context)) { group.Go(func() { work(ctx) }) }
	for _, p := range n.peers {
		n.startDialling(p)
	}
	n.mu.Unlock()
	<-ctx.Done()
	n.mu.Lock()
	n.spawn = nil
	n.mu.Unlock()
	group.Wait()
}

// startDialling replaces a peer's dialler by one for its present address, if it has one. It needs n.mu.
func (n *Node) startDialling(p *peer) {
	old := p.dialler
	to := p.terms.Connect
	if old != nil {
		old.abandon()
	}
	if n.spawn == nil || to.Host == "" {
		return
	}
	wanted, abandon := context.WithCancel(context.Background())
	dialler := &attempt{abandon: abandon, over: make(chan struct{})}
	p.dialler = dialler
	n.spawn(func(life context.Context) {
		defer close(dialler.over)
		defer context.AfterFunc(life, abandon)()
		if old != nil {
			<-old.over
		}
		n.keepDialling(wanted, p, to, func(c *Conn) { n.serve(life, p, c) })
	})
}

// serve runs a connection that has become its peer's.
func (n *Node) serve(ctx context.Context, p *peer, c *Conn) {
	n.o.Log.Info("peer connected", "peer", p.host, "address", c.transport.RemoteAddr(), "event", "peer_connected")
	n.mu.Lock()
	n.review(p) // The configuration may have changed during the handshake.
	n.mu.Unlock()
	var usher sync.WaitGroup
	defer usher.Wait()
	usher.Go(func() {
		select {
		case <-ctx.Done():
			c.Disconnect()
		case e := <-c.evicted:
			c.leave(e)
		case <-c.done:
		}
	})
	n.o.Opened(p.host)
	n.o.Log.Info("peer disconnected", "peer", p.host, "why", c.Serve(), "event", "peer_disconnected")
	n.vacate(p, c)
}

func (n *Node) vacate(p *peer, c *Conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.conn == c {
		p.conn = nil
	}
}

// keepDialling connects to a peer whenever it has no connection, with back-off.
func (n *Node) keepDialling(ctx context.Context, p *peer, to Endpoint, serve func(*Conn)) {
	for delay, reported := firstRedial, false; ctx.Err() == nil; {
		began := time.Now()
		c, dialled, err := n.dial(ctx, p, to)
		switch {
		case dialled:
			serve(c)
		case c != nil:
			select {
			case <-c.done:
			case <-ctx.Done():
			}
		case !reported && ctx.Err() == nil:
			n.o.Log.Warn("cannot connect to peer; will keep trying", "peer", p.host, "address", to, "why", err)
		}
		reported = c == nil
		if c != nil && errors.Is(c.Err(), errUnwanted) {
			delay = lastRedial
		} else if c != nil && time.Since(began) > lastRedial {
			delay = firstRedial
		}
		select {
		case <-time.After(delay - rand.N(delay/4)):
		case <-ctx.Done():
		}
		delay = min(2*delay, lastRedial)
	}
}

// dial returns the peer's connection, and whether this call made it.
func (n *Node) dial(ctx context.Context, p *peer, to Endpoint) (c *Conn, dialled bool, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	a := &attempt{abandon: abandon, over: make(chan struct{})}
	n.mu.Lock()
	c = p.conn
	if c != nil {
		n.mu.Unlock()
		return c, false, nil
	}
	p.dial = a
	n.mu.Unlock()
	defer close(a.over)

	transport, err := to.Dial(ctx, n.credentials())
	if err == nil {
		c, err = Initiate(ctx, transport, &n.o.Settings)
	}
	if err == nil && Fold(c.Peer.Host) != p.host {
		err = fmt.Errorf("the node there is %s", c.Peer.Host)
		c.fail(err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p.dial = nil
	if p.conn != nil {
		if err == nil {
			c.fail(errors.New("the election went to the peer's connection"))
		}
		return p.conn, false, nil
	}
	if err != nil && a.contested {
		err = fmt.Errorf("%w; taking the peer's connection instead", err)
	}
	if err != nil {
		return nil, false, err
	}
	p.conn = c
	c.dialled = to
	return c, true, nil
}
