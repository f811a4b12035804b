package mbmsgw

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/diameter"
)

const (
	maxMessage = 64 << 10
	// slowStep is how long a step of connecting may take before it is itself the reason why the path is down.
	slowStep = time.Second
)

// redial is faster than RFC 6733 suggests, since calls are off the air until a restarted gateway is found.
var redial = backoff.Policy{First: 250 * time.Millisecond, Longest: 4 * time.Second}

var (
	errConnecting = errors.New("connecting")
	errNoCEA      = errors.New("connected, but the capabilities exchange has no answer so far")
)

func (g *gateway) keepConnected(ctx context.Context) {
	var failures int
	for ctx.Err() == nil {
		attempt, disconnect := context.WithCancel(ctx)
		g.mu.Lock()
		current := g.settings.Load()
		g.path.disconnect = disconnect
		g.mu.Unlock()

		began := time.Now()
		wasUp := g.runConnection(attempt, current)
		wasStable := wasUp && time.Since(began) > redial.Longest
		wasReplaced := attempt.Err() != nil
		if wasStable || wasReplaced {
			failures = 0
		}
		failures++
		redial.Wait(attempt, failures)
		disconnect()
	}
}

// runConnection makes one connection, and keeps it as long as it works. It reports whether there was one.
func (g *gateway) runConnection(ctx context.Context, current *settings) (wasUp bool) {
	conn, err := g.dial(ctx, current)
	if err != nil {
		g.markDown(ctx, err)
		return false
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Disconnect()

	g.markConnected(ctx, conn)
	serving.Go(func() { _ = conn.Serve() }) // conn.Err has the reason.
	serving.Go(func() { g.audit(conn) })
	serving.Go(func() { g.watchLiveness(conn) })
	err = g.keepAlive(ctx, conn)
	g.markDown(ctx, err)
	return true
}

func (g *gateway) dial(ctx context.Context, current *settings) (*diameter.Conn, error) {
	endStep := g.beginStep(ctx, fmt.Errorf("%s has not accepted the connection so far", current.Address))
	transport, err := g.openTransport(ctx, current)
	endStep()
	party := certs.Party{Kind: certs.Target, Name: g.name}
	if err != nil {
		g.driver.env.Certificates.Note(party, certs.Handshake{Config: current.tls, Err: err, Name: current.peerHost()})
		return nil, err
	}
	discardOnClose(transport)

	endStep = g.beginStep(ctx, errNoCEA)
	conn, err := diameter.Initiate(ctx, transport, &diameter.Settings{
		Local:              g.driver.local,
		MaxMessage:         maxMessage,
		Watchdog:           current.watchdog,
		Handle:             g.receive,
		RestartInfoChanged: g.noteWatchdog,
		Tap:                g.driver.env.Tap.For(g.name),
	})
	endStep()
	if err != nil {
		return nil, err
	}
	if diameter.Fold(conn.Peer.Host) != current.peerHost() {
		wrongNode := fmt.Errorf("the node at %s is %s, and not %s", current.Address, conn.Peer.Host, current.Peer.Host)
		closeErr := transport.Close()
		return nil, errors.Join(wrongNode, closeErr)
	}
	g.driver.env.Certificates.Note(party, conn.Handshake(current.tls))
	return conn, nil
}

// beginStep keeps an earlier attempt's failure from being shown while this attempt hangs for another reason.
func (g *gateway) beginStep(attempt context.Context, reason error) (end func()) {
	var ended bool
	timer := time.AfterFunc(slowStep, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if !ended && attempt.Err() == nil && g.path.firstAttempt == nil {
			g.setDownReason(reason)
		}
	})
	return func() {
		timer.Stop()
		g.mu.Lock()
		defer g.mu.Unlock()
		ended = true
	}
}

func (g *gateway) openTransport(ctx context.Context, current *settings) (net.Conn, error) {
	address := current.Address
	dial := g.driver.env.Dial
	if dial == nil {
		return address.Dial(ctx, current.tls)
	}
	port := strconv.Itoa(int(address.Port))
	return dial(ctx, address.Transport, net.JoinHostPort(address.Host, port))
}

// discardOnClose keeps a start that was given up from arriving after its stop, which goes by the next connection.
func discardOnClose(transport net.Conn) {
	if secure, ok := transport.(*tls.Conn); ok {
		transport = secure.NetConn()
	}
	if tcp, ok := transport.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // It fails only on a socket that is closed.
	}
}
