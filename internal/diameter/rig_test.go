package diameter

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

const (
	// self is the node under test, and as is its peer.
	self = "m.example.net"
	as   = "as.example.net"

	stateID = 7
)

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32"), netip.MustParsePrefix("::1/128")}

// rig is a running node that answers every request that has a valid envelope.
type rig struct {
	*testing.T
	*Node
	address string
	stop    func()
	// pipes is nil if the node listens on a real socket.
	pipes *pipeListener
}

func nodeOptions(t *testing.T, host string, peers ...Peer) NodeOptions {
	answerEnvelope := func(c *Conn, m *Message) {
		_, err := m.Envelope()
		c.Answer(m, err, nil)
	}
	settings := Settings{
		Local:      NewLocal(Identity{Host: host, Realm: "example.net"}, wire.MB2, stateID),
		MaxMessage: 1 << 16,
		Watchdog:   time.Hour,
		Handle:     answerEnvelope,
	}
	return NodeOptions{Settings: settings, Peers: peers, Opened: func(string) {}, Log: check.Log(t)}
}

func listenAt(t *testing.T, transport, host string, config *tls.Config) (net.Listener, Endpoint) {
	e := Endpoint{Transport: transport, Host: host}
	listener := check.Close(t, check.Must(e.Listen(config)))
	e.Port = netip.MustParseAddrPort(listener.Addr().String()).Port()
	return listener, e
}

func runNode(t *testing.T, options NodeOptions, listener net.Listener) *rig {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	r := &rig{T: t, Node: NewNode(options), address: listener.Addr().String(), stop: cancel}
	var group sync.WaitGroup
	group.Go(func() { r.Node.Run(ctx, []net.Listener{listener}) })
	t.Cleanup(func() {
		cancel()
		group.Wait()
	})
	return r
}

// serve runs a node whose one peer is as.
func serve(t *testing.T, changes ...func(*NodeOptions)) *rig {
	t.Parallel()
	options := nodeOptions(t, self, Peer{Host: as, From: loopback})
	for _, change := range changes {
		change(&options)
	}
	listener, _ := listenAt(t, TCP, "127.0.0.1", nil)
	return runNode(t, options, listener)
}

// serveInBubble is [serve] without sockets and in a synctest bubble, for a test that waits for a timeout.
func serveInBubble(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		listener := &pipeListener{conns: make(chan net.Conn)}
		r := runNode(t, nodeOptions(t, self, Peer{Host: as, From: loopback}), listener)
		r.pipes = listener
		test(r)
	})
}

// pipeListener is a listener in memory.
type pipeListener struct{ conns chan net.Conn }

func (l *pipeListener) Accept() (net.Conn, error) {
	conn, ok := <-l.conns
	if !ok {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (l *pipeListener) Close() error {
	close(l.conns)
	return nil
}

func (*pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// dial returns once the connection has been accepted.
func (l *pipeListener) dial(from net.Addr) net.Conn {
	client, server := net.Pipe()
	l.conns <- connFrom{Conn: server, from: from}
	return client
}

// connFrom gives a pipe a remote address.
type connFrom struct {
	net.Conn
	from net.Addr
}

func (c connFrom) RemoteAddr() net.Addr { return c.from }

func (r *rig) connectFrom(addr string) *wire.Peer {
	from := &net.TCPAddr{IP: net.ParseIP(addr)}
	if r.pipes != nil {
		return wire.NewPeer(r, r.pipes.dial(from))
	}
	dialer := net.Dialer{LocalAddr: from}
	return wire.NewPeer(r, check.Must(dialer.DialContext(r.Context(), "tcp", r.address)))
}

func (r *rig) connect() *wire.Peer { return r.connectFrom("127.0.0.1") }

// open returns a connection from the peer as, whose capabilities have been exchanged.
func (r *rig) open() *wire.Peer {
	p := r.connect()
	p.Expect(Success, wire.CER(as))
	return p
}
