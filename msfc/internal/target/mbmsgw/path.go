package mbmsgw

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// path is the state of the SGmb path to a gateway.
type path struct {
	// conn is nil while there is no connection.
	conn *diameter.Conn
	// downReason is nil while the path is up.
	downReason error
	downSince  time.Time
	// answersHeartbeats means that the gateway has answered a heartbeat, and has not fallen silent since.
	answersHeartbeats bool
	// silent means that the gateway has stopped answering heartbeats, and has sent no SGmb message since.
	// The path is then down even with a connection, which is still used for requests.
	silent bool
	// unanswered is set from when a request has timed out until the next SGmb message or connection.
	unanswered error
	// unresponsive is set from when a watchdog request has timed out until the next message or connection.
	unresponsive error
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

// markConnected takes the context of the attempt, which ends if the path is replaced.
func (g *gateway) markConnected(attempt context.Context, conn *diameter.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if attempt.Err() != nil {
		return
	}
	g.path.conn = conn
	g.path.unanswered = nil
	g.path.unresponsive = nil
	g.path.endFirstAttempt()

	// What was learnt on another connection may be true of another machine.
	g.lastAgreed = nil
	g.foundLost = 0
	g.restartInfo = conn.PeerRestartInfo()
	for _, s := range g.sessions {
		s.evidence = noEvidence
	}
	g.checkForRestart()
	g.noteContact(time.Now())

	if g.path.silent {
		g.setDownReason(errSilent)
		g.probeWithUpdate()
		return
	}
	g.markUp()
}

// markUp needs g.mu, and a connection.
func (g *gateway) markUp() {
	g.path.downReason = nil
	g.path.hasBeenUp = true
	g.path.lost = false
	g.log.Info("MBMS-GW connected", "host", g.path.conn.Peer.Host)
	g.reports.Reachable(g.name, nil)
	for _, s := range g.sessions {
		if s.fault.IsOfPath() {
			s.fault = ""
		}
		if s.awaitsRetry {
			g.reports.Changed(g.name, s.bearer)
		}
	}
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

	wasUp := g.path.downReason == nil
	if wasUp || g.path.firstAttempt != nil {
		g.log.Warn("no path to the MBMS-GW; will keep trying", "address", g.settings.Load().Address, "why", reason)
	}
	if wasUp {
		g.path.downSince = time.Now()
	}
	g.path.conn = nil
	g.path.endFirstAttempt()
	g.setDownReason(reason)
	g.pathChanged.Notify()
}

// setDownReason keeps the reason that delivery gives the same as that of [gateway.Status]. It needs g.mu.
func (g *gateway) setDownReason(reason error) {
	g.path.downReason = reason
	g.reports.Reachable(g.name, noPathError(reason))
}

// watchPath gives the sessions up when the path has been down too long (TS 23.007 clause 20.2.6.1).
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
	if g.path.downReason == nil || g.path.lost || limit == 0 {
		return nil
	}
	left := limit - time.Since(g.path.downSince)
	if left > 0 {
		return time.After(left)
	}

	g.log.Warn("the MBMS-GW has been away too long; its legs are given up until it returns", "after", limit)
	g.path.lost = true
	for _, s := range g.sessions {
		if s.up {
			g.prepareReplacement(s)
		}
		g.reports.Changed(g.name, s.bearer)
	}
	return nil
}
