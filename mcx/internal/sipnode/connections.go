package sipnode

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/certs"
)

const acceptRetryDelay = 100 * time.Millisecond

type listener struct {
	*net.TCPListener
	transport string
}

// connection is one by TCP or TLS, made by either end.
type connection struct {
	peer server
	// opened is closed once conn is set.
	opened chan struct{}
	conn   net.Conn
	// ended is closed once err says why it could not be made, or is of no more use.
	ended chan struct{}
	err   error

	writeTimeout time.Duration
	writing      sync.Mutex
}

func (n *Node) newConnection(peer server) *connection {
	return &connection{
		peer:         peer,
		opened:       make(chan struct{}),
		ended:        make(chan struct{}),
		writeTimeout: n.timeouts.answer,
	}
}

func (c *connection) path() path {
	return path{
		transport:  c.peer.transport,
		local:      c.conn.LocalAddr().(*net.TCPAddr).AddrPort(),
		remote:     c.peer.addr,
		write:      c.write,
		connection: c,
	}
}

// write closes the connection if it fails, since the peer may have got a part of the message.
func (c *connection) write(message []byte, _ netip.AddrPort) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	err := c.conn.SetWriteDeadline(time.Now().Add(c.writeTimeout))
	if err == nil {
		_, err = c.conn.Write(message)
	}
	if err != nil {
		_ = c.conn.Close() // The first error says more.
	}
	return err
}

// connect returns the connection to a server, and begins to make it if there is none. All requests
// share that attempt, which goes on when they stop waiting for it.
func (n *Node) connect(to server) (*connection, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if c, ok := n.connections[to]; ok {
		return c, nil
	}
	c := n.newConnection(to)
	if err := n.work.start(func(ctx context.Context) { n.end(c, n.dialAndRead(ctx, c)) }); err != nil {
		return nil, err
	}
	n.connections[to] = c
	return c, nil
}

// pathByConnection waits for the connection to a server.
func (n *Node) pathByConnection(ctx context.Context, to server, connectTimeout time.Duration) (path, error) {
	c, err := n.connect(to)
	if err != nil {
		return path{}, err
	}
	select {
	case <-c.opened:
		return c.path(), nil
	case <-c.ended:
		return path{}, c.err
	case <-time.After(connectTimeout):
		return path{}, fmt.Errorf("no connection within %s", connectTimeout)
	case <-ctx.Done():
		return path{}, context.Cause(ctx)
	}
}

func (n *Node) dialAndRead(ctx context.Context, c *connection) error {
	host, err := n.hostFor(c.peer.addr.Addr())
	if err != nil {
		return err
	}
	var local netip.AddrPort
	if !host.IsUnspecified() {
		local = netip.AddrPortFrom(host, 0)
	}
	dialer := net.Dialer{Timeout: n.timeouts.answer}
	socket, err := dialer.DialTCP(ctx, "tcp", local, c.peer.addr)
	if err != nil {
		return err
	}

	c.conn = socket
	if c.peer.transport == TLS {
		config := n.tlsConfig().Clone()
		if config.ServerName == "" {
			config.ServerName = c.peer.name
		}
		c.conn = tls.Client(socket, config)
	}
	return n.run(ctx, c, socket)
}

func (n *Node) tlsConfig() *tls.Config {
	var config *tls.Config
	if n.options.TLS != nil {
		config = n.options.TLS()
	}
	if config == nil {
		return &tls.Config{}
	}
	return config
}

// acceptConnections returns when the listener is closed.
func (n *Node) acceptConnections(ctx context.Context, l listener) {
	for ctx.Err() == nil {
		socket, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			// Descriptors come free again.
			n.options.Log.Warn("cannot accept a SIP connection", "error", err)
			time.Sleep(acceptRetryDelay)
			continue
		}
		n.admit(socket, l.transport)
	}
}

// admit limits the number and the lifetime of connections from untrusted hosts.
func (n *Node) admit(socket *net.TCPConn, transport string) {
	from := socket.RemoteAddr().(*net.TCPAddr).AddrPort()
	c := n.newConnection(server{transport: transport, addr: netip.AddrPortFrom(from.Addr().Unmap(), from.Port())})
	c.conn = socket
	if transport == TLS {
		c.conn = tls.Server(socket, certs.ForServer(n.tlsConfig()))
	}

	err := errors.New("too many connections")
	switch {
	case n.filter.trusts(c.peer.addr):
		err = n.work.start(func(ctx context.Context) {
			n.offerForRequests(c)
			n.end(c, n.run(ctx, c, socket))
		})
	case n.filter.untrustedConns.TryAcquire(1):
		err = n.work.start(func(ctx context.Context) {
			defer n.filter.untrustedConns.Release(1)
			ctx, cancel := context.WithTimeout(ctx, untrustedConnLifetime)
			defer cancel()
			n.end(c, n.run(ctx, c, socket))
		})
	}
	if err != nil {
		_ = socket.Close() // Nothing was sent on it.
	}
}

// offerForRequests lets requests use an accepted connection, if they go to its far end's port (RFC 3261 18).
// None by TLS will, since it has no name that was verified.
func (n *Node) offerForRequests(c *connection) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.connections[c.peer] = c
}

// run opens a connection over its socket, and reads it until it fails or ctx ends.
func (n *Node) run(ctx context.Context, c *connection, socket *net.TCPConn) error {
	defer c.conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() }) // The read then fails.
	defer stop()
	if err := limitUnacknowledged(socket, n.timeouts.unacknowledged); err != nil {
		return err
	}
	if secure, ok := c.conn.(*tls.Conn); ok {
		ctx, cancel := context.WithTimeout(ctx, n.timeouts.answer)
		defer cancel()
		if err := secure.HandshakeContext(ctx); err != nil {
			n.options.Log.Warn("a TLS handshake for SIP has failed", "peer", c.peer.addr, "why", err)
			return fmt.Errorf("TLS handshake: %w", err)
		}
	}
	n.failures.forget(c.peer)
	close(c.opened)

	err := n.readStream(c)
	if ctx.Err() == nil && !errors.Is(err, io.EOF) {
		n.options.Log.Warn("a SIP connection has failed", "peer", c.peer, "why", err)
	}
	return fmt.Errorf("the connection has ended: %w", err)
}

// limitUnacknowledged has the kernel end a connection that a firewall has forgotten, or whose peer is
// gone. A proxy's TCP acknowledges a request even if the handset behind it never answers.
func limitUnacknowledged(socket *net.TCPConn, limit time.Duration) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var optionErr error
	err = raw.Control(func(fd uintptr) {
		optionErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
	})
	return errors.Join(err, optionErr)
}

func (n *Node) readStream(c *connection) error {
	back := c.path()
	stream := bufio.NewReader(c.conn)
	pong := func() error { return back.write([]byte("\r\n"), back.remote) }
	for {
		if err := skipEmptyLines(stream, pong); err != nil {
			return err
		}
		f, err := readFrame(stream)
		if err == nil || f.fault != nil {
			n.take(f, back)
		}
		if err != nil {
			return err
		}
	}
}

// end fails the requests that wait on a connection, and has the next one make another.
func (n *Node) end(c *connection, why error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.connections[c.peer] == c {
		delete(n.connections, c.peer)
	}
	c.err = why
	close(c.ended)
}
