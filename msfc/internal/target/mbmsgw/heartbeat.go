package mbmsgw

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// heartbeatTries is how many heartbeats in a row may go unanswered.
const heartbeatTries = 2

var errSilent = fmt.Errorf("%d heartbeats had no answer, and nothing else has been answered since", heartbeatTries)

// keepAlive sends heartbeats until the connection fails, and returns why it did.
func (g *gateway) keepAlive(ctx context.Context, conn *diameter.Conn) error {
	for {
		if err := g.sendHeartbeat(ctx, conn); err != nil {
			return err
		}
		// The gateway has had its chance to show that it has not restarted.
		g.verifyUnknownSessions()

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
	}
}

// setHeartbeatAgreed needs g.mu. The first heartbeat leaves at once, to learn the gateway's Restart-Counter.
func (g *gateway) setHeartbeatAgreed(agreed bool) {
	if agreed && !g.heartbeatAgreed {
		g.heartbeatNow.Notify()
	}
	g.heartbeatAgreed = agreed
}

// sendHeartbeat asks whether the gateway is there, if it has agreed to that (TS 29.061 clause 20.2A).
// Any SGmb message will do as a sign of life, even a refusal.
func (g *gateway) sendHeartbeat(ctx context.Context, conn *diameter.Conn) error {
	current := g.settings.Load()
	g.mu.Lock()
	agreed := g.heartbeatAgreed
	g.mu.Unlock()
	if !agreed || current.Heartbeat == 0 {
		return nil
	}

	// Each heartbeat is a Diameter session of its own, and so lists the features (clauses 20.3.5 and 20.7).
	body := diameter.Append(g.driver.restartCounterAVP(), mbms.FeaturesOf(uint32(ourFeatures)))
	receivedBefore := g.received.Load()
	for range heartbeatTries {
		ctx, cancel := context.WithTimeout(ctx, current.Timeout)
		answer, err := g.reAuth(ctx, conn, actionHeartbeat, g.driver.local.NewSession(), body)
		cancel()
		if answer.conn != nil {
			g.markHeartbeatAnswered(conn)
		}
		isAlive := g.received.Load() != receivedBefore
		if isAlive || errors.Is(err, errNotSent) || conn.Err() != nil {
			return conn.Err()
		}
	}
	return g.handleSilence(ctx)
}

func (g *gateway) markHeartbeatAnswered(conn *diameter.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn == g.path.conn {
		g.path.answersHeartbeats = true
	}
}

// handleSilence returns an error if unanswered heartbeats mean that the path is down (TS 23.007 clause 29).
// They mean nothing of a gateway that has answered none, since it may ignore them and yet serve sessions.
func (g *gateway) handleSilence(attempt context.Context) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if attempt.Err() != nil || !g.path.answersHeartbeats {
		return attempt.Err()
	}
	g.path.answersHeartbeats = false
	g.path.silent = true
	return errSilent
}

// probeWithUpdate lets a silent gateway show that it ignores only heartbeats. It needs g.mu.
func (g *gateway) probeWithUpdate() {
	for _, s := range g.sessions {
		if s.up {
			g.verify(s)
			return
		}
	}
}

// endSilence needs g.mu.
func (g *gateway) endSilence() {
	wasSilent := g.path.silent
	g.path.silent = false
	if wasSilent && g.path.conn != nil {
		g.markUp()
	}
}
