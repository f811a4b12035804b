package mbmsgw

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// storeRetryPause is the pause before the end of a session that could not be stored is reported again.
const storeRetryPause = time.Second

// receive answers a gateway's request.
func (g *gateway) receive(conn *diameter.Conn, message *diameter.Message) {
	request, err := decodeRequest(message.Command(), message)
	if err != nil {
		conn.Answer(message, err, nil)
		return
	}
	if diameter.Fold(request.origin.Host) != diameter.Fold(conn.Peer.Host) {
		const text = "the Origin-Host is not that of the connection"
		conn.Answer(message, &diameter.Error{Code: diameter.AuthorizationRejected, Text: text}, nil)
		return
	}

	g.noteReceived(request.restartCounter)
	counter := g.driver.restartCounterAVP()
	if message.Command() == diameter.ReAuth {
		conn.Answer(message, nil, slices.Concat(actionHeartbeat.avp(), counter))
		return
	}
	g.handleTermination(request, func(err error) { conn.Answer(message, err, counter) })
}

// handleTermination takes a Session-Termination-Request. It answers once the end of the session is stored.
func (g *gateway) handleTermination(request gatewayRequest, answer func(error)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[request.sessionID]
	if s == nil {
		answer(&diameter.Error{Code: diameter.UnknownSession, Text: "unknown session"})
		return
	}
	if s.isTerminated() {
		answer(nil)
		return
	}

	s.up = false
	s.successor = g.newRecord()
	s.fault = model.Rejected
	if request.userPlaneFailure {
		s.fault = model.NoMedia
	}
	g.driver.metrics.terminations.WithLabelValues(g.name).Inc()
	g.log.Warn("the MBMS-GW has ended a session", "tmgi", s.bearer.TMGI, "flow", s.bearer.Flow, "fault", s.fault)

	g.spawn(func(ctx context.Context) {
		if !g.storeTermination(ctx, s.bearer) {
			return
		}
		g.mu.Lock()
		delete(g.sessions, request.sessionID)
		g.mu.Unlock()
		answer(nil)
	})
}

// storeTermination has the end of a bearer's session stored. It returns false if ctx ends first.
func (g *gateway) storeTermination(ctx context.Context, id model.ID) bool {
	for attempt := 1; ; attempt++ {
		err := g.reports.Store(ctx, g.name, id)
		if err == nil {
			return true
		}
		if ctx.Err() != nil {
			return false
		}
		if attempt == 1 {
			g.log.Warn("the MBMS-GW has ended a session, but that cannot be stored yet; will keep trying",
				"tmgi", id.TMGI, "flow", id.Flow, "why", err)
		}
		if !backoff.Sleep(ctx, storeRetryPause) {
			return false
		}
	}
}

// noteReceived counts a message, and takes its Restart-Counter. A message with a smaller
// counter than the known one has been overtaken by a newer message (TS 23.007).
func (g *gateway) noteReceived(restartCounter *uint32) {
	g.received.Add(1)
	if restartCounter == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.restartCounter != nil && *restartCounter <= *g.restartCounter {
		return
	}
	g.restartCounter = restartCounter
	if g.path.conn != nil {
		g.checkForRestart()
	}
}

// checkForRestart has the rules look at each leg that waits for a retry, or of which the gateway's
// Restart-Counter does not prove that it is still there. It needs g.mu.
func (g *gateway) checkForRestart() {
	var lost int
	for _, s := range g.sessions {
		sameCounter := s.RestartCounter != nil && g.restartCounter != nil && *s.RestartCounter == *g.restartCounter
		if s.up && !sameCounter {
			s.needsVerify = true
		}
		if s.up && g.hasLost(s) {
			s.mayExist = false
			s.up = false
			lost++
		}
		if s.needsVerify || s.awaitsRetry {
			g.reports.Changed(g.name, s.bearer)
		}
	}
	if lost > 0 {
		g.driver.metrics.restarts.WithLabelValues(g.name).Inc()
		g.log.Warn("the MBMS-GW has restarted; its sessions are re-established", "sessions", lost)
	}
}
