package sbi

import (
	"cmp"
	"context"
	"crypto/tls"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Era is a span of time in which nothing suggests that a producer has restarted. Later
// eras are greater, also across runs of this program.
type Era int64

// Link is the connections to a producer. A new era begins at the end of any connection
// that has carried a request in the present one.
type Link struct {
	transport *http.Transport
	connect   func(ctx context.Context, network, address string) (net.Conn, error)
	config    atomic.Pointer[tls.Config]
	doubted   chan struct{}
	closed    chan struct{}

	mu    sync.Mutex
	era   Era
	conns map[*conn]bool
}

func newLink(config *tls.Config) *Link {
	l := &Link{doubted: make(chan struct{}, 1), closed: make(chan struct{}), era: Era(time.Now().UnixNano()), conns: map[*conn]bool{}}
	l.config.Store(config)
	l.connect = (&net.Dialer{Timeout: dialTime}).DialContext
	// No proxy is taken from the environment: that one is meant for the Internet.
	l.transport = &http.Transport{
		Protocols: new(http.Protocols), DialContext: l.dial, DialTLSContext: l.dialTLS,
		DisableCompression: true, MaxResponseHeaderBytes: 64 << 10, MaxConnsPerHost: 1,
		// A full connection gets a second beside it. With StrictMaxConcurrentRequests,
		// requests that wait count against the limit, and enough of them stall it for good.
		HTTP2: &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 15 * time.Second, WriteByteTimeout: 15 * time.Second},
	}
	l.transport.Protocols.SetHTTP2(true)
	l.transport.Protocols.SetUnencryptedHTTP2(true)
	return l
}

const dialTime = 5 * time.Second

// Era returns the present era.
func (l *Link) Era() Era {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.era
}

// Doubt begins a new era.
func (l *Link) Doubt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.doubt()
}

func (l *Link) doubt() {
	l.era = max(l.era+1, Era(time.Now().UnixNano()))
	select {
	case l.doubted <- struct{}{}:
	default:
	}
}

// Doubted is signalled when an era begins.
func (l *Link) Doubted() <-chan struct{} { return l.doubted }

// Close ends the connections, and the requests that linger on them.
func (l *Link) Close() {
	close(l.closed)
	l.transport.CloseIdleConnections()
	l.mu.Lock()
	conns := slices.Collect(maps.Keys(l.conns))
	l.mu.Unlock()
	for _, c := range conns {
		_ = c.Close() // Nothing more is wanted of it.
	}
}

type conn struct {
	net.Conn
	link    *Link
	address string
	// usedIn is the era of its last request, or 0 before the first.
	usedIn Era
	// heard is set by the first octet from the producer.
	heard atomic.Bool
}

func (c *conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 {
		c.heard.Store(true)
	}
	return n, err
}

func ours(on net.Conn) *conn {
	if secure, ok := on.(*tls.Conn); ok {
		on = secure.NetConn()
	}
	c, _ := on.(*conn) // The transport has no other dialer.
	return c
}

func (l *Link) dial(ctx context.Context, network, address string) (net.Conn, error) {
	plain, err := l.connect(ctx, network, address)
	if err != nil {
		return nil, err
	}
	// The kernel would go on sending after a close or a crash, and a create that arrives
	// when a link is back makes a session whose Location nobody hears.
	if tcp, ok := plain.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // It fails only on a socket that is closed.
	}
	c := &conn{Conn: plain, link: l, address: address}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns[c] = true
	return c, nil
}

// dialTLS takes the certificates that are in force now.
func (l *Link) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	plain, err := l.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	config := cmp.Or(l.config.Load(), &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	config.ServerName, _, _ = net.SplitHostPort(address) // It has just been dialled.
	config.NextProtos = []string{"h2"}
	ctx, cancel := context.WithTimeout(ctx, dialTime)
	defer cancel()
	secure := tls.Client(plain, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = plain.Close() // The handshake's error says more.
		return nil, err
	}
	return secure, nil
}

// use returns the era of a request that is about to leave on a connection. A new
// connection may be in use before the end of the old one is noticed.
func (l *Link) use(c *conn) Era {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.usedIn == 0 {
		for other := range l.conns {
			if other.usedIn == l.era && other.address == c.address {
				l.doubt()
			}
		}
	}
	c.usedIn = l.era
	return l.era
}

func (c *conn) Close() error {
	c.link.mu.Lock()
	if c.link.conns[c] && c.usedIn == c.link.era {
		c.link.doubt()
	}
	delete(c.link.conns, c)
	c.link.mu.Unlock()
	return c.Conn.Close()
}
