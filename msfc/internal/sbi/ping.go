package sbi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"
)

// maxPinged is how many addresses are tried at once.
const maxPinged = 16

var errGoAway = errors.New("the server is closing the connection")

// Pinger finds out whether a producer, or the SCP before it, is alive. It sends HTTP/2 PING frames and no
// request. Its connection is its own, so nothing that happens to it begins a [Generation].
// It is not safe for concurrent use.
type Pinger struct {
	client *Client
	// conn is nil unless the last ping was answered.
	conn *pingConn
}

type pingConn struct {
	net.Conn
	root   string
	framer *http2.Framer
}

// NewPinger returns a pinger, which the caller must close.
func (c *Client) NewPinger() *Pinger { return &Pinger{client: c} }

// Close ends the connection, if there is one.
func (p *Pinger) Close() {
	if p.conn != nil {
		_ = p.conn.Close() // Nothing more is wanted of it.
		p.conn = nil
	}
}

// Ping returns nil if any address answers within the timeout. The instances are for a producer that is discovered.
func (p *Pinger) Ping(ctx context.Context, instances []*Instance, timeout time.Duration) error {
	options := p.client.options.Load()
	if options.SCP != nil {
		if err := p.pingAny(ctx, []string{options.SCP.String()}, timeout); err != nil {
			return fmt.Errorf("the SCP %w", err)
		}
		return nil
	}
	roots := p.client.rootsOf(options, nil, options.Services[0])
	for _, instance := range instances {
		roots = append(roots, instance.roots[options.Services[0]]...)
	}
	return p.pingAny(ctx, firstOf(roots, maxPinged), timeout)
}

func (p *Pinger) pingAny(ctx context.Context, roots []string, timeout time.Duration) error {
	var silence error
	if p.conn != nil && slices.Contains(roots, p.conn.root) {
		pingCtx, cancel := withPingTimeout(ctx, timeout)
		defer cancel()
		err := p.conn.ping(pingCtx)
		if err == nil {
			return nil
		}
		// A server may close a connection that has no requests, so only silence counts against it.
		if pingCtx.Err() != nil {
			silence = err
			roots = slices.DeleteFunc(roots, func(root string) bool { return root == p.conn.root })
		}
	}
	p.Close()
	if len(roots) == 0 {
		return cmp.Or(silence, errNoInstance)
	}
	return p.connectToAny(ctx, roots, timeout)
}

func withPingTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer within %s", timeout))
}

// connectToAny keeps the first connection that answers. If none does, it returns the error of the first address.
func (p *Pinger) connectToAny(ctx context.Context, roots []string, timeout time.Duration) error {
	ctx, cancel := withPingTimeout(ctx, timeout)
	defer cancel()
	conns := make([]*pingConn, len(roots))
	errs := make([]error, len(roots))
	var attempts sync.WaitGroup
	for i, root := range roots {
		attempts.Go(func() {
			conns[i], errs[i] = p.connect(ctx, root)
			if errs[i] == nil {
				cancel()
			}
		})
	}
	attempts.Wait()

	for _, conn := range conns {
		if conn != nil {
			p.Close()
			p.conn = conn
		}
	}
	if p.conn == nil {
		return errs[0]
	}
	return nil
}

// connect returns a connection that has answered a ping.
func (p *Pinger) connect(ctx context.Context, root string) (*pingConn, error) {
	connection, err := p.client.dialRoot(ctx, root)
	if err != nil {
		return nil, err
	}
	conn := &pingConn{Conn: connection, root: root, framer: http2.NewFramer(connection, connection)}
	const defaultMaxFrame = 16 << 10
	conn.framer.SetMaxReadFrameSize(defaultMaxFrame)
	_, _ = io.WriteString(conn, clientPreface) // If this fails, so does the ping.
	if err := conn.ping(ctx); err != nil {
		_ = conn.Close() // The ping's error says more.
		return nil, err
	}
	return conn, nil
}

func (c *pingConn) ping(ctx context.Context) error {
	stop := context.AfterFunc(ctx, func() { _ = c.SetDeadline(time.Now()) }) // That ends the wait below.
	defer stop()
	if err := c.exchangePing(); err != nil {
		return fmt.Errorf("%s: %w", hostOf(c.root), cmp.Or(context.Cause(ctx), err))
	}
	return nil
}

// exchangePing also acknowledges what the server has sent since the last ping (RFC 9113 clauses 6.5.3 and 6.7).
func (c *pingConn) exchangePing() error {
	err := c.framer.WritePing(false, [8]byte{})
	for err == nil {
		var frame http2.Frame
		frame, err = c.framer.ReadFrame()
		switch frame := frame.(type) {
		case *http2.GoAwayFrame:
			return errGoAway
		case *http2.SettingsFrame:
			if !frame.IsAck() {
				err = c.framer.WriteSettingsAck()
			}
		case *http2.PingFrame:
			if frame.IsAck() {
				return nil
			}
			err = c.framer.WritePing(true, frame.Data)
		}
	}
	return err
}
