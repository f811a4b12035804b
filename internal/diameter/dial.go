package diameter

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/certs"
)

// redialBackoff is the pause between attempts to connect. Its longest is Tc of RFC 6733.
var redialBackoff = backoff.Policy{First: time.Second, Longest: 30 * time.Second}

// failuresForLongestPause is enough failures for redialBackoff to give its longest pause.
const failuresForLongestPause = 100

// startDialling replaces a peer's dialler by one for its present address, if it has one. It needs n.mu.
func (n *Node) startDialling(p *peer) {
	previous := p.dialler
	if previous != nil {
		previous.cancel()
	}
	to := p.config.Connect
	if n.spawn == nil || to.Host == "" {
		return
	}

	// A reload ends only dialCtx. The connection that the dialler has made is served with the node's
	// context, and so outlives it.
	dialCtx, cancel := context.WithCancel(context.Background())
	dialler := &attempt{cancel: cancel, done: make(chan struct{})}
	p.dialler = dialler
	n.spawn(func(nodeCtx context.Context) {
		defer close(dialler.done)
		stop := context.AfterFunc(nodeCtx, cancel)
		defer stop()
		if previous != nil {
			<-previous.done
		}
		n.keepDialling(dialCtx, p, to, func(c *Conn) { n.serve(nodeCtx, p, c) })
	})
}

// keepDialling connects to a peer whenever it has no connection, with back-off.
func (n *Node) keepDialling(ctx context.Context, p *peer, to Endpoint, serve func(*Conn)) {
	var failures int
	var failureLogged bool // Only the first failure in a row is logged.
	for ctx.Err() == nil {
		began := time.Now()
		c, dialled, err := n.dial(ctx, p, to)
		switch {
		case dialled:
			serve(c)
		case c != nil:
			// The peer has connected to us.
			select {
			case <-c.done:
			case <-ctx.Done():
			}
		case !failureLogged && ctx.Err() == nil:
			n.options.Log.Warn("cannot connect to peer; will keep trying", "peer", p.host, "address", to, "why", err)
		}
		failureLogged = c == nil

		// A connection that ends soon counts as a failure, so that a flapping peer is dialled less often.
		switch {
		case c != nil && errors.Is(c.Err(), errUnwanted):
			failures = failuresForLongestPause
		case c != nil && time.Since(began) > redialBackoff.Longest:
			failures = 1
		default:
			failures++
		}
		redialBackoff.Wait(ctx, failures)
	}
}

// dial returns the peer's connection, and whether this call made it.
func (n *Node) dial(ctx context.Context, p *peer, to Endpoint) (c *Conn, dialled bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	this := &attempt{cancel: cancel, done: make(chan struct{})}
	n.mu.Lock()
	existing := p.conn
	if existing != nil {
		n.mu.Unlock()
		return existing, false, nil
	}
	p.dial = this
	n.mu.Unlock()
	defer close(this.done)

	c, err = n.connect(ctx, to, p.host)

	n.mu.Lock()
	defer n.mu.Unlock()
	p.dial = nil
	switch {
	case p.conn != nil:
		if err == nil {
			c.fail(errors.New("the election went to the peer's connection"))
		}
		return p.conn, false, nil
	case err != nil && this.contested:
		return nil, false, fmt.Errorf("%w; taking the peer's connection instead", err)
	case err != nil:
		return nil, false, err
	}
	p.conn = c
	c.dialledTo = to
	return c, true, nil
}

// connect opens a connection, exchanges capabilities, and checks that the expected host has answered.
func (n *Node) connect(ctx context.Context, to Endpoint, host string) (*Conn, error) {
	transport, err := to.Dial(ctx, n.currentTLS())
	if err != nil {
		n.noteHandshake(host, certs.Handshake{Config: n.currentTLS(), Err: err, Name: host})
		return nil, err
	}
	c, err := Initiate(ctx, transport, &n.options.Settings)
	if err != nil {
		return nil, err
	}
	if Fold(c.Peer.Host) != host {
		err := fmt.Errorf("the node there is %s", c.Peer.Host)
		c.fail(err)
		return nil, err
	}
	return c, nil
}
