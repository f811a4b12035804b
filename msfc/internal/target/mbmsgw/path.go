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
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// heartbeatTries is how many heartbeats in a row may go unanswered.
	heartbeatTries = 2
	maxMessage     = 64 << 10
)

// redial is faster than RFC 6733 suggests, since calls are off the air until a restarted gateway is found.
var redial = backoff.Policy{First: 250 * time.Millisecond, Longest: 4 * time.Second}

var errConnecting = errors.New("connecting")

// path is the state of the SGmb path to a gateway.
type path struct {
	// conn is nil while the path is down.
	conn       *diameter.Conn
	downReason error
	downSince  time.Time
	// hasBeenUp is set by the first connection that works.
	hasBeenUp bool
	// lost means that the path has now been down for longer than path_failure.
	lost bool
	// firstAttempt is closed, and then nil, once the first attempt to connect is over.
	firstAttempt chan struct{}
	// disconnect ends the attempt or the connection.
	disconnect context.CancelFunc
}

func newPath() path {
	return path{downReason: errConnecting, firstAttempt: make(chan struct{}), disconnect: func() {}}
}

// fault is the diagnosis of a request that gets no answer.
func (p *path) fault() model.Fault {
	switch {
	case !p.hasBeenUp:
		return model.Unreachable
	case p.lost:
		return model.PathLost
	}
	return model.PathInterrupted
}

func (p *path) endFirstAttempt() {
	if p.firstAttempt != nil {
		close(p.firstAttempt)
		p.firstAttempt = nil
	}
}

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

// runConnection makes one connection, and keeps it as long as it works. It reports whether the path came up.
func (g *gateway) runConnection(ctx context.Context, current *settings) (wasUp bool) {
	conn, err := g.dial(ctx, current)
	if err != nil {
		g.markDown(ctx, err)
		return false
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Disconnect()
	serving.Go(func() { _ = conn.Serve() }) // conn.Err has the reason.

	// No session is touched before the gateway has said whether it has restarted.
	if err := g.sendHeartbeat(ctx, conn); err != nil {
		g.markDown(ctx, err)
		return false
	}
	g.markUp(ctx, conn)
	err = g.keepAlive(ctx, conn)
	g.markDown(ctx, err)
	return true
}

// keepAlive sends heartbeats until the connection fails, and returns why it did.
func (g *gateway) keepAlive(ctx context.Context, conn *diameter.Conn) error {
	for {
		var due <-chan time.Time
		period := g.settings.Load().Heartbeat
		if period > 0 {
			due = time.After(period)
		}
		select {
		case <-due:
		case <-g.heartbeatNow:
		case <-conn.Done():
			return conn.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := g.sendHeartbeat(ctx, conn); err != nil {
			return err
		}
	}
}

func (g *gateway) dial(ctx context.Context, current *settings) (*diameter.Conn, error) {
	transport, err := g.openTransport(ctx, current)
	if err != nil {
		return nil, err
	}
	discardOnClose(transport)
	conn, err := diameter.Initiate(ctx, transport, &diameter.Settings{
		Local:      g.driver.local,
		MaxMessage: maxMessage,
		Watchdog:   current.watchdog,
		Handle:     g.receive,
	})
	if err != nil {
		return nil, err
	}
	if diameter.Fold(conn.Peer.Host) != current.peerHost() {
		wrongNode := fmt.Errorf("the node at %s is %s, and not %s", current.Address, conn.Peer.Host, current.Peer.Host)
		closeErr := transport.Close()
		return nil, errors.Join(wrongNode, closeErr)
	}

	// The Restart-Counter of another connection may be that of another machine.
	g.mu.Lock()
	defer g.mu.Unlock()
	g.restartCounter = nil
	return conn, nil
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

// sendHeartbeat asks whether the gateway is there. Any SGmb message will do as a sign of life,
// even the refusal of a gateway that knows no heartbeat.
func (g *gateway) sendHeartbeat(ctx context.Context, conn *diameter.Conn) error {
	current := g.settings.Load()
	if current.Heartbeat == 0 {
		return nil
	}
	receivedBefore := g.received.Load()
	for range heartbeatTries {
		ctx, cancel := context.WithTimeout(ctx, current.Timeout)
		_, err := g.reAuth(ctx, conn, actionHeartbeat, g.driver.local.NewSession(), nil)
		cancel()
		isAlive := g.received.Load() != receivedBefore
		if isAlive || errors.Is(err, errNotSent) || conn.Err() != nil {
			return conn.Err()
		}
	}
	return fmt.Errorf("%d heartbeats had no answer within %s; if the gateway ignores them, set heartbeat: off",
		heartbeatTries, current.Timeout)
}

// markUp takes the context of the attempt, which ends if the path is replaced.
func (g *gateway) markUp(attempt context.Context, conn *diameter.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if attempt.Err() != nil {
		return
	}
	g.path.conn = conn
	g.path.hasBeenUp = true
	g.path.lost = false
	g.path.endFirstAttempt()
	g.log.Info("MBMS-GW connected", "host", conn.Peer.Host)
	g.reports.Reachable(g.name, nil)
	g.checkForRestart()
}

// markDown takes the context of the attempt, which ends if the path is replaced.
func (g *gateway) markDown(attempt context.Context, reason error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if attempt.Err() != nil {
		g.path.conn = nil
		g.path.downReason = errConnecting
		return
	}

	wasUp := g.path.conn != nil
	if wasUp || g.path.firstAttempt != nil {
		g.log.Warn("no path to the MBMS-GW; will keep trying", "address", g.settings.Load().Address, "why", reason)
	}
	if wasUp {
		g.path.downSince = time.Now()
	}
	g.path.conn = nil
	g.path.downReason = reason
	g.path.endFirstAttempt()
	g.reports.Reachable(g.name, noPathError(reason))
	g.pathChanged.Notify()
}

// watchPath gives the sessions up when the path has been down too long (TS 23.007).
func (g *gateway) watchPath(ctx context.Context) {
	for ctx.Err() == nil {
		due := g.checkPathFailure()
		select {
		case <-due:
		case <-g.pathChanged:
		case <-ctx.Done():
		}
	}
}

// checkPathFailure returns when to check again, or nil if that is needed only after a change.
func (g *gateway) checkPathFailure() <-chan time.Time {
	g.mu.Lock()
	defer g.mu.Unlock()
	limit := g.settings.Load().PathFailure
	if g.path.conn != nil || g.path.lost || limit == 0 {
		return nil
	}
	left := limit - time.Since(g.path.downSince)
	if left > 0 {
		return time.After(left)
	}

	g.log.Warn("the MBMS-GW has been away too long; its legs are given up until it returns", "after", limit)
	g.path.lost = true
	for _, s := range g.sessions {
		s.up = false
		s.awaitsRetry = true
		g.reports.Changed(g.name, s.bearer)
	}
	return nil
}
