package mbmsgw

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// Calls are off the air until a restarted gateway is found, so it is dialled more
	// often than RFC 6733 suggests.
	firstRedial = 250 * time.Millisecond
	lastRedial  = 4 * time.Second
	// heartbeatTries is how many in a row may go unanswered.
	heartbeatTries = 2
	maxMessage     = 64 << 10
)

// path is the state of the way to a gateway.
type path struct {
	// conn is nil while it is down. Then why is the reason, and since when it went.
	conn  *diameter.Conn
	why   error
	since time.Time
	// reached means that it has been up, and lost that it has now been down too long.
	reached, lost bool
	// tried is closed, and then nil, once the first attempt is over.
	tried chan struct{}
	// hangUp ends the attempt or the connection.
	hangUp context.CancelFunc
}

// fault is the diagnosis of a request that gets no answer.
func (p *path) fault() model.Fault {
	switch {
	case !p.reached:
		return model.Unreachable
	case p.lost:
		return model.PathLost
	}
	return model.PathInterrupted
}

func (p *path) settle() {
	if p.tried != nil {
		close(p.tried)
		p.tried = nil
	}
}

func (g *gateway) keepConnected(ctx context.Context) {
	for delay := firstRedial; ctx.Err() == nil; delay = min(2*delay, lastRedial) {
		attempt, hangUp := context.WithCancel(ctx)
		g.mu.Lock()
		s := g.settings.Load()
		began := time.Now()
		g.path.hangUp = hangUp
		g.mu.Unlock()
		if g.connect(attempt, s) && time.Since(began) > lastRedial || attempt.Err() != nil {
			delay = firstRedial
		}
		select {
		case <-time.After(delay - rand.N(delay/4)):
		case <-attempt.Done():
		}
		hangUp()
	}
}

// connect makes one connection, keeps it as long as it works, and reports whether it did.
func (g *gateway) connect(ctx context.Context, s *settings) (worked bool) {
	conn, err := g.dial(ctx, s)
	if err != nil {
		g.down(ctx, err)
		return false
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Disconnect()
	serving.Go(func() { _ = conn.Serve() }) // Err has the reason.
	// No session is touched before the gateway has said whether it has restarted.
	if err = g.beat(ctx, conn); err == nil {
		worked = true
		g.up(ctx, conn)
	}
	for err == nil {
		var due <-chan time.Time
		period := g.settings.Load().Heartbeat
		if period > 0 {
			due = time.After(period)
		}
		select {
		case <-due:
			err = g.beat(ctx, conn)
		case <-g.probe:
			err = g.beat(ctx, conn)
		case <-conn.Done():
			err = conn.Err()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	g.down(ctx, err)
	return worked
}

func (g *gateway) dial(ctx context.Context, s *settings) (*diameter.Conn, error) {
	transport, err := g.openTransport(ctx, s)
	if err != nil {
		return nil, err
	}
	discardOnClose(transport)
	conn, err := diameter.Initiate(ctx, transport, &diameter.Settings{Local: g.all.local, MaxMessage: maxMessage, Watchdog: s.watchdog, Handle: g.receive})
	if err != nil {
		return nil, err
	}
	if diameter.Fold(conn.Peer.Host) != diameter.Fold(s.Peer.Host) {
		return nil, errors.Join(fmt.Errorf("the node at %s is %s, and not %s", s.Address, conn.Peer.Host, s.Peer.Host), transport.Close())
	}
	// The counter of another connection may be that of another machine.
	g.mu.Lock()
	defer g.mu.Unlock()
	g.counter = nil
	return conn, nil
}

func (g *gateway) openTransport(ctx context.Context, s *settings) (net.Conn, error) {
	dial := g.all.env.Dial
	if dial != nil {
		return dial(ctx, s.Address.Transport, net.JoinHostPort(s.Address.Host, strconv.Itoa(int(s.Address.Port))))
	}
	return s.Address.Dial(ctx, s.tls)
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

// beat asks whether the gateway is there. Any answer will do, even from one that knows
// no heartbeat.
func (g *gateway) beat(ctx context.Context, conn *diameter.Conn) error {
	s := g.settings.Load()
	heard := g.heard.Load()
	if s.Heartbeat == 0 {
		return nil
	}
	for range heartbeatTries {
		ctx, cancel := context.WithTimeout(ctx, s.Timeout)
		_, err := g.exchange(ctx, conn, heartbeat, g.all.local.NewSession(), nil)
		cancel()
		if errors.Is(err, errNotSent) || g.heard.Load() != heard || conn.Err() != nil {
			return conn.Err()
		}
	}
	return fmt.Errorf("%d heartbeats had no answer within %s; if the gateway ignores them, set heartbeat: off", heartbeatTries, s.Timeout)
}

// up and down take the context of the attempt, which ends if the path is replaced.
func (g *gateway) up(ctx context.Context, conn *diameter.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	g.path.conn = conn
	g.path.reached = true
	g.path.lost = false
	g.path.settle()
	g.log.Info("MBMS-GW connected", "host", conn.Peer.Host)
	g.reports.Reachable(g.name, nil)
	g.review()
}

func (g *gateway) down(ctx context.Context, why error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if ctx.Err() != nil {
		g.path.conn = nil
		g.path.why = errConnecting
		return
	}
	if g.path.conn != nil || g.path.tried != nil {
		g.log.Warn("no path to the MBMS-GW; will keep trying", "address", g.settings.Load().Address, "why", why)
	}
	if g.path.conn != nil {
		g.path.since = time.Now()
	}
	g.path.conn = nil
	g.path.why = why
	g.path.settle()
	g.reports.Reachable(g.name, noPath(why))
	signal(g.changed)
}

// watchPath gives the sessions up when the path has been down too long (TS 23.007).
func (g *gateway) watchPath(ctx context.Context) {
	for ctx.Err() == nil {
		var due <-chan time.Time
		g.mu.Lock()
		limit := g.settings.Load().PathFailure
		left := limit - time.Since(g.path.since)
		switch {
		case g.path.conn != nil || g.path.lost || limit == 0:
		case left > 0:
			due = time.After(left)
		default:
			g.log.Warn("the MBMS-GW has been away too long; its legs are given up until it returns", "after", limit)
			g.path.lost = true
			for _, s := range g.sessions {
				s.up = false
				s.waiting = true
				g.reports.Changed(g.name, s.bearer)
			}
		}
		g.mu.Unlock()
		select {
		case <-due:
		case <-g.changed:
		case <-ctx.Done():
		}
	}
}
