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

	"golang.org/x/time/rate"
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
	o         NodeOptions
	peers     map[string]*peer
	complaint rate.Sometimes

	// mu guards the state of the peers, and greeting.
	mu       sync.Mutex
	greeting map[netip.Addr]int
}

type peer struct {
	Peer
	conn *Conn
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
	n := &Node{o: o, peers: map[string]*peer{}, greeting: map[netip.Addr]int{}, complaint: rate.Sometimes{First: 20, Interval: time.Second}}
	for _, p := range o.Peers {
		n.peers[p.Host] = &peer{Peer: p}
	}
	return n
}

// Conn returns the usable connection of a peer, or nil.
func (n *Node) Conn(host string) *Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[host]; p != nil && p.conn != nil && p.conn.usable() {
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
	for _, p := range n.peers {
		if p.Connect.Host != "" {
			group.Go(func() { n.keepDialling(ctx, p) })
		}
	}
	<-ctx.Done()
	group.Wait()
}

// serve runs a connection that has become its peer's.
func (n *Node) serve(ctx context.Context, p *peer, c *Conn) {
	n.o.Log.Info("peer connected", "peer", p.Host, "address", c.transport.RemoteAddr())
	defer context.AfterFunc(ctx, c.Disconnect)()
	n.o.Opened(p.Host)
	n.o.Log.Info("peer disconnected", "peer", p.Host, "why", c.Serve())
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
func (n *Node) keepDialling(ctx context.Context, p *peer) {
	for delay, reported := firstRedial, false; ctx.Err() == nil; {
		began := time.Now()
		c, dialled, err := n.dial(ctx, p)
		switch {
		case dialled:
			n.serve(ctx, p, c)
		case c != nil:
			<-c.done
		case !reported && ctx.Err() == nil:
			n.o.Log.Warn("cannot connect to peer; will keep trying", "peer", p.Host, "address", p.Connect, "why", err)
		}
		if reported = c == nil; c != nil && errors.Is(c.Err(), errUnwanted) {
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
func (n *Node) dial(ctx context.Context, p *peer) (c *Conn, dialled bool, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	a := &attempt{abandon: abandon, over: make(chan struct{})}
	n.mu.Lock()
	if c = p.conn; c != nil {
		n.mu.Unlock()
		return c, false, nil
	}
	p.dial = a
	n.mu.Unlock()
	defer close(a.over)

	transport, err := p.Connect.Dial(ctx, n.o.TLS)
	if err == nil {
		c, err = Initiate(ctx, transport, &n.o.Settings)
	}
	if err == nil && Fold(c.Peer.Host) != p.Host {
		err = fmt.Errorf("the node there is %s", c.Peer.Host)
		c.fail(err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.dial = nil; p.conn != nil {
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
	return c, true, nil
}
