package sbi

import (
	"context"
	"crypto/tls"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/wakeup"
)

const dialTimeout = 5 * time.Second

// Generation is a span of time in which nothing suggests that a producer has restarted. Later
// generations are greater, also across runs of this program.
type Generation int64

// Connections are the connections to a producer. A new generation begins at the end of any
// connection that has carried a request in the present one.
type Connections struct {
	transport        *http.Transport
	connect          func(ctx context.Context, network, address string) (net.Conn, error)
	tlsConfig        atomic.Pointer[tls.Config]
	noteHandshake    func(certs.Handshake)
	restartSuspected wakeup.Signal
	closed           chan struct{}

	mu         sync.Mutex
	generation Generation
	// latest is the greatest generation or instant so far.
	latest Generation
	open   map[*conn]bool
}

func newConnections(tlsConfig *tls.Config) *Connections {
	dialer := &net.Dialer{Timeout: dialTimeout}
	cs := &Connections{
		connect:          dialer.DialContext,
		noteHandshake:    func(certs.Handshake) {},
		restartSuspected: wakeup.New(),
		closed:           make(chan struct{}),
		generation:       Generation(time.Now().UnixNano()),
		open:             map[*conn]bool{},
	}
	cs.latest = cs.generation
	cs.tlsConfig.Store(tlsConfig)

	// No proxy is taken from the environment, since that one is meant for the Internet.
	cs.transport = &http.Transport{
		Protocols:              new(http.Protocols),
		DialContext:            cs.dialPlain,
		DialTLSContext:         cs.dialTLS,
		DisableCompression:     true,
		MaxResponseHeaderBytes: 64 << 10,
		MaxConnsPerHost:        1,
		// A full connection gets a second one beside it. With StrictMaxConcurrentRequests,
		// requests that wait would count against the limit, and enough of them stall it for good.
		HTTP2: &http.HTTP2Config{
			SendPingTimeout:  5 * time.Second,
			PingTimeout:      15 * time.Second,
			WriteByteTimeout: 15 * time.Second,
		},
	}
	cs.transport.Protocols.SetHTTP2(true)
	cs.transport.Protocols.SetUnencryptedHTTP2(true)
	return cs
}

// Generation returns the present generation.
func (cs *Connections) Generation() Generation {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.generation
}

// SuspectRestart begins a new generation.
func (cs *Connections) SuspectRestart() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.nextGeneration()
}

// nextGeneration needs cs.mu.
func (cs *Connections) nextGeneration() {
	cs.generation = cs.advance()
	cs.restartSuspected.Notify()
}

// Instant returns a value between the present generation and the next, which is greater at each call.
// It orders what happens within one generation.
func (cs *Connections) Instant() Generation {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.advance()
}

// advance needs cs.mu.
func (cs *Connections) advance() Generation {
	cs.latest = max(cs.latest+1, Generation(time.Now().UnixNano()))
	return cs.latest
}

// RestartSuspected is signalled when a generation begins.
func (cs *Connections) RestartSuspected() <-chan struct{} { return cs.restartSuspected }

// Close ends the connections, and the requests that still wait for a late answer on them.
func (cs *Connections) Close() {
	close(cs.closed)
	cs.transport.CloseIdleConnections()

	cs.mu.Lock()
	open := slices.Collect(maps.Keys(cs.open))
	cs.mu.Unlock()
	for _, c := range open {
		_ = c.Close() // Nothing more is wanted of it.
	}
}

func (cs *Connections) dial(ctx context.Context, network, address string) (net.Conn, error) {
	plain, err := cs.connect(ctx, network, address)
	if err != nil {
		return nil, err
	}
	// The kernel would go on sending after a close or a crash. A create that arrives when a
	// broken link is back would make a session whose Location nobody learns.
	if tcp, ok := plain.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // It fails only on a socket that is closed.
	}

	c := &conn{Conn: plain, owner: cs, address: address, firstRead: make(chan struct{})}
	c.endFirstRead = sync.OnceFunc(func() { close(c.firstRead) })
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.open[c] = true
	return c, nil
}

func (cs *Connections) dialPlain(ctx context.Context, network, address string) (net.Conn, error) {
	cs.noteHandshake(certs.Handshake{})
	return cs.dial(ctx, network, address)
}

// dialTLS takes the certificates that are in force now.
func (cs *Connections) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	plain, err := cs.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}

	tlsConfig := cs.tlsConfig.Load().Clone()
	if tlsConfig == nil {
		tlsConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if tlsConfig.ServerName == "" {
		tlsConfig.ServerName, _, _ = net.SplitHostPort(address) // The address has just been dialled.
	}
	tlsConfig.NextProtos = []string{"h2"}

	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	secure := tls.Client(plain, tlsConfig)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = plain.Close() // The handshake's error says more.
		cs.noteHandshake(certs.Handshake{Config: tlsConfig, Err: err, Name: tlsConfig.ServerName})
		return nil, err
	}
	cs.noteHandshake(certs.Handshake{Config: tlsConfig, Shown: secure.ConnectionState().PeerCertificates})
	return secure, nil
}

// use returns the generation of a request that is about to be sent on a connection. A new
// connection may be in use before the end of the old one is noticed, so it begins a generation too.
func (cs *Connections) use(c *conn) Generation {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.lastUsedIn == 0 {
		for other := range cs.open {
			if other.lastUsedIn == cs.generation && other.address == c.address {
				cs.nextGeneration()
			}
		}
	}
	c.lastUsedIn = cs.generation
	return cs.generation
}

// conn is a connection whose end is reported to its owner.
type conn struct {
	net.Conn
	owner   *Connections
	address string
	// lastUsedIn is the generation of its last request, or 0 before the first.
	lastUsedIn Generation
	// received is set by the first octet from the producer.
	received atomic.Bool
	// firstRead is closed by endFirstRead, once the producer has spoken or the connection has ended.
	firstRead    chan struct{}
	endFirstRead func()
}

// unwrapConn returns the conn under a connection that the transport has dialled.
func unwrapConn(dialled net.Conn) *conn {
	if secure, ok := dialled.(*tls.Conn); ok {
		dialled = secure.NetConn()
	}
	c, _ := dialled.(*conn) // The transport has no other dialer.
	return c
}

func (c *conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 {
		c.received.Store(true)
	}
	c.endFirstRead()
	return n, err
}

// awaitServer returns once the producer has spoken, or the connection or ctx has ended. The kernel accepts
// connections even for a producer that hangs, and a request that is held back may still go elsewhere.
func (c *conn) awaitServer(ctx context.Context) {
	select {
	case <-c.firstRead:
	case <-ctx.Done():
	}
}

func (c *conn) Close() error {
	cs := c.owner
	cs.mu.Lock()
	if cs.open[c] && c.lastUsedIn == cs.generation {
		cs.nextGeneration()
	}
	delete(cs.open, c)
	cs.mu.Unlock()
	return c.Conn.Close()
}
