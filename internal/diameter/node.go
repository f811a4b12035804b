package diameter

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"sync"

	"github.com/msf-gateway/msf/internal/certs"
)

// Peer is a neighbour that may have a connection with this node.
type Peer struct {
	// Host is in the form that [Fold] gives.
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
	// Certificates, if set, is told of the certificates of the peers.
	Certificates *certs.Seen
	// Opened is called when a peer's connection has become usable.
	Opened func(host string)
	Log    *slog.Logger
}

// Node keeps at most one connection with each of its peers.
type Node struct {
	options NodeOptions

	// mu guards the rest, and the state of the peers.
	mu    sync.Mutex
	peers map[string]*peer
	tls   *tls.Config
	// spawn starts work that Run waits for. It is nil unless the node runs.
	spawn func(work func(context.Context))
	// handshakes counts the connections that have yet to send their CER, by their address.
	handshakes map[netip.Addr]int
}

type peer struct {
	host   string
	config Peer
	conn   *Conn
	// dialler is the goroutine that keeps dialling, or that did so last.
	dialler *attempt
	// dial is the single attempt in which this node is connecting or waiting for a CEA, if any.
	dial *attempt
}

// attempt is work that can be cancelled and waited for.
type attempt struct {
	cancel context.CancelFunc
	done   chan struct{}
	// contested is set once a connection from the peer waits for the outcome.
	contested bool
}

// NewNode returns a node with no connections.
func NewNode(options NodeOptions) *Node {
	n := &Node{options: options, handshakes: map[netip.Addr]int{}}
	n.Reconfigure(options.Peers, options.TLS)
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

// serve runs a connection that has become its peer's.
func (n *Node) serve(ctx context.Context, p *peer, c *Conn) {
	log := n.options.Log
	log.Info("peer connected", "peer", p.host, "address", c.transport.RemoteAddr(), "event", "peer_connected")
	n.mu.Lock()
	n.evictIfNotAllowed(p) // The configuration may have changed during the handshake.
	n.mu.Unlock()

	var disconnecter sync.WaitGroup
	defer disconnecter.Wait()
	disconnecter.Go(func() {
		select {
		case <-ctx.Done():
			c.Disconnect()
		case reason := <-c.evictions:
			c.disconnect(reason)
		case <-c.done:
		}
	})

	n.noteHandshake(p.host, c.Handshake(n.currentTLS()))
	n.options.Opened(p.host)
	why := c.Serve()
	log.Info("peer disconnected", "peer", p.host, "why", why, "event", "peer_disconnected")
	n.clearConn(p, c)
}

// clearConn leaves a peer without a connection, unless it has got another since c.
func (n *Node) clearConn(p *peer, c *Conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.conn == c {
		p.conn = nil
	}
}
